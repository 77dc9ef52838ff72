"""`cross_validate` against fits on the rows that each fold keeps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import ElasticNet
from sklearn.model_selection import KFold

import vrjax
from tests.support import D, N, data, logistic_problem

X, Y = data()
WEIGHTS = np.random.default_rng(1).integers(0, 4, N).astype(float)
FOLDS = np.array(["a", "b", "c"])[np.arange(N) % 3]
EXACT = {"tol": 1e-13, "max_passes": 5000}


def elastic_net(rows, l1, l2):
    model = ElasticNet(l1 + l2, l1_ratio=l1 / (l1 + l2), tol=1e-14, max_iter=10**5)
    return model.fit(X[rows], Y[rows], sample_weight=WEIGHTS[rows])


@pytest.mark.slow
def test_an_unsorted_grid_matches_separate_fits():
    l1, l2 = [0.01, 0.3, 0.05], [0.5, 0.01, 3.0, 0.1]
    problem = vrjax.glm(scipy.sparse.csr_array(X), Y, sample_weight=WEIGHTS, fit_intercept=True)
    cv = vrjax.cross_validate(problem, "fista", l1=l1, l2=l2, folds=FOLDS, **EXACT)
    cv, losses = jax.device_get(cv), np.zeros((3, 3, 4))
    for fold, i, j in np.ndindex(losses.shape):
        held = np.arange(N) % 3 == fold
        model = elastic_net(~held, l1[i], l2[j])
        np.testing.assert_allclose(cv.results.params.coef[fold, i, j], model.coef_, atol=1e-5)
        errors = (model.predict(X[held]) - Y[held]) ** 2 / 2
        losses[fold, i, j] = np.average(errors, weights=WEIGHTS[held])
    np.testing.assert_allclose(cv.losses, losses, rtol=1e-4)

    i, j = np.unravel_index(losses.mean(axis=0).argmin(), (3, 4))
    assert cv.best == {"l1": l1[i], "l2": l2[j]}
    whole = elastic_net(slice(None), l1[i], l2[j])
    np.testing.assert_allclose(cv.refit.params.coef, whole.coef_, atol=1e-5)
    assert f"3 folds x 12 strengths: best l1 = {l1[i]}, l2 = {l2[j]}" in repr(cv)


def error_rate(held_out, params):
    return held_out.mean(1.0 * (held_out.y * held_out.margins(params) <= 0))


def classify(**options):
    given = {"l1": [0.1, 0.0, 0.01], "l2": 0.2, "folds": 4, "metric": error_rate}
    return jax.device_get(vrjax.cross_validate(logistic_problem(), **given | options))


@pytest.mark.slow
def test_random_folds_are_even_within_each_class_and_follow_the_key():
    first, again, other = classify(key=1), classify(key=1), classify(key=2)
    for rows in (Y > 0, Y < 0, slice(None)):
        assert np.ptp(np.bincount(first.folds[rows])) <= 1
    assert np.array_equal(first.folds, again.folds) and not np.array_equal(first.folds, other.folds)


def test_a_metric_and_a_fixed_strength():
    cv = classify()
    for fold, place in np.ndindex(4, 3):
        w, held = cv.results.params[fold, place], cv.folds == fold
        assert cv.losses[fold, place] == pytest.approx(np.mean((Y * (X @ w))[held] <= 0))
    w, l1 = cv.refit.params, cv.best["l1"]
    objective = np.logaddexp(0, -Y * (X @ w)).mean() + l1 * np.abs(w).sum() + 0.1 * w @ w
    assert cv.refit.objective == pytest.approx(objective)


def test_fits_that_do_not_converge_warn():
    with pytest.warns(vrjax.ConvergenceWarning) as caught:
        classify(max_passes=1)
    assert "of 12 runs" in str(caught[0].message)


@pytest.mark.slow
def test_a_finite_sum_under_jit_never_sees_its_held_out_rows(float32):
    def loss(params, example):
        return (example[0] @ params["w"] - example[1]) ** 2

    @jax.jit
    def fits(y):
        problem = vrjax.finite_sum(loss, (X, y), {"w": jnp.zeros(D)}, smoothness=30.0)
        given = {"l2": [1.0, 0.1, 0.01], "folds": FOLDS, "tol": 0, "max_passes": 3}
        return vrjax.cross_validate(problem, "fista", **given).results.params["w"]

    before, after = fits(Y), fits(np.where(FOLDS == "b", 5, Y))
    np.testing.assert_array_equal(before[1], after[1])
    assert np.abs(before[0] - after[0]).max() > 1e-3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l2": 0.1}, "needs a vector of strengths"),
        ({"l2": []}, "l2 must be a vector"),
        ({"l2": [0.1, -1]}, "l2 must not be negative"),
        ({"folds": 1}, "folds must be at least 2"),
        ({"folds": N + 1}, f"only {N} rows"),
        ({"folds": [0, 1]}, "folds has length 2"),
        ({"folds": np.zeros(N)}, "at least two folds"),
        ({"folds": KFold(3)}, "not a splitter"),
        ({"folds": list(KFold(5).split(range(N)))}, "not a splitter"),
        ({"metric": "accuracy"}, "metric must be a function"),
        ({"method": "fista", "metric": lambda problem, w: w}, "metric must return one number"),
        ({"method": vrjax.saga(logistic_problem())}, "already built"),
        ({"method": "saga", "rate": 1.0}, "no option 'rate'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        vrjax.cross_validate(logistic_problem(), **{"l2": [0.1, 1.0]} | options)


@pytest.mark.slow
def test_a_sharded_problem_with_a_weight_for_each_features_l1():
    weights = np.arange(1.0, D + 1)
    problem = vrjax.shard(vrjax.glm(X, Y, l1=weights))
    cv = jax.device_get(vrjax.cross_validate(problem, "fista", l1=[0.02], folds=FOLDS, **EXACT))
    kept = FOLDS != "a"
    model = ElasticNet(0.02, l1_ratio=1, fit_intercept=False, tol=1e-14)
    coef = model.fit(X[kept] / weights, Y[kept]).coef_ / weights
    np.testing.assert_allclose(cv.results.params[0, 0], coef, atol=1e-6)


@pytest.mark.slow
def test_the_grid_may_hold_no_penalty_at_all():
    cv = vrjax.cross_validate(vrjax.glm(X, Y), l1=[0.1, 0.0], folds=FOLDS)
    assert np.all(cv.results.converged)
    expected = np.linalg.lstsq(X[FOLDS != "a"], Y[FOLDS != "a"])[0]
    np.testing.assert_allclose(cv.results.params[0, 1], expected, atol=1e-5)


@pytest.mark.slow
def test_the_refit_on_a_coreset_solves_that_coreset():
    X = (
        np.random.default_rng(0).normal(size=(500, 6))
        * np.where(np.arange(500) < 5, 30, 1)[:, None]
    )
    small = vrjax.coreset(vrjax.glm(X, X.sum(axis=1), l2=1.0), 20, key=2)
    assert abs(np.mean(small.weights) - 1) > 0.02
    refit = vrjax.cross_validate(small, l2=[1.0], folds=3).refit
    np.testing.assert_allclose(refit.params, vrjax.solve(small).params, atol=1e-4)
