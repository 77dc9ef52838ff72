"""What proximal_newton does once its first steps have not been enough."""

import jax
import numpy as np
import pytest
import sklearn.datasets
import sklearn.linear_model
import sklearn.preprocessing

import vrjax
from vrjax.methods.newton.corners import Corners
from vrjax.methods.newton.quadratic import minimise_quadratic


def test_a_default_float32_run_ends_soon_after_its_gap_stops_falling(float32):
    X, y = sklearn.datasets.load_breast_cancer(return_X_y=True)
    result = vrjax.solve(vrjax.glm(X, y, "logistic", l1=1e-3, fit_intercept=True))
    gaps = np.asarray(result.trace.gap / result.trace.objective)
    assert result.converged and 1e-6 < gaps[-1] <= 1e-4
    assert np.sum(gaps <= 2 * gaps[-1]) <= 8


@pytest.mark.parametrize("method", ["proximal_newton", "newton_cg"])
def test_a_float32_lasso_on_raw_columns_is_certified_under_jit(float32, method):
    X, y = map(np.float32, sklearn.datasets.load_diabetes(return_X_y=True, scaled=False))
    exact, targets, l1 = X.astype(float), y.astype(float), 1e-2
    peer = sklearn.linear_model.Lasso(l1, tol=1e-14, max_iter=100_000).fit(exact, targets)

    def objective(coef, intercept):
        errors = exact @ np.float64(coef) + np.float64(intercept) - targets
        return np.mean(errors**2) / 2 + l1 * np.abs(np.float64(coef)).sum()

    fit = jax.jit(lambda X, y: vrjax.solve(vrjax.glm(X, y, l1=l1, fit_intercept=True), method))
    for seed in range(4):  # each order of the rows rounds in its own way
        order = np.random.default_rng(seed).permutation(len(y))
        result = fit(X[order], y[order])
        excess = objective(*jax.tree.leaves(result.params)) - objective(peer.coef_, peer.intercept_)
        assert result.converged and excess <= result.gap


def test_an_inner_solve_that_damping_cannot_mend_gives_up():
    hessian, zeros = np.array([[1.0, 3.0], [3.0, 1.0]], np.float32), np.zeros(2, np.float32)
    corners = Corners(zeros, zeros - np.inf, zeros + np.inf)
    point, rounds = jax.jit(minimise_quadratic)(hessian, np.float32([1, -1]), zeros, corners)
    assert rounds <= 6 and np.isfinite(point).all()


@pytest.mark.slow
def test_a_sample_grows_where_rare_raw_features_nearly_separate_the_classes():
    rng = np.random.default_rng(0)
    X = 255 * rng.random((12_000, 40)) ** 3 * (rng.random((12_000, 40)) < np.geomspace(1e-3, 1, 40))
    y = np.argmax(X @ rng.normal(size=(40, 6)) / 20 + rng.gumbel(size=(12_000, 6)), axis=1)
    problem = vrjax.glm(X, y, "multinomial", l2=1e-5, fit_intercept=True)
    runs = [
        [vrjax.solve(problem, "proximal_newton", key=key, **options) for key in range(3)]
        for options in ({}, {"batch_size": 2048})
    ]
    grown, fixed = (np.median([len(run.trace.gap) for run in kind]) for kind in runs)
    assert all(run.converged for run in runs[0]) and grown < 0.8 * fixed


@pytest.mark.slow
def test_an_exact_hessian_is_renewed_while_a_rare_features_curvature_dies_away():
    rng = np.random.default_rng(2)
    y = rng.integers(8, size=3000)
    rates = np.geomspace(1e-2, 1, 30) * rng.random((8, 30)) ** 3
    X = 255 * rng.random((3000, 30)) ** 3 * (rng.random((3000, 30)) < rates[y])
    problem = vrjax.glm(X, y, "multinomial", l2=1e-5, fit_intercept=True)
    assert vrjax.solve(problem, "proximal_newton", max_passes=300).converged


def test_a_lasso_on_raw_products_of_features_is_not_held_up_by_its_corners():
    X, y = sklearn.datasets.load_breast_cancer(return_X_y=True)
    X = sklearn.preprocessing.PolynomialFeatures(2, include_bias=False).fit_transform(X)[:, :380]
    problem = vrjax.glm(X, 1.0 * y, l1=1e-3, fit_intercept=True)
    assert vrjax.solve(problem, "proximal_newton", max_passes=30).converged
