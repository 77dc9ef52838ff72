"""SDCA and its accelerated form, against plain loops, their rates and other solvers."""

import functools

import cvxpy
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import vrjax
from tests.support import D, N, data, loop
from vrjax.losses.catalogue import NAMED
from vrjax.methods.interpolation.conjugates import conjugate_step

X, Y = data()
WEIGHTS = np.arange(N) % 3.0


def svm_optimum(rows, l1, l2, weights, intercept):
    w, b = cvxpy.Variable(rows.shape[1]), cvxpy.Variable()
    losses = cvxpy.pos(1 - cvxpy.multiply(Y, rows @ w + intercept * b))
    penalty = l1 * cvxpy.norm1(w) + l2 / 2 * cvxpy.sum_squares(w)
    return cvxpy.Problem(cvxpy.Minimize(weights @ losses / weights.sum() + penalty)).solve(
        "CLARABEL"
    )


def test_sdca_on_the_hinge_is_the_closed_form_of_its_paper():
    history = loop(vrjax.sdca(vrjax.glm(X, Y, "hinge", l2=0.05)), jnp.zeros(D), 200)
    alpha, w = np.zeros(N), np.zeros(D)
    for i, params in zip(history.indices[:, 0], history.params, strict=True):
        step = (1 - Y[i] * X[i] @ w) / max(X[i] @ X[i] / (0.05 * N), 1e-300)
        change = Y[i] * np.clip(step + alpha[i] * Y[i], 0, 1) - alpha[i]
        alpha[i] += change
        w = w + change * X[i] / (0.05 * N)
        np.testing.assert_allclose(params, w, atol=1e-12)


def test_a_given_convexity_and_step_scale_are_those_of_apcg():
    options = {"restart": None, "dual_convexity": 0.09, "step_scale": 0.8}
    opt = vrjax.accelerated_sdca(vrjax.glm(X, Y, l2=0.05), **options)
    history, x, z = loop(opt, jnp.zeros(D), 150), np.zeros(N), np.zeros(N)
    for i, params in zip(history.indices[:, 0], history.params, strict=True):
        x += 0.3 / N * (z - x)
        stiffness = 0.3 * X[i] @ X[i] / (0.05 * N) / 0.8
        change = (X[i] @ (-X.T @ x / (0.05 * N)) - Y[i] - z[i]) / (1 + stiffness)
        z[i] += change
        x[i] += 0.3 * change
        np.testing.assert_allclose(params, -X.T @ x / (0.05 * N), atol=1e-11)


def test_the_accelerated_form_has_the_square_root_rate_without_restarts():
    rows, targets = data(12, 20)
    rows = rows * np.arange(1, 21) ** -2.0
    l2, passes = 1e-5, 1500
    best = np.linalg.solve(rows.T @ rows / 12 + l2 * np.eye(20), rows.T @ targets / 12)
    opt = vrjax.accelerated_sdca(vrjax.glm(rows, targets, l2=l2), restart=None)
    errors = np.sum((loop(opt, jnp.zeros(20), 12 * passes).params - best) ** 2, axis=1)
    condition = np.max(np.sum(rows**2, axis=1)) / (12 * l2)
    dual_start = np.mean((rows @ best - targets) ** 2) / 2 + l2 / 2 * best @ best
    assert np.exp(-passes / condition) > 0.5  # all that plain SDCA is promised
    assert l2 / 2 * errors[-1] <= 2 * dual_start * np.exp(-passes / (1 + np.sqrt(condition)))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("method", "batch_size", "layout"),
    [
        ("auto", None, np.asarray),
        ("sdca", 5, scipy.sparse.csr_array),
        pytest.param("accelerated_sdca", 5, scipy.sparse.csr_array, marks=pytest.mark.slow),
        pytest.param("accelerated_sdca", N, np.asarray, marks=pytest.mark.slow),
    ],
)
def test_a_weighted_svm_with_an_intercept_agrees_with_cvxpy(method, batch_size, layout):
    for l1, l2, shift in [(0.01, 0.05, 0), (0, 0.2, 1), (0, 100, 0)]:
        options = {"l1": l1, "l2": l2, "sample_weight": WEIGHTS, "fit_intercept": True}
        problem = vrjax.glm(layout(X + shift * (X != 0)), Y, "hinge", **options)
        result = vrjax.solve(problem, method, tol=1e-7, max_passes=20_000, batch_size=batch_size)
        optimum = svm_optimum(X + shift * (X != 0), l1, l2, WEIGHTS, 1)
        np.testing.assert_allclose(result.objective, optimum, rtol=2e-7)
        assert np.all(result.trace.objective - optimum <= result.trace.gap + 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["multinomial", "poisson", "huber", "squared_hinge"])
def test_other_losses_certify_their_optimum(loss):
    y = np.arange(N) % 3 if loss in ("multinomial", "poisson") else Y
    problem = vrjax.glm(
        X, y, loss, l1=0.01, l2=0.01, sample_weight=np.arange(N) % 4, fit_intercept=True
    )
    assert vrjax.solve(problem, "accelerated_sdca", tol=1e-9, batch_size=2).converged


@pytest.mark.slow
def test_long_sparse_rows_and_a_strength_for_each_feature_give_the_dense_iterates():
    rows = scipy.sparse.random_array((200, 300), density=0.01, rng=0).toarray()
    rows[0] = 0.1
    options = {"loss": "smooth_hinge", "l1": np.linspace(0, 0.003, 300), "l2": 0.01}
    problems = [
        vrjax.glm(a, np.arange(200) % 2, **options) for a in (rows, scipy.sparse.csr_array(rows))
    ]
    dense, sparse = (loop(vrjax.sdca(p, batch_size=3), jnp.zeros(300), 400) for p in problems)
    assert 0 in dense.indices
    np.testing.assert_allclose(sparse.params, dense.params, atol=1e-12)


@pytest.mark.slow
def test_a_constraint_in_float32(float32):
    problem = vrjax.glm(X, Y, "hinge", l2=0.01, penalty=vrjax.penalties.box(-0.3, 0.3))
    result = vrjax.solve(problem, tol=1e-5)
    assert result.converged and np.abs(result.params).max() == np.float32(0.3)


def test_batches_of_identical_rows_do_not_overshoot():
    problem = vrjax.glm(np.ones((N, D)), Y + 3, l2=1e-3)
    history = loop(vrjax.sdca(problem, batch_size=16), jnp.zeros(D), 30)
    assert np.abs(history.params.sum(axis=1) - 3).max() < 1
    assert all(len(set(batch)) == 16 for batch in history.indices)


@functools.cache
def jitted_step(name):
    loss = NAMED[name]()

    def step(y, alpha, z, curvature):
        u = conjugate_step(loss, y, alpha, z, curvature)
        return u, loss.slope(y, z - (curvature * (u - alpha).T).T)

    return jax.jit(step)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", sorted(NAMED.keys() - {"hinge"}))
@hypothesis.given(seed=st.integers(0, 999), size=st.floats(-2, 1.3), stiffness=st.floats(-9, 5))
def test_a_step_ends_at_the_slope_of_the_margin_that_it_leaves(name, seed, size, stiffness):
    rng = np.random.default_rng(seed)
    y = rng.integers(0, 3, 8) if name in ("multinomial", "poisson") else rng.choice([-1.0, 1], 8)
    z = 10**size * rng.normal(size=(8, 3) if name == "multinomial" else 8)
    curvature = np.full(8, 10**stiffness)
    alpha = jitted_step(name)(y, 0 * z, rng.normal(size=z.shape), 0 * curvature + 1)[0]
    u, slope = jitted_step(name)(y, alpha, z, curvature)
    np.testing.assert_allclose(u, slope, rtol=1e-5, atol=1e-5)


def test_refusals():
    lasso = vrjax.glm(X, Y, l1=0.1)
    assert "sdca" not in vrjax.methods(lasso)
    with pytest.raises(ValueError, match="l2 above zero"):
        vrjax.sdca(lasso)
    with pytest.raises(ValueError, match="conjugate"):
        vrjax.sdca(vrjax.glm(X, Y, lambda y, z: (y - z) ** 4, l2=0.1))
    with pytest.raises(ValueError, match="restart"):
        vrjax.accelerated_sdca(vrjax.glm(X, Y, l2=0.1, fit_intercept=True), restart=None)
    with pytest.raises(ValueError, match="batch_size"):
        vrjax.sdca(vrjax.glm(X, Y, l2=0.1), batch_size=0)
