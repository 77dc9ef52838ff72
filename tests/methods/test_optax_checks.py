"""Every transformation that needs no problem passes the checks that optax applies to its own."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax
from vrjax import penalties
from vrjax.methods.optax_checks import CHECKS, NUM_BATCHES, TRACED, Subject

pytestmark = pytest.mark.usefixtures("float32")

L1, ATOMS = penalties.l1(0.01), np.random.default_rng(0).normal(size=(14, 10)) / 3
WEIGHTED = penalties.l1(0.01, weights=np.arange(10))
GROUPS = penalties.group_lasso(0.05, np.arange(10) // 3)


def link(factory, **options):
    return lambda rate: optax.chain(factory(correction_weight=3 * rate, **options), optax.sgd(rate))


SUBJECTS = {
    "svrg_gradient": link(vrjax.svrg_gradient, steps_per_epoch=NUM_BATCHES),
    "scsg_gradient": link(vrjax.scsg_gradient, snapshot_size=1, growth=2.0),
    "k_svrg_gradient": link(vrjax.k_svrg_gradient, num_batches=NUM_BATCHES),
    "saga_gradient": link(vrjax.saga_gradient, num_batches=NUM_BATCHES),
    "storm_gradient": link(vrjax.storm_gradient),
    "mars_gradient": link(vrjax.mars_gradient),
    "proximal": lambda rate: vrjax.proximal(rate, WEIGHTED),
    "proximal_adam": lambda rate: vrjax.proximal_adam(rate, GROUPS),
    "proximal_adagrad": lambda rate: vrjax.proximal_adagrad(rate, penalties.box(0, 1)),
    "optimistic_ftrl": lambda rate: vrjax.optimistic_ftrl(
        rate, constraint=penalties.l2_ball(), adaptive=True
    ),
    "dual_averaging": lambda rate: vrjax.dual_averaging(rate, WEIGHTED),
    "online_to_batch": lambda rate: vrjax.online_to_batch(optax.adam(rate)),
    "anytime_online_to_batch": lambda rate: vrjax.anytime_online_to_batch(optax.sgd(rate)),
    "accelerated_dual_averaging": lambda rate: vrjax.accelerated_dual_averaging(
        1 / rate, L1, strong_convexity=0.5
    ),
    "universal_dual_averaging": lambda rate: vrjax.universal_dual_averaging(8 * rate, L1),
    "matching_pursuit": lambda rate: vrjax.matching_pursuit(ATOMS, 1 / rate),
    "random_pursuit": lambda rate: vrjax.random_pursuit(None, 1 / rate),
    "accelerated_matching_pursuit": lambda rate: vrjax.accelerated_matching_pursuit(None, 1 / rate),
    "accelerated_random_pursuit": lambda rate: vrjax.accelerated_random_pursuit(ATOMS, 1 / rate),
}


QUICK = {
    ("saga_gradient", "sharded_params"),
    ("svrg_gradient", "partition"),
    ("storm_gradient", "donation"),
    ("dual_averaging", "abstract_init"),
}


def cases():
    for name in SUBJECTS:
        for check, function in CHECKS.items():
            quick = function in TRACED or (name, check) in QUICK
            yield pytest.param(name, check, marks=[] if quick else [pytest.mark.slow])


@pytest.mark.quick_cases(5)
@pytest.mark.parametrize(("name", "check"), list(cases()))
def test_passes(name, check):
    CHECKS[check](Subject(SUBJECTS[name]))


def test_no_method_that_needs_only_gradients_is_left_out():
    for name, record in vrjax.methods().items():
        if record.built_in and "problem" not in inspect.signature(record.factory).parameters:
            assert name in SUBJECTS


@pytest.mark.slow
@pytest.mark.parametrize("check", CHECKS)
def test_optax_passes_its_own(check):
    CHECKS[check](Subject(lambda rate: optax.sgd(rate, momentum=0.5)))


def flawed(init=lambda params: (), change=lambda state: state, move=lambda u: u):
    def update(updates, state, params):
        return jax.tree.map(lambda u: -move(u) / 4, updates), change(state)

    return Subject(lambda rate: optax.GradientTransformation(init, update))


@pytest.mark.parametrize(
    ("check", "subject"),
    [
        ("stable_dtypes", flawed(lambda params: jnp.int32(0), lambda count: count + 0.5)),
        ("abstract_init", flawed(lambda params: jax.tree.map(jnp.abs, params))),
        ("map_params", flawed(lambda params: jax.tree.map(lambda w: w[None], params))),
        ("donation", flawed(lambda params: params)),
        ("complex_params", flawed(move=lambda u: u * (1 + 1j))),
    ],
)
def test_a_flaw_is_found(check, subject):
    with pytest.raises((AssertionError, TypeError, ValueError, RuntimeError)):
        CHECKS[check](subject)
