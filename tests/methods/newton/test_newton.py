import cvxpy
import jax
import numpy as np
import optax
import pytest
import scipy.sparse
import scipy.sparse.linalg
import scipy.special
import sklearn.datasets
import sklearn.linear_model
from hypothesis import given
from hypothesis import strategies as st

import vrjax
from experiments.benchmarks.peers import logistic_strength
from tests.support import (
    L2,
    D,
    N,
    data,
    logistic_gradient,
    logistic_optimum,
    logistic_problem,
    loop,
)
from vrjax.methods.newton.conjugate import (
    Quadratic,
    conjugate_gradients,
    projected_conjugate_gradients,
)
from vrjax.methods.newton.corners import Corners
from vrjax.methods.newton.hessian import gram, systematic_sample
from vrjax.methods.newton.quadratic import minimise_quadratic
from vrjax.sampling import draws

both = pytest.mark.parametrize("method", ["proximal_newton", "newton_cg"])


@pytest.mark.slow
def test_each_exact_step_lies_along_newtons_direction():
    X, _ = data()
    points = loop(vrjax.proximal_newton(logistic_problem(l1=0.0)), np.zeros(D), 2).params
    for w, following in zip([np.zeros(D), points[0]], points, strict=True):
        p = scipy.special.expit(X @ w)
        hessian = X.T * (p * (1 - p)) @ X / N + L2 * np.eye(D)
        direction = -np.linalg.solve(hessian, logistic_gradient(w) + L2 * w)
        lengths = (following - w) / direction
        np.testing.assert_allclose(lengths, lengths[0], rtol=1e-4)
        assert 0.5 < lengths[0] <= 2


@pytest.mark.slow
@both
def test_the_objective_never_rises_and_zeros_are_exact(method):
    result = vrjax.solve(logistic_problem(l1=0.08), method, params=np.full(D, 30.0), tol=1e-10)
    optimum, _ = logistic_optimum(l1=0.08)
    assert np.all(np.diff(result.trace.objective) <= 1e-14)
    assert np.any(optimum == 0)
    np.testing.assert_array_equal(result.params == 0, optimum == 0)


def test_a_later_link_may_move_the_params():
    problem = logistic_problem()
    halved = optax.chain(vrjax.proximal_newton(problem), optax.scale(0.5))
    np.testing.assert_allclose(
        loop(halved, np.zeros(D), 40).params[-1], logistic_optimum()[0], atol=1e-6
    )


@pytest.mark.slow
def test_sampled_hessians_reach_the_optimum_in_few_steps():
    result = vrjax.solve(logistic_problem(), "proximal_newton", batch_size=20, tol=1e-10)
    np.testing.assert_allclose(result.params, logistic_optimum()[0], atol=1e-5)
    assert len(result.trace.gap) < 20


@pytest.mark.slow
@both
def test_bounds_weights_and_an_intercept_on_sparse_data_match_cvxpy(method):
    (X, y), weights = data(), np.arange(N) % 3
    bounds = vrjax.penalties.box(-0.1, np.linspace(0.05, 1, D))
    options = {"l1": 0.01, "penalty": bounds, "fit_intercept": True, "sample_weight": weights}
    result = vrjax.solve(
        vrjax.glm(scipy.sparse.csr_array(X), 3 * y, "huber", **options), method, tol=1e-9
    )
    w, b = cvxpy.Variable(D), cvxpy.Variable()
    cost = weights @ cvxpy.huber(X @ w + b - 3 * y) / (2 * weights.sum()) + 0.01 * cvxpy.norm1(w)
    optimum = cvxpy.Problem(cvxpy.Minimize(cost), [w >= -0.1, w <= np.linspace(0.05, 1, D)]).solve(
        "CLARABEL"
    )
    np.testing.assert_allclose(result.objective, optimum, rtol=1e-7)


@pytest.mark.quick_cases(1)
@both
@pytest.mark.parametrize("load", [sklearn.datasets.load_breast_cancer, sklearn.datasets.load_wine])
def test_raw_features_are_solved_as_posed(method, load):
    X, y = load(return_X_y=True)
    loss = "logistic" if y.max() == 1 else "multinomial"
    result = vrjax.solve(vrjax.glm(X, y, loss, l2=1e-2, fit_intercept=True), method, tol=1e-10)
    theirs = sklearn.linear_model.LogisticRegression(
        **logistic_strength(len(y) / 100), solver="newton-cholesky", tol=1e-12
    )
    np.testing.assert_allclose(
        np.ravel(result.params.coef.T), theirs.fit(X, y).coef_.ravel(), atol=1e-4
    )


@pytest.mark.parametrize("l1, l2", [(0, 1e-4), (1e-3, 0), (1e-3, 1e-4)])
def test_auto_certifies_columns_of_wild_scales_and_large_means(l1, l2):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(569, 30))
    X, y = (Z + 1000) * np.logspace(-3, 5, 30), Z.sum(axis=1) + 3 * rng.logistic(size=569) > 0
    result = vrjax.solve(vrjax.glm(X, y, "logistic", l1=l1, l2=l2, fit_intercept=True))
    assert result.converged and result.passes < 40


@pytest.mark.slow
def test_a_quadratic_solve_changes_many_signs_of_collinear_columns_at_once():
    rng = np.random.default_rng(0)
    turn, wanted = np.linalg.qr(rng.normal(size=(120, 120)))[0], rng.normal(size=120)
    hessian = turn.T * np.geomspace(1e6, 1e-2, 120) @ turn
    corners = Corners(np.full(120, 1e-6), np.full(120, -np.inf), np.full(120, np.inf))
    x, rounds = _minimise(hessian, -hessian @ wanted, np.zeros(120), corners)
    np.testing.assert_allclose(x, wanted, atol=1e-2)
    assert rounds <= 3


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("n, batch_size", [(2000, None), (6000, 2048), (6000, None)])
def test_columns_too_collinear_for_float32_are_solved_in_float64(n, batch_size):
    rng = np.random.default_rng(0)
    plain, turn = rng.normal(size=(n, 100)), np.linalg.qr(rng.normal(size=(100, 100)))[0]
    X, y = plain * np.geomspace(1e3, 1e-2, 100) @ turn, plain.sum(axis=1) + rng.normal(size=n)
    result = vrjax.solve(
        vrjax.glm(X, y, l2=1e-6), "proximal_newton", batch_size=batch_size, max_passes=40
    )
    stacked = np.vstack([X, np.sqrt(1e-6 * n) * np.eye(100)])
    residual = np.linalg.lstsq(stacked, np.append(y, np.zeros(100)))[1][0]
    assert result.converged and result.objective == pytest.approx(residual / (2 * n), rel=1e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("fraction", [0.2, 0.002], ids=["strong l1", "weak l1"])
def test_newton_cg_solves_a_wide_lasso_through_working_sets(fraction):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 1024))
    y = X[:, :5].sum(axis=1) + rng.normal(size=40) + 3
    l1 = fraction * np.abs(X.T @ (y - y.mean())).max() / 40
    result = vrjax.solve(vrjax.glm(X, y, l1=l1, fit_intercept=True), "newton_cg", tol=1e-9)
    theirs = sklearn.linear_model.LassoLars(l1).fit(X, y)
    np.testing.assert_allclose(result.params.coef, theirs.coef_, atol=1e-5)


def random_corners(rng):
    l1, lower = rng.random(8) * (rng.random(8) < 0.8), np.where(rng.random(8) < 0.3, -0.1, -np.inf)
    return Corners(l1, lower, np.full(8, 2.0))


def assert_optimal(x, hessian, linear, corners):
    """A minimiser is a fixed point of the proximal gradient step."""
    moved = x - 1e-3 * (hessian @ x + linear)
    shrunk = np.sign(moved) * np.maximum(np.abs(moved) - 1e-3 * corners.l1, 0)
    np.testing.assert_allclose(x, np.clip(shrunk, corners.lower, corners.upper), atol=1e-9)


@jax.jit
def _conjugate_gradients(hessian, linear, corners):
    inverse = 1 / jax.numpy.diag(hessian)
    model = Quadratic(0 * linear, linear, lambda v: hessian @ v, inverse, lambda r, _: inverse * r)
    return projected_conjugate_gradients(model, corners, 1e-10, 2000)[0]


@given(seed=st.integers(0, 10_000))
def test_projected_conjugate_gradients_meet_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(12, 8)) * np.logspace(-1, 1, 8)
    hessian, linear = A.T @ A, A.T @ rng.normal(size=12)
    corners = random_corners(rng)
    x = np.asarray(_conjugate_gradients(hessian, linear, corners))
    assert_optimal(x, hessian, linear, corners)


@jax.jit
def _with_and_without_corners(hessian, linear, steps):
    inverse, far = 1 / jax.numpy.diag(hessian), np.full(8, np.inf)
    model = Quadratic(0 * linear, linear, lambda v: hessian @ v, inverse, lambda r, _: inverse * r)
    corners = Corners(np.zeros(8), -far, far)
    return conjugate_gradients(model, 0, steps), projected_conjugate_gradients(
        model, corners, 0, steps
    )


@given(seed=st.integers(0, 10_000), steps=st.integers(1, 5))
def test_with_no_corners_both_forms_take_scipys_steps(seed, steps):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(20, 8)) * np.logspace(-1, 1, 8)
    hessian, linear = A.T @ A, A.T @ rng.normal(size=20)
    scaling = np.diag(1 / np.diag(hessian))
    expected = scipy.sparse.linalg.cg(hessian, -linear, rtol=0, maxiter=steps, M=scaling)[0]
    for x, products in _with_and_without_corners(hessian, linear, steps):
        np.testing.assert_allclose(x, expected, rtol=1e-7, atol=1e-10)
        assert products == steps


def test_conjugate_gradients_stop_where_the_model_does_not_bend():
    linear = np.ones(2)
    flat = Quadratic(linear, linear, lambda v: 0 * v, linear, lambda r, _: r)
    x, products = conjugate_gradients(flat, 0.1, 100)
    assert products == 1 and np.isfinite(x).all()


def test_the_gram_matrix_is_the_hessian_with_classes_and_an_intercept():
    rng = np.random.default_rng(0)
    problem = vrjax.glm(data()[0], np.arange(N) % 3, "multinomial", fit_intercept=True)

    @jax.jit
    def both_ways(flat):
        def params(flat):
            return problem.pack(flat[:-3].reshape(D, 3), flat[-3:])

        z = problem.margins(params(flat))
        at = z, problem.loss.curvature(problem.y, z)
        ours = gram(problem, slice(None), problem.weights / N, at, np.zeros(D), True)
        return ours, jax.hessian(lambda flat: problem.loss_value(params(flat)))(flat)

    np.testing.assert_allclose(*both_ways(rng.normal(size=3 * D + 3)), atol=1e-12)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_a_gram_matrix_in_strips_is_that_of_the_drawn_rows(layout, intercept):
    rng, rows = np.random.default_rng(0), np.array([3, 0, 3, 8])
    X = rng.normal(size=(9, 530)) * (rng.random((9, 530)) < np.linspace(0.02, 1, 9)[:, None])
    shares, curvature, centre = rng.random(4), rng.random(4), rng.random(530) * intercept
    problem = vrjax.glm(layout(X), np.ones(9), fit_intercept=intercept)
    ours = jax.jit(lambda p: gram(p, rows, shares, (curvature, curvature), centre, True))(problem)
    A = np.column_stack([X[rows] - centre, np.ones((4, int(intercept)))])
    np.testing.assert_allclose(ours, A.T * (shares * curvature) @ A, atol=1e-12)


@pytest.mark.parametrize("size, batches", [(4, 1), (2, 2), (1, 5)])
def test_a_systematic_sample_is_unbiased_and_sure_of_heavy_rows(size, batches):
    importance = np.array([50.0, 0, 1, 2, 0.5, 1, 3, 40, 1, 0.2])

    def sample(i):
        seed = draws.fold(draws.seed(0), i)
        batch = systematic_sample(jax.numpy.asarray(importance), size, batches, seed)
        return [part.ravel() for part in jax.vmap(batch)(np.arange(batches))]

    rows, factors = jax.device_get(jax.jit(jax.vmap(sample))(np.arange(40_000)))
    np.testing.assert_allclose(
        np.bincount(rows.ravel(), factors.ravel()) / 40_000, importance > 0, atol=0.1
    )
    assert np.all(np.sum(factors * (rows == 0), axis=1) == 1)


_minimise = jax.jit(minimise_quadratic)


@given(seed=st.integers(0, 10_000), rank=st.integers(2, 12))
def test_repeated_quadratic_solves_meet_the_optimality_conditions(seed, rank):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rank, 8)) * np.logspace(-1, 1, 8)
    hessian, linear, x = A.T @ A + 1e-6 * np.eye(8), A.T @ rng.normal(size=rank), np.zeros(8)
    corners = random_corners(rng)
    for _ in range(8):
        x = np.asarray(_minimise(hessian, hessian @ x + linear, x, corners)[0])
    assert_optimal(x, hessian, linear, corners)
