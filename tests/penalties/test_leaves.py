"""Penalties that tell the leaves of a pytree apart."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vrjax
from tests.support import L1, L2, D, data, prox
from vrjax import penalties

PARAMS = {"w": np.array([[3.0, -0.5], [0.0, 4.0]]), "b": np.array([1.0, -2.0])}


def matrices(params):
    return jax.tree.map(lambda leaf: leaf.ndim > 1, params)


@jax.jit
def three_spellings(params, step):
    spellings = (
        penalties.l1(0.5, weights={"w": np.full((2, 2), 2.0), "b": np.zeros(2)}),
        penalties.l1(1.0, weights=matrices(params)),
        penalties.masked(penalties.l1(1.0), matrices),
    )
    return [(penalty.value(params), penalty.prox(params, step)) for penalty in spellings]


@given(st.floats(-3, 3), st.floats(0, 5))
def test_a_bias_is_left_alone(scale, step):
    params = jax.tree.map(lambda leaf: scale * leaf, PARAMS)
    for value, moved in three_spellings(params, step):
        np.testing.assert_allclose(value, np.abs(params["w"]).sum(), atol=1e-12)
        chex.assert_trees_all_close(
            moved, params | {"w": prox(params["w"], step, 1, 0)}, atol=1e-12
        )


def test_a_mask_takes_any_penalty_and_may_be_a_prefix():
    params = {"layer": PARAMS, "last": np.array([12.0])}
    ball = penalties.masked(penalties.l2_ball(1.0), {"layer": True, "last": False})
    wanted = {"layer": jax.tree.map(lambda leaf: leaf / 5.5, PARAMS), "last": params["last"]}
    chex.assert_trees_all_close(jax.jit(ball.restore)(params), wanted)
    rows = penalties.masked(penalties.group_lasso(1.0, [0, 1]), matrices)
    np.testing.assert_allclose(jax.jit(rows.prox)(PARAMS, 3.5)["w"], [[0, 0], [0, 0.5]])
    ridge = penalties.masked(penalties.l2(1.0), matrices)
    found = jax.jit(ridge.prox)(PARAMS, {"w": 3.0, "b": 1.0})
    chex.assert_trees_all_close(found, PARAMS | {"w": PARAMS["w"] / 4})


@pytest.mark.slow
def test_a_masked_finite_sum_is_a_glm_with_an_intercept():
    def loss(params, row):
        return jnp.logaddexp(0, -row[1] * (row[0] @ params["w"] + params["b"]))

    penalty = penalties.masked(penalties.elastic_net(L1, L2), {"w": True, "b": False})
    problem = vrjax.finite_sum(loss, data(), {"w": np.zeros(D), "b": 0.0}, penalty=penalty)
    glm = vrjax.glm(*data(), loss="logistic", l1=L1, l2=L2, fit_intercept=True)
    found, wanted = vrjax.solve(problem, tol=1e-9), vrjax.solve(glm, tol=1e-12)
    chex.assert_trees_all_close(
        (found.params["w"], found.params["b"]), (*wanted.params,), atol=1e-6
    )


def test_misuse_is_explained():
    with pytest.raises(ValueError, match="mask must have the structure"):
        penalties.masked(penalties.l1(1.0), {"w": True}).prox(PARAMS)
    with pytest.raises(ValueError, match="weights has shape"):
        penalties.l1(1.0, weights={"w": np.ones(3), "b": 0}).prox(PARAMS)
    with pytest.raises(ValueError, match="must not be negative"):
        penalties.l1(1.0, weights={"w": -1, "b": 0})
    with pytest.raises(TypeError, match="True or False"):
        penalties.masked(penalties.l1(1.0), {"w": 0.5})
    with pytest.raises(ValueError, match="intercept is never penalised"):
        vrjax.glm(*data(), penalty=penalties.masked(penalties.l1(1.0), True))
