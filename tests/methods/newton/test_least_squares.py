import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn.linear_model

import vrjax
from vrjax.methods.newton import hessian
from vrjax.methods.newton.corners import Corners
from vrjax.methods.newton.quadratic import minimise_quadratic


def test_a_dense_lasso_needs_one_hessian_and_at_most_two_steps():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 5)) @ rng.normal(size=(5, 40)) + rng.normal(size=(6000, 40))
    y = X[:, :8].sum(axis=1) + rng.normal(size=6000)
    result = vrjax.solve(vrjax.glm(X, y, l1=0.05))
    peer = sklearn.linear_model.Lasso(0.05, fit_intercept=False, tol=1e-12, max_iter=10**5)
    np.testing.assert_allclose(result.params, peer.fit(X, y).coef_, atol=1e-5)
    assert result.converged and result.passes in (3, 4)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_blocks_of_rows_add_up_to_the_whole_hessian(layout, monkeypatch):
    monkeypatch.setattr(hessian, "_BLOCK", 1)
    monkeypatch.setattr(hessian, "_FEWEST_ROWS", 8)
    rng = np.random.default_rng(0)
    X = rng.normal(size=(37, 30)) * (rng.random((37, 30)) < np.linspace(0.02, 1, 37)[:, None])
    shares, curvature, centre = rng.random(37), rng.random(37), rng.random(30)
    problem = vrjax.glm(layout(X), np.ones(37), fit_intercept=True)
    ours = jax.jit(hessian._whole_gram)(problem, shares, (curvature, curvature), centre, True)
    A = np.column_stack([X - centre, np.ones(37)])
    np.testing.assert_allclose(ours, A.T * (shares * curvature) @ A, atol=1e-12)


def test_the_whole_hessian_takes_no_copy_of_the_rows():
    problem = vrjax.glm(np.ones((100_000, 100)), np.ones(100_000))
    rows, centre = problem.weights, np.zeros(100)
    program = jax.jit(hessian._whole_gram).lower(problem, rows, (rows, rows), centre, False)
    assert program.compile().memory_analysis().temp_size_in_bytes < 0.4 * problem.X.values.nbytes


def test_a_model_is_not_followed_down_a_curvature_that_rounding_made_negative():
    """The third column is the sum of the others, so the true matrix is singular."""
    A, null = np.array([[1.0, 0, 1], [0, 1, 1]]), np.array([1.0, 1, -1])
    true, gradient = A.T @ A, -A.T @ np.array([1.0, 2])
    rounded = true - 5.6e-7 * np.outer(null, null)  # the damping will only just outweigh that
    corners = Corners(np.full(3, 1e-3), np.full(3, -np.inf), np.full(3, np.inf))
    x, _ = jax.jit(minimise_quadratic)(rounded, gradient, np.zeros(3), corners, accuracy=1e-8)
    np.testing.assert_allclose(x, [0, 0.999, 1], atol=1e-5)


def test_a_hessian_that_float32_blurs_is_soon_formed_again():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 5)) @ rng.normal(size=(5, 120)) + rng.normal(0, 1e-4, (1000, 120))
    y = rng.normal(size=1000)
    result = vrjax.solve(vrjax.glm(X, y, l2=1e-12), "proximal_newton", max_passes=9)
    exact = sklearn.linear_model.Ridge(1e-9, fit_intercept=False, solver="svd").fit(X, y).coef_
    assert result.converged
    np.testing.assert_allclose(X @ result.params, X @ exact, atol=1e-3)


@pytest.mark.slow
def test_lanes_of_least_squares_share_the_work_of_their_hessian():
    """To form one for each, every lane would hold a scaled copy of X."""
    rng = np.random.default_rng(0)
    X, targets = rng.normal(size=(2000, 60)), rng.normal(size=(40, 2000))
    fit = jax.vmap(lambda X, y: vrjax.solve(vrjax.glm(X, y, l2=0.1)).params, (None, 0))
    program = jax.jit(fit).lower(X, targets).compile()
    assert program.memory_analysis().temp_size_in_bytes < 20 * X.nbytes
    expected = np.linalg.solve(X.T @ X + 200 * np.eye(60), X.T @ targets.T).T
    np.testing.assert_allclose(program(X, targets), expected, atol=1e-6)
