import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax
from tests.support import L1, L2, N, data, logistic_gradient, logistic_optimum

X, Y = data()
START = {"head": np.zeros(2), "rest": (np.zeros((2, 2)),)}


def flat(params):
    return jnp.concatenate([params["head"], params["rest"][0].ravel()])


def loss(params, example):
    return jnp.logaddexp(0, -example["y"] * (example["x"] @ flat(params)))


def logistic(rows=slice(None), **options):
    return vrjax.finite_sum(loss, {"x": X[rows], "y": Y[rows]}, START, l1=L1, l2=L2, **options)


@pytest.mark.parametrize(
    "method",
    ["auto", "saga"]
    + [pytest.param(m, marks=pytest.mark.slow) for m in ("svrg", "fista", "gradient_descent")],
)
def test_pytree_params_reach_the_optimum_untuned_and_claim_no_gap(method):
    result = vrjax.solve(logistic(), method)
    assert result.converged and result.gap == np.inf
    assert jax.tree.structure(result.params) == jax.tree.structure(START)
    found = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.params)])
    np.testing.assert_allclose(found, logistic_optimum()[0], atol=1e-4)


def test_weights_equal_repeated_rows():
    weights, params = np.arange(N) % 3, jax.tree.map(lambda leaf: leaf + 0.3, START)
    rows = np.repeat(np.arange(N), weights)
    at = jax.jit(lambda problem: (problem.objective(params), flat(problem.gradient(params))))
    ours, repeated = at(logistic(sample_weight=weights)), at(logistic(rows))
    assert ours[0] == pytest.approx(float(repeated[0]), rel=1e-13)
    np.testing.assert_allclose(ours[1], logistic_gradient(np.full(6, 0.3), rows))


def test_smoothness_is_estimated_unless_it_is_given():
    constants = jax.jit(lambda p: (p.smoothness(), jnp.max(p.example_smoothness())))
    whole, largest = constants(logistic())
    assert whole == pytest.approx(np.linalg.eigvalsh(X.T @ X / N / 4)[-1], rel=0.03)
    assert 0.5 <= largest / np.max(np.sum(X**2, axis=1) / 4) <= 1.001
    assert jax.device_get(constants(logistic(smoothness=7))) == (7, 7)


def squared(w, example):
    return (example[0] @ w - example[1]) ** 2 / 2


def test_a_distant_start_does_not_loosen_the_test_of_convergence():
    result = vrjax.solve(vrjax.finite_sum(squared, (X, Y), np.full(6, 1e6)), "fista")
    assert result.converged
    np.testing.assert_allclose(result.params, np.linalg.lstsq(X, Y)[0], atol=1e-4)
    exact = vrjax.solve(vrjax.finite_sum(squared, (X, X @ np.ones(6)), np.zeros(6)), "fista")
    assert exact.converged
    np.testing.assert_allclose(exact.params, 1, atol=1e-4)


def test_curvature_that_grows_away_from_the_start_is_survived():
    def poisson(w, count):
        return jnp.exp(w) - count * w

    result = vrjax.solve(vrjax.finite_sum(poisson, 100 + np.arange(N), 0.0), "svrg")
    assert result.converged and np.exp(result.params) == pytest.approx(123.5, rel=1e-5)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"loss_fn": "squared"}, "loss_fn must be a function"),
        ({"loss_fn": lambda w, example: w}, "one real scalar"),
        ({"loss_fn": lambda w, example: (w[0], w[1])}, "one real scalar"),
        ({"data": (X, Y[1:])}, "lengths differ"),
        ({"data": (X[:0], Y[:0])}, "no rows"),
        ({"data": (X, Y * np.nan)}, "data must be finite"),
        ({"params": np.full(6, np.inf)}, "params must be finite"),
        ({"params": None}, "params holds no arrays"),
        ({"smoothness": 0}, "smoothness must be positive"),
        ({"l2": -1}, "l2 must not be negative"),
        ({"sample_weight": Y}, "sample_weight must not be negative"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        vrjax.finite_sum(**{"loss_fn": squared, "data": (X, Y), "params": np.zeros(6)} | change)
