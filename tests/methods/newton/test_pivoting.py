"""Corners among columns that are nearly alike, where a round settles one entry at a time."""

import jax
import numpy as np
import pytest
import scipy.optimize
import sklearn.linear_model
from hypothesis import given
from hypothesis import strategies as st

import vrjax
from vrjax.methods.newton.corners import Corners
from vrjax.methods.newton.pivoting import pivoted

_pivoted = jax.jit(pivoted)


@given(seed=st.integers(0, 10_000), rank=st.integers(1, 14))
def test_one_call_meets_the_optimality_conditions_from_any_start(seed, rank):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rank, 10)) * np.logspace(-1, 1, 10)
    A[:, 0], A[:, 1] = A[:, 5], 0
    hessian, linear = A.T @ A, A.T @ rng.normal(size=rank)
    l1, lower = rng.random(10) * (rng.random(10) < 0.8), rng.choice([-np.inf, -0.1, 0], 10)
    start = np.clip(rng.normal(size=10) * (rng.random(10) < 0.7) * A.any(axis=0), lower, 2)
    x = np.asarray(
        _pivoted(hessian, start, hessian @ start + linear, Corners(l1, lower, np.full(10, 2.0)))
    )
    moved = x - 1e-3 * (hessian @ x + linear)
    fixed = np.clip(np.sign(moved) * np.maximum(np.abs(moved) - 1e-3 * l1, 0), lower, 2)
    np.testing.assert_allclose(x, fixed, atol=1e-7)


def decays():
    """A noisy sum of three exponentials, and a fine grid of rates to find them in."""
    X = np.exp(-np.linspace(0, 10, 60)[:, None] * np.geomspace(0.01, 100, 150))
    return X, X[:, [30, 70, 100]].sum(axis=1) + np.random.default_rng(0).normal(0, 0.01, 60)


def test_nonnegative_least_squares_on_a_fine_grid_takes_few_steps():
    X, y = decays()
    problem = vrjax.glm(X, y, penalty=vrjax.penalties.nonnegative())
    result = vrjax.solve(problem, "proximal_newton", max_passes=8)
    best = scipy.optimize.nnls(X, y, maxiter=10**5)[1] ** 2 / 120
    assert result.converged and result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.slow
def test_so_does_a_lasso():
    X, y = decays()
    result = vrjax.solve(vrjax.glm(X, y, l1=1e-4), "proximal_newton", max_passes=8)
    peer = sklearn.linear_model.Lasso(1e-4, fit_intercept=False, tol=1e-6, max_iter=10**6).fit(X, y)
    reached = np.mean((X @ peer.coef_ - y) ** 2) / 2 + 1e-4 * np.abs(peer.coef_).sum()
    assert result.converged and result.objective <= reached + result.gap
