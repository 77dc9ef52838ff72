"""Raw data in a sweep, a path or a cross-validation, where each run must do as well as `solve`."""

import numpy as np
import pytest
import scipy.sparse
from sklearn import datasets, linear_model, svm

import vrjax
from vrjax.engine.rounds import run_job
from vrjax.solvers.automatic import batch

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(96, 4))
X = np.float32(np.c_[1.7e9 + 1e6 * Z[:, 0], Z[:, 1:]])
Y = np.float32(Z @ [1, 2, 0, -1] + RNG.normal(size=96))
CENTRED = X - X.mean(axis=0, dtype=float)


def ridge(l2, rows=slice(None)):
    """The predictions for all the rows."""
    model = linear_model.Ridge(alpha=l2 * len(Y[rows]), solver="svd")
    return model.fit(CENTRED[rows], np.float64(Y[rows])).predict(CENTRED)


def predictions(params):
    return np.float64(params.coef) @ np.float64(X).T + np.float64(params.intercept)[..., None]


@pytest.fixture
def raw(float32):
    return vrjax.glm(X, Y, fit_intercept=True)


def test_each_lane_of_a_sweep_is_proven(raw):
    strengths = [1e-6, 1e-3, 1.0]
    runs = vrjax.sweep(raw, l2=strengths, tol=1e-5, metrics={"first": lambda w: w.coef[1]})
    assert runs.converged.all() and runs.params.coef.dtype == np.float32
    np.testing.assert_allclose(predictions(runs.params), [*map(ridge, strengths)], atol=5e-3)
    for name in ("passes", "objective", "gap"):
        np.testing.assert_array_equal(getattr(runs.trace, name)[:, -1], getattr(runs, name))
    np.testing.assert_array_equal(runs.trace.extras["first"][:, -1], runs.params.coef[:, 1])
    assert (np.diff(runs.trace.passes) >= 0).all()


def test_lanes_whose_second_attempt_is_interrupted_are_unfinished(raw, monkeypatch):
    def interrupted(job):
        raise KeyboardInterrupt

    monkeypatch.setattr(batch, "run_job", interrupted)
    with pytest.warns(vrjax.ConvergenceWarning) as caught:
        runs = vrjax.sweep(raw, l2=[1e-6, 1e-3, 1.0], tol=1e-5)
    assert "Interrupted" in str(caught[0].message)
    assert (runs.status == vrjax.Status.UNFINISHED).all()


@pytest.mark.slow
def test_a_named_method_gets_no_second_attempt(raw):
    with pytest.warns(vrjax.ConvergenceWarning, match="proximal_newton"):
        vrjax.sweep(raw, "proximal_newton", l2=[1e-6, 1e-3, 1.0], tol=1e-5)


@pytest.mark.slow
def test_each_point_of_a_path_is_proven(raw):
    strengths = [0.01, 0.3, 0.1]
    results = vrjax.path(raw, l1=strengths)
    fits = (linear_model.Lasso(l1, tol=1e-12).fit(CENTRED, np.float64(Y)) for l1 in strengths)
    assert results.converged.all()
    expected = [fit.predict(CENTRED) for fit in fits]
    np.testing.assert_allclose(predictions(results.params), expected, atol=5e-3)
    np.testing.assert_allclose(results.trace.extras["l1"][:, -1], strengths)


@pytest.mark.slow
def test_a_wide_path_that_lacks_only_digits_forms_no_whole_hessian(float32, monkeypatch):
    rng, ran = np.random.default_rng(0), []
    counts = np.float32(
        rng.poisson(rng.lognormal(3, 1.5, 1200) * rng.lognormal(0, 0.5, (60, 1200)))
    )
    y = counts[:, :10] @ (1 / counts[:, :10].std(axis=0)) + rng.normal(size=60)
    monkeypatch.setattr(batch, "run_job", lambda job: ran.append(job.plan.name) or run_job(job))
    results = vrjax.path(vrjax.glm(counts, y, fit_intercept=True), ratio=1e-3, num=30)
    assert results.converged.all() and set(ran) == {"newton_cg"}


@pytest.mark.slow
def test_each_fold_is_proven_and_so_is_the_refit(raw):
    strengths, folds = [1e-6, 1e-2, 1.0], np.arange(96) % 3
    cv = vrjax.cross_validate(raw, l2=strengths, folds=folds, tol=1e-5)
    errors = [[(ridge(l2, folds != k) - Y)[folds == k] for l2 in strengths] for k in range(3)]
    losses = np.mean(np.square(errors), axis=-1) / 2
    assert cv.results.converged.all() and cv.refit.converged
    np.testing.assert_allclose(cv.losses, losses, rtol=2e-3)
    best = strengths[losses.mean(axis=0).argmin()]
    assert cv.best["l2"] == pytest.approx(best)
    np.testing.assert_allclose(predictions(cv.refit.params), ridge(best), atol=5e-3)


@pytest.mark.slow
def test_the_best_strength_is_chosen_after_the_second_attempts(float32):
    """Unfinished fits have higher losses at the weak strength, and would choose the strong one."""
    X, y = datasets.load_breast_cancer(return_X_y=True)
    cv = vrjax.cross_validate(vrjax.glm(X, y, "hinge", fit_intercept=True), l2=[1e-3, 0.3])
    peer = svm.SVC(kernel="linear", C=1 / (1e-3 * len(y))).fit(X, y)
    slack = np.maximum(1 - (2 * y - 1) * peer.decision_function(X), 0)
    assert cv.best["l2"] == pytest.approx(1e-3) and cv.results.converged.all()
    half = np.sum(peer.coef_**2) / 2  # the peer's dual and primal values bracket the optimum
    dual, primal = 1e-3 * (np.abs(peer.dual_coef_).sum() - half), slack.mean() + 1e-3 * half
    assert dual < cv.refit.objective < primal


@pytest.mark.slow
def test_a_sweep_makes_the_trial_that_solve_would():
    X = scipy.sparse.random_array((800, 400), density=0.05, rng=0).tocsr()
    runs = vrjax.sweep(vrjax.glm(X, X @ np.ones(400)), l2=[1e-3, 1e-2])
    alone = vrjax.solve(vrjax.glm(X, X @ np.ones(400), l2=1e-2))
    assert runs.method == alone.method == "newton_cg"
    np.testing.assert_allclose(runs.params[1], alone.params)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "newton_cg"])
def test_a_lane_with_no_optimum_says_so(method):
    with pytest.warns(vrjax.ConvergenceWarning, match="In 1 of 2 runs.*separable"):
        runs = vrjax.sweep(vrjax.glm(Z, Z[:, 0] > 0, "logistic"), method, l2=[0, 0.1])
    assert runs.status.tolist() == [vrjax.Status.SEPARABLE, vrjax.Status.CONVERGED]
