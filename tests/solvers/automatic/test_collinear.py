"""Problems with too many params to start with the Hessian, and too collinear for newton_cg."""

import numpy as np
import pytest
import scipy.sparse
import sklearn.linear_model
import sklearn.svm

import vrjax
from vrjax.engine.job import make_job
from vrjax.engine.rounds import run_job
from vrjax.methods.newton import direct
from vrjax.solvers.automatic import collinear
from vrjax.solvers.automatic.driver import run_automatic


def spectra(n, d):
    """Each column is the last one and a little noise."""
    rng = np.random.default_rng(0)
    X = np.cumsum(rng.normal(size=(n, d)), axis=1).astype(np.float32).astype(float)
    return X, X[:, :: d // 20] @ rng.normal(size=20) + rng.normal(size=n)


def squares(X, y, coef, intercept, l1=0.0, l2=0.0):
    coef = np.asarray(coef, float)
    residual = X @ coef + float(intercept) - y
    return np.mean(residual**2) / 2 + l1 * np.abs(coef).sum() + l2 / 2 * coef @ coef


@pytest.fixture
def unfactorised(monkeypatch):
    """As if the ridge were too large for `newton_cg` to factorise."""
    monkeypatch.setattr(direct, "_LONGEST", 0)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1300, 1200), (100, 4200)])
def test_a_default_float32_ridge_reaches_the_optimum_of_an_svd(float32, unfactorised, shape):
    X, y = spectra(*shape)
    problem = vrjax.glm(X, y, l2=1e-2, fit_intercept=True)
    result = vrjax.solve(problem)
    exact = sklearn.linear_model.Ridge(1e-2 * len(X), solver="svd").fit(X, y)
    best = squares(X, y, exact.coef_, exact.intercept_, l2=1e-2)
    assert result.converged and result.method == "proximal_newton"
    assert squares(X, y, *result.params, l2=1e-2) <= best * (1 + 1e-4)
    with pytest.warns(vrjax.ConvergenceWarning, match="budget"):
        vrjax.solve(problem, "newton_cg")


@pytest.mark.slow
def test_a_wide_lasso_reaches_the_optimum_of_least_angle_regression():
    X, y = spectra(100, 4200)
    problem = vrjax.glm(X, y, l1=1.0)
    result = vrjax.solve(problem)
    exact = sklearn.linear_model.LassoLars(1.0, fit_intercept=False, max_iter=10**5).fit(X, y)
    assert result.converged and result.method == "proximal_newton"
    excess = squares(X, y, result.params, 0, l1=1.0) - squares(X, y, exact.coef_, 0, l1=1.0)
    assert excess <= result.gap + 1e-9
    with pytest.warns(vrjax.ConvergenceWarning, match="budget"):
        vrjax.solve(problem, "newton_cg")


@pytest.mark.slow
def test_a_wide_hinge_loss_reaches_the_optimum_of_libsvm(float32):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 10)) @ rng.normal(size=(10, 3000)) + rng.normal(size=(100, 3000)) + 8
    y = np.sign(X[:, :20].sum(axis=1) - 160)
    result = vrjax.solve(vrjax.glm(X, y, "hinge", l2=1e-2, fit_intercept=True))
    exact = sklearn.svm.SVC(kernel="linear", C=1.0, tol=1e-8).fit(X, y)
    assert result.converged and result.method == "proximal_newton"
    np.testing.assert_allclose(result.params.coef, exact.coef_[0], atol=1e-5)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("shape", [(30, 60), (60, 20)])
def test_turned_columns_give_the_answer_to_the_problem_as_posed(monkeypatch, shape):
    monkeypatch.setattr(collinear, "LARGEST_HESSIAN", 10)
    X, y = spectra(*shape)
    weights = np.arange(len(X)) % 3
    problem = vrjax.glm(X, y, l2=0.1, fit_intercept=True, sample_weight=weights)
    found = collinear.way_round(problem)(run_job, None)(problem, None, 1e-12, 1000)
    exact = sklearn.linear_model.Ridge(0.1 * weights.sum()).fit(X, y, weights)
    assert found.status == vrjax.Status.CONVERGED
    np.testing.assert_allclose(found.params.coef, exact.coef_, atol=1e-4)
    np.testing.assert_allclose(found.params.intercept, exact.intercept_, atol=1e-4)


@pytest.mark.slow
def test_a_falling_strength_respects_free_and_excluded_features(monkeypatch):
    X, y = spectra(40, 200)
    l1 = np.r_[0, np.inf, np.full(198, 0.01)]
    problem = vrjax.glm(X, np.argsort(y) % 3, "multinomial", l1=l1, l2=1e-3, fit_intercept=True)
    whole = vrjax.solve(problem, "proximal_newton", tol=1e-10)
    monkeypatch.setattr(collinear, "LARGEST_HESSIAN", 400)
    found = collinear.way_round(problem)(run_job, None)(problem, None, 1e-10, 1000)
    assert found.status == vrjax.Status.CONVERGED
    np.testing.assert_allclose(found.params.coef, whole.params.coef, atol=1e-3)


def test_a_large_sparse_matrix_is_not_made_dense():
    X = scipy.sparse.eye_array(5000, format="csr")
    assert not collinear.way_round(vrjax.glm(X, np.ones(5000), l2=1.0))
    assert collinear.way_round(vrjax.glm(X[:1000], np.ones(1000), l2=1.0))


@pytest.mark.slow
def test_after_a_failed_trial_a_wide_ridge_forms_only_the_small_hessian(float32, unfactorised):
    X, y = spectra(60, 900)
    problem, runs = vrjax.glm(X, y, l2=1e-6, fit_intercept=True), []

    def run(job):
        runs.append((job.plan.name, job.problem.num_features))
        return run_job(job)

    result = run_automatic(run, make_job(problem, "auto", {}))
    exact = sklearn.linear_model.Ridge(60e-6, solver="svd").fit(X, y)
    # Rounding decides whether the trial stalls, and is then run again in float64.
    assert result.converged and set(runs[:-1]) == {("newton_cg", 900)}
    assert runs[-1] == ("proximal_newton", 60)
    np.testing.assert_allclose(result.params.coef, exact.coef_, atol=1e-5)


@pytest.mark.slow
def test_least_norm_leaves_out_what_wide_data_sees_only_by_its_rounding(float32):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 4)) @ rng.normal(size=(4, 100))
    X[:, 0], X[:, 1], y = rng.normal(size=40), 0, rng.normal(size=40)
    result = vrjax.solve(vrjax.glm(X, y))
    assert result.converged and result.passes < 30
    np.testing.assert_allclose(result.params, np.linalg.lstsq(X, y)[0], atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_rounding_of_a_large_mean_is_no_axis_of_wide_data(seed):
    rng = np.random.default_rng(seed)
    spread, y = rng.normal(size=(14, 24)) * np.geomspace(1e-2, 1e2, 24), rng.gamma(2, size=14)
    result = vrjax.solve(vrjax.glm(spread + 1e3 * np.eye(24)[12], y, "gamma", fit_intercept=True))
    least = np.linalg.lstsq(spread - spread.mean(axis=0), np.log(y), rcond=1e-10)[0]
    assert result.converged
    np.testing.assert_allclose(result.params[0], least, atol=1e-7)


@pytest.mark.slow
def test_working_sets_may_form_hessians_however_many_columns_there_are():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, 8300)), rng.normal(size=20)
    problem = vrjax.glm(X, y, l1=0.05)
    found = collinear.way_round(problem)(run_job, None)(problem, None, 1e-10, 1000)
    exact = sklearn.linear_model.LassoLars(0.05, fit_intercept=False).fit(X, y)
    assert found.status == vrjax.Status.CONVERGED and found.method == "proximal_newton"
    np.testing.assert_allclose(found.params, exact.coef_, atol=1e-5)


@pytest.mark.slow
def test_a_stall_for_want_of_digits_calls_for_no_hessian(float32):
    rng = np.random.default_rng(0)
    levels = scipy.sparse.eye_array(1500, format="csr")[rng.integers(0, 1500, 5000)]
    raw = np.c_[rng.integers(1995, 2024, 5000), rng.lognormal(10.5, 0.8, 5000).round()]
    X, y = scipy.sparse.hstack([raw, levels]).tocsr(), rng.random(5000) < 0.3
    problem, runs = vrjax.glm(X, y, "logistic", l2=1 / 5000, fit_intercept=True), []

    def run(job):
        runs.append((job.plan.name, job.problem.dtype))
        return run_job(job)

    result = run_automatic(run, make_job(problem, "auto", {}))
    assert result.converged and runs == [("newton_cg", np.float32), ("newton_cg", np.float64)]
    exact = sklearn.linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-10)
    exact.fit(np.c_[raw - raw.mean(axis=0), levels.toarray()], y)
    np.testing.assert_allclose(result.params.coef, exact.coef_[0], atol=1e-3)
