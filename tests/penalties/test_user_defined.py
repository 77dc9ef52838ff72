"""A penalty of the user's own, as two functions or as a subclass."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import vrjax
from tests.support import L1, L2, D, data, logistic_optimum, logistic_problem, prox
from vrjax import penalties


def lasso(strength=lambda: L1, shift=0.0):
    return penalties.custom(
        lambda w: strength() * jnp.abs(w).sum() + shift,
        lambda w, step: jnp.sign(w) * jnp.maximum(jnp.abs(w) - step * strength(), 0),
    )


def problem_with(penalty, **more):
    return vrjax.glm(*data(), loss="logistic", l2=L2, penalty=penalty, **more)


def test_a_custom_lasso_reaches_the_lassos_optimum_and_claims_no_gap():
    result = vrjax.solve(problem_with(lasso(shift=-5.0)), tol=1e-9)
    np.testing.assert_allclose(result.params, logistic_optimum()[0], atol=1e-7)
    assert result.converged and result.gap == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("name", vrjax.methods(logistic_problem()))
def test_every_method_uses_it_or_is_refused(name):
    problem = problem_with(lasso())
    if name not in vrjax.methods(problem):
        with pytest.raises(ValueError, match="does not suit"):
            vrjax.solve(problem, name)
        return
    found = vrjax.solve(problem, name, tol=0, max_passes=300)
    assert found.objective == pytest.approx(logistic_optimum()[1], rel=3e-3)


class Positive(penalties.Penalty):
    def value(self, params):
        return 0.0

    def prox(self, params, step):
        return jnp.maximum(params, 0)


@pytest.mark.slow
def test_the_prox_of_a_subclass_is_used_by_solve():
    result = vrjax.solve(vrjax.glm(*data(), penalty=Positive()), "svrg", tol=1e-9)
    np.testing.assert_allclose(result.params, scipy.optimize.nnls(*data())[0], atol=1e-7)


def test_the_prox_of_a_subclass_is_used_and_a_value_alone_refused():
    class Unfinished(penalties.Penalty):
        value = Positive.value

    w = np.linspace(-1, 1, D)
    np.testing.assert_allclose(problem_with(Positive()).penalty.prox(w, 2.0), prox(w.clip(0), 2, 0))
    opt = vrjax.dual_averaging(1.0, Positive())
    np.testing.assert_allclose(w + jax.jit(opt.update)(0 * w, opt.init(w), w)[0], w.clip(0))
    with pytest.raises(TypeError, match="no prox"):
        problem_with(Unfinished())


def test_a_problem_keeps_the_functions_as_they_were():
    strength, w = [1.0], np.ones(D)
    penalty, value = lasso(lambda: strength[0]), jax.jit(lambda problem: problem.penalty.value(w))
    first = problem_with(penalty)
    strength[0] = 2.0
    assert value(problem_with(penalty)) - value(first) == pytest.approx(D)


def test_l1_is_refused_or_gives_nan():
    with pytest.raises(ValueError, match="l1 cannot be added"):
        problem_with(lasso(), l1=0.1)
    traced = jax.jit(lambda l1: dataclasses.replace(lasso(), l1=l1).prox(np.ones(2)))
    assert np.isnan(traced(0.1)).all() and np.isfinite(traced(0.0)).all()


def test_misuse_is_explained():
    with pytest.raises(TypeError, match="prox must be a function"):
        penalties.custom(jnp.sum, 1.0)
    with pytest.raises(ValueError, match="value must be one number"):
        problem_with(penalties.custom(jnp.abs, lambda w, step: w))
    with pytest.raises(ValueError, match="prox must return the shape"):
        problem_with(penalties.custom(jnp.sum, lambda w, step: step))
    with pytest.raises(ValueError, match="Screening does not suit"):
        vrjax.screen(problem_with(lasso()), np.zeros(D))


def test_a_penalty_that_is_not_convex_converges_where_the_fit_is_close():
    rng = np.random.default_rng(0)
    X, used = rng.normal(size=(100, 6)), [0, 1, 4]
    y = X[:, used] @ [3, -2, 1] + 0.01 * rng.normal(size=100)
    count = penalties.custom(
        lambda w: 0.05 * jnp.sum(w != 0), lambda w, step: jnp.where(w**2 > 0.1 * step, w, 0)
    )
    result = vrjax.solve(vrjax.glm(X, y, penalty=count), "fista")
    assert result.converged and np.flatnonzero(result.params).tolist() == used
    np.testing.assert_allclose(
        np.take(result.params, used), np.linalg.lstsq(X[:, used], y)[0], 1e-6
    )
