"""Prox steps in the metric of Adam and of AdaGrad."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax
from tests.driving import drive, quadratic
from tests.support import prox
from vrjax import penalties

F, START = quadratic(), np.linspace(-1, 1, 5)
FALLING = optax.cosine_decay_schedule(0.05, 4000)


@pytest.mark.parametrize("name", ["adam", "adagrad"])
def test_with_no_penalty_it_is_optaxs(name):
    ours, theirs = getattr(vrjax, f"proximal_{name}")(FALLING, None), getattr(optax, name)(FALLING)
    found, wanted = (drive(opt, F.gradient, START, 20).params for opt in (ours, theirs))
    np.testing.assert_allclose(found, wanted, atol=1e-9)


def test_adam_follows_a_numpy_loop():
    x, m, v, wanted = START, 0, 0, []
    for t in range(1, 21):
        g = F.gradient(x)
        m, v = 0.8 * m + 0.2 * g, 0.95 * v + 0.05 * g**2
        step = 0.1 / (np.sqrt(v / (1 - 0.95**t)) + 1e-3)
        x = prox(x - step * m / (1 - 0.8**t), step, 0.2, 0.1)
        wanted.append(x)
    opt = vrjax.proximal_adam(0.1, penalties.elastic_net(0.2, 0.1), b1=0.8, b2=0.95, eps=1e-3)
    np.testing.assert_allclose(drive(opt, F.gradient, START, 20).params, wanted, atol=1e-7)
    assert (x == 0).any()


def shrink(w, step):
    return w * jnp.maximum(1 - 0.3 * step / jnp.linalg.norm(w), 0)


PENALTIES = {
    "l1": penalties.l1(0.15),
    "groups": penalties.group_lasso(0.25, [0, 0, 1, 1, 2]),
    "simplex": penalties.simplex(),
    "ball": penalties.l2_ball(0.5),
    "custom": penalties.custom(lambda w: 0.3 * jnp.linalg.norm(w), shrink),
}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("method", ["adam", pytest.param("adagrad", marks=pytest.mark.slow)])
def test_it_ends_at_a_fixed_point_of_the_plain_prox_step(method, name):
    penalty, rate = PENALTIES[name], FALLING if method == "adam" else 0.5
    x = drive(getattr(vrjax, f"proximal_{method}")(rate, penalty), F.gradient, START, 4000).params[
        -1
    ]
    stepped = penalty.prox(x - F.gradient(x), 1.0)
    np.testing.assert_allclose(x, stepped, atol=1e-7)
    np.testing.assert_array_equal(x == 0, stepped == 0)
    assert np.abs(F.gradient(x)).max() > 0.05


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="b2 must be below 1"):
        vrjax.proximal_adam(0.1, None, b2=1.0)
    with pytest.raises(ValueError, match="eps must be positive"):
        vrjax.proximal_adagrad(0.1, None, eps=0.0)
    with pytest.raises(TypeError, match="real params"):
        vrjax.proximal_adam(0.1, None).init(np.ones(2, complex))
