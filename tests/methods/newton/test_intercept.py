"""Columns that are much like the intercept's: constant, or far from zero."""

import jax
import numpy as np
import pytest
import scipy.signal
import sklearn.linear_model

import vrjax

slow = pytest.mark.slow


@pytest.mark.parametrize(
    "method, loss, n, dtype",
    [
        ("proximal_newton", "logistic", 20_000, "float32"),
        pytest.param("proximal_newton", "squared", 120, "float64", marks=slow),
        pytest.param("proximal_newton", "multinomial", 300, "float32", marks=slow),
        pytest.param("newton_cg", "squared", 120, "float64", marks=slow),
    ],
)
def test_an_unpenalised_constant_column_changes_nothing_under_jit(method, loss, n, dtype):
    rng, solve = np.random.default_rng(0), jax.jit(lambda problem: vrjax.solve(problem, method))
    X, weights = rng.normal(size=(n, 8)).astype(dtype), rng.integers(0, 3, n).astype(dtype)
    z = X[:, 1] + rng.normal(size=n).astype(dtype) + 1
    y = {"squared": z, "logistic": z > 0, "multinomial": np.digitize(z, [0, 2])}[loss]
    results = []
    for column in 0, 1, 0.1, 2020, weights > 0:
        X[:, 0] = column
        results.append(solve(vrjax.glm(X, y, loss, fit_intercept=True, sample_weight=weights)))
    assert all(result.converged for result in results)
    np.testing.assert_allclose([r.objective for r in results], results[0].objective, rtol=1e-4)


@slow
def test_a_column_that_varies_little_about_its_mean_is_not_taken_for_a_constant():
    rng = np.random.default_rng(0)
    X = (37.77 + 0.01 * rng.normal(size=(500, 1))).astype("float32")
    y = (100 * (X[:, 0] - 37.77) + 0.1 * rng.normal(size=500)).astype("float32")
    result = jax.jit(vrjax.solve)(vrjax.glm(X, y, fit_intercept=True))
    slope = np.polyfit(X[:, 0].astype(float), y, 1)[0]
    assert result.params.coef[0] == pytest.approx(slope, rel=0.01)


@slow
def test_the_columns_means_cost_a_lasso_by_products_no_passes():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X = scipy.signal.lfilter([0.6], [1, -0.8], rng.normal(size=(300, 200)))
        y = X[:, ::20] @ rng.normal(size=10) + rng.normal(size=300)
        plain, shifted = (
            vrjax.solve(vrjax.glm(Z, y, l1=0.02, fit_intercept=True), "newton_cg", tol=1e-8)
            for Z in (X, X + 50 * rng.random(200))
        )
        peer = sklearn.linear_model.Lasso(0.02, tol=1e-12, max_iter=10**5).fit(X, y)
        np.testing.assert_allclose(shifted.params.coef, peer.coef_, atol=1e-5)
        assert shifted.converged and shifted.passes <= 1.25 * plain.passes


@slow
def test_a_penalised_constant_column_sheds_a_warm_starts_coefficient():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 4)).astype("float32")
    X[:, 0] = 40.7
    problem = vrjax.glm(X, X[:, 1] + np.cos(X[:, 2]), l1=1e-3, fit_intercept=True)
    result = vrjax.solve(problem, params=jax.tree.map(np.ones_like, problem.initial_params()))
    assert result.converged and result.params.coef[0] == 0 and result.passes < 20


@slow
def test_products_leave_an_unpenalised_constant_column_alone():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 12)).astype("float32")
    y = np.float32(X @ rng.normal(size=(12, 6)) + rng.normal(size=(400, 6)))
    X[:, 0] = 3.7
    problem = vrjax.glm(X, y, penalty=vrjax.penalties.nonnegative(), fit_intercept=True)
    result = vrjax.solve(problem, "newton_cg")
    peer = sklearn.linear_model.LinearRegression(positive=True).fit(X[:, 1:], y)
    assert result.converged and not result.params.coef[0].any()
    np.testing.assert_allclose(result.params.coef[1:], peer.coef_.T, atol=1e-3)


@slow
def test_an_objective_that_rounding_once_put_too_low_does_not_keep_a_run_going():
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(1000, 20))
        y = np.float32(X[:, :8] @ rng.normal(size=(8, 6)) / 2 + rng.normal(size=(1000, 6)) / 2)
        l1 = np.float32(1e-3 * (np.arange(20) > 3))
        problem = vrjax.glm(np.float32(X + 100), y, l1=l1, fit_intercept=True)
        assert vrjax.solve(problem, "newton_cg").passes < 60
