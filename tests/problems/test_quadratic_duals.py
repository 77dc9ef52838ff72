import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn.svm

import vrjax
from tests.convex import minimise
from tests.support import N, data


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "loss, method, layout",
    [
        ("hinge", "coordinate_descent", scipy.sparse.csr_array),
        ("squared_hinge", "auto", np.asarray),
        pytest.param("hinge", "frank_wolfe", np.asarray, marks=pytest.mark.slow),
        pytest.param("hinge", "ascd", np.asarray, marks=pytest.mark.slow),
    ],
)
def test_an_svm_agrees_with_scikit_learn(loss, method, layout):
    (X, y), weights = data(), np.linspace(0.5, 2, N)
    options = {"fit_intercept": False, "tol": 1e-10, "max_iter": 10**5, "random_state": 0}
    theirs = sklearn.svm.LinearSVC(loss=loss, C=1 / (0.1 * weights.sum()), **options)
    coef = theirs.fit(X, y, sample_weight=weights).coef_[0]
    problem = vrjax.svm_dual(
        layout(X), np.where(y > 0, "b", "a"), loss, l2=0.1, sample_weight=weights
    )
    result = vrjax.solve(problem, method, tol=1e-9, max_passes=30_000)
    np.testing.assert_allclose(problem.primal(result.params), coef, atol=1e-4)

    losses = np.maximum(1 - y * (X @ coef), 0) ** (1 if loss == "hinge" else 2)
    primal = np.average(losses, weights=weights) + 0.05 * coef @ coef
    ours = -result.objective if loss == "hinge" else 1 / (4 * result.objective)
    np.testing.assert_allclose(ours, primal, rtol=1e-7)


def test_the_hinge_duals_gap_is_primal_less_dual():
    X, y = data()
    a = np.random.default_rng(0).random(N) / N
    w = X.T @ (a * y) / 0.1
    expected = np.maximum(1 - y * (X @ w), 0).mean() + 0.1 * w @ w - a.sum()
    gap = jax.jit(lambda X, l2: vrjax.svm_dual(X, y, l2=l2).gap(a))(X, 0.1)
    np.testing.assert_allclose(gap, expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    "layout, shift",
    [(np.asarray, 1e6), pytest.param(scipy.sparse.csr_array, 0, marks=pytest.mark.slow)],
)
def test_the_enclosing_ball_agrees_with_cvxpy(layout, shift):
    points, center = data()[0], cp.Variable(6)
    radius = minimise(cp.max(cp.norm(points - center[None, :], axis=1)))
    problem = vrjax.minimum_enclosing_ball(layout(points + shift))
    result = vrjax.solve(problem, tol=1e-10)
    ball = problem.primal(result.params)
    assert result.method == "frank_wolfe" and np.count_nonzero(result.params) <= 7
    np.testing.assert_allclose([ball.radius, np.sqrt(-result.objective)], radius, rtol=1e-8)
    np.testing.assert_allclose(ball.center - shift, center.value, atol=1e-5)


def test_the_ball_holds_every_point_although_its_center_is_rounded(float32):
    points = np.float32(data()[0] + 1e5)
    problem = vrjax.minimum_enclosing_ball(points)
    center, radius = problem.primal(vrjax.solve(problem).params)
    farthest = np.linalg.norm(points.astype(float) - np.asarray(center, float), axis=1).max()
    assert farthest * (1 - 1e-6) <= radius <= farthest * 1.02


def test_equal_points_make_a_ball_of_radius_zero():
    problem = vrjax.minimum_enclosing_ball(np.full((N, 6), 0.3))
    assert problem.primal(vrjax.solve(problem).params).radius == 0


@pytest.mark.parametrize(
    "options, words",
    [
        ({"l2": 0.0}, "l2 must be positive"),
        ({"l2": 1.0, "loss": "logistic"}, "Unknown loss"),
        ({"l2": 1.0, "loss": "squared_hinge", "sample_weight": np.arange(N)}, "must be positive"),
    ],
)
def test_refuses_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        vrjax.svm_dual(*data(), **options)
