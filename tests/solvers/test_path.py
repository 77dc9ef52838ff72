import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn.datasets
import sklearn.linear_model

import vrjax
from tests.convex import Instance, awkward
from tests.support import data, logistic_optimum, logistic_problem
from vrjax.penalties.penalty import penalised

slow = pytest.mark.slow
STRENGTHS = [0.1, 0.6, 0.02, 9.0, 0.1]


def test_the_default_grid_agrees_with_scikit_learn():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((150, 600), density=0.1, rng=rng, format="csc")
    y = rng.normal(size=150)
    strengths, coefs, _ = sklearn.linear_model.lasso_path(
        X, y, eps=0.05, alphas=12, tol=1e-12, max_iter=10**5
    )
    results = vrjax.path(vrjax.glm(X, y), num=12, ratio=0.05, tol=1e-10)
    np.testing.assert_allclose(results.trace.extras["l1"][:, 0], strengths)
    np.testing.assert_allclose(results.params, coefs.T, atol=1e-6)
    assert np.all(np.asarray(results.gap) <= 1e-10 * np.asarray(results.objective))
    assert not np.any(results.params[0]) and np.all(results.trace.extras["active"][:, -1] < 150)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "kind, loss, l2, options",
    [
        ("none", "squared", 0.0, {}),
        ("none", "squared", 0.1, {}),
        ("none", "logistic", 0.01, {"method": "coordinate_descent"}),
        pytest.param("none", "multinomial", 0.01, {}, marks=slow),
        pytest.param("nonnegative", "squared", 0.0, {"method": vrjax.fista}, marks=slow),
        pytest.param("none", "huber", 0.1, {"method": "fista", "screening": False}, marks=slow),
    ],
)
def test_certifies_each_strength_in_the_order_given(kind, loss, l2, options):
    def at(l1):
        return Instance(kind, loss, l1=l1, l2=l2, intercept=True, d=60)

    results = vrjax.path(at(5.0).problem(), l1=STRENGTHS, tol=1e-8, max_passes=9000, **options)
    np.testing.assert_allclose(results.objective, [at(l1).optimum for l1 in STRENGTHS], rtol=1e-7)
    assert results.converged.all() and results.params.coef.shape[:2] == (5, 60)
    np.testing.assert_array_equal(results.trace.gap[:, -1], results.gap)
    assert results.passes[4] < 2  # its twin's answer is its start


@pytest.mark.slow
def test_the_gram_form_takes_weights_an_intercept_and_repeated_sparse_columns():
    rng = np.random.default_rng(1)
    half = scipy.sparse.random_array((120, 200), density=0.1, rng=rng)
    X, y = scipy.sparse.hstack([half, half]).tocsr(), 3 + rng.normal(size=120)
    weights, factors = rng.random(120), np.tile(1 + rng.random(200), 2)
    problem = vrjax.glm(X, y, l1=factors, fit_intercept=True, sample_weight=weights)
    results = vrjax.path(problem, num=15, ratio=0.02, tol=1e-9)
    assert results.converged.all()

    l1, scaled = float(results.trace.extras["l1"][-1, 0]), X.toarray() / factors
    theirs = sklearn.linear_model.Lasso(l1, tol=1e-12, max_iter=10**5).fit(scaled, y, weights)
    ours = X @ np.asarray(results.params.coef[-1]) + results.params.intercept[-1]
    np.testing.assert_allclose(ours, theirs.predict(scaled), atol=1e-5)


@pytest.mark.slow
@slow
def test_a_set_too_large_for_its_gram_matrix_is_still_solved():
    X = scipy.sparse.random_array((3000, 1500), density=0.005, rng=0, format="csc")
    y = np.random.default_rng(0).normal(size=3000)
    strengths, coefs, _ = sklearn.linear_model.lasso_path(X, y, eps=0.01, alphas=4, tol=1e-12)
    results = vrjax.path(vrjax.glm(X, y), l1=strengths, tol=1e-10)
    assert results.converged.all() and np.count_nonzero(coefs[:, -1]) > 1024
    np.testing.assert_allclose(results.params, coefs.T, atol=1e-4)


def test_works_under_jit():
    def follow(problem, strengths):
        return vrjax.path(problem, "fista", l1=strengths, tol=1e-9)

    results = jax.jit(follow)(logistic_problem(), np.array([0.02, 0.2, 0.05]))
    optima = [logistic_optimum(l1)[1] for l1 in (0.02, 0.2, 0.05)]
    np.testing.assert_allclose(results.objective, optima, rtol=1e-8)


@slow
def test_follows_a_finite_sum():
    def loss(w, row):
        return jax.nn.softplus(-row[1] * (row[0] @ w))

    problem = vrjax.finite_sum(loss, data(), np.zeros(6), l2=0.05)
    results = vrjax.path(problem, "fista", l1=[0.02, float(vrjax.l1_max(problem))])
    np.testing.assert_allclose(results.params, [logistic_optimum()[0], np.zeros(6)], atol=1e-4)


@slow
def test_certifies_in_float32(float32):
    X, y, _ = awkward(0, d=60)
    results = vrjax.path(vrjax.glm(X + 5, y, fit_intercept=True), l1=STRENGTHS, tol=1e-3)
    for l1, objective, gap in zip(STRENGTHS, results.objective, results.gap, strict=True):
        theirs = sklearn.linear_model.Lasso(l1, tol=1e-10, max_iter=10**5).fit(X, y)
        optimum = np.mean((theirs.predict(X) - y) ** 2) / 2 + l1 * np.abs(theirs.coef_).sum()
        assert objective.dtype == np.float32 and objective - optimum <= gap


@pytest.mark.parametrize(
    "kind, loss, weighted",
    [
        ("none", "logistic", False),
        ("none", "multinomial", False),
        ("group", "huber", False),
        ("nonnegative", "poisson", False),
        pytest.param("none", "squared", True, marks=slow),
    ],
)
def test_l1_max_is_where_the_last_coefficient_vanishes(kind, loss, weighted):
    weights = np.linspace(0, 2, 12) if weighted else 1.0

    def at(strength):
        return Instance(kind, loss, size=0.1, l1=strength * weights, intercept=True)

    top, penalised_ones = float(vrjax.l1_max(at(1.0).problem())), slice(int(weighted), None)
    assert np.abs(at(1.002 * top).solution[0][penalised_ones]).max() < 1e-6
    assert np.abs(at(0.998 * top).solution[0][penalised_ones]).max() > 1e-5


def test_warns_once_about_points_that_did_not_converge():
    problem = Instance("none", "logistic", l2=0.01, intercept=True, d=60).problem()
    with pytest.warns(vrjax.ConvergenceWarning, match="In 3 of 5 runs"):  # two exceed l1_max
        results = vrjax.path(problem, "coordinate_descent", l1=STRENGTHS, tol=1e-12, max_passes=1.5)
    assert penalised(results.params).shape == (5, 60)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"l1": []}, "vector of strengths"),
        ({"l1": 0.1}, "vector of strengths"),
        ({"l1": [0.1, -0.1]}, "must not be negative"),
        ({"l1": [np.nan]}, "finite"),
        ({"ratio": 2.0}, "at most 1"),
        ({"num": 0}, "num"),
        ({"l2": [0.1, 1]}, "varies only l1"),
    ],
)
def test_refuses_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        vrjax.path(logistic_problem(), **options)


def test_has_no_l1_max_on_a_simplex():
    with pytest.raises(ValueError, match="excludes zero"):
        vrjax.l1_max(Instance("simplex").problem())


def test_a_loose_tolerance_takes_less_work_and_is_still_met():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(150, 60)), rng.normal(size=150)
    strengths, coefs, _ = sklearn.linear_model.lasso_path(X, y, eps=0.05, alphas=30, tol=1e-14)
    optima = np.mean((X @ coefs - y[:, None]) ** 2, axis=0) / 2 + strengths * abs(coefs).sum(axis=0)
    loose, tight = (vrjax.path(vrjax.glm(X, y), l1=strengths, tol=tol) for tol in (1e-2, 1e-9))
    objective, gap = np.asarray(loose.objective), np.asarray(loose.gap)
    assert np.all(objective - optima <= gap + 1e-14) and np.all(gap <= 1e-2 * objective)
    assert np.sum(loose.passes) < 0.7 * np.sum(tight.passes)


def test_a_path_may_end_with_no_penalty():
    X, y = data()
    results = vrjax.path(vrjax.glm(X, y), l1=[0.1, 0.0], screening=False)
    assert np.all(results.converged)
    np.testing.assert_allclose(results.params[1], np.linalg.lstsq(X, y)[0], atol=1e-5)


@slow
def test_float32_settles_as_soon_on_working_sets_as_on_the_whole_problem(float32):
    X, y = sklearn.datasets.load_digits(return_X_y=True)
    problem = vrjax.glm(X[:500], y[:500] % 3, "multinomial", fit_intercept=True)
    shrunk, whole = (vrjax.path(problem, num=20, screening=on) for on in (True, False))
    assert shrunk.converged.all() and (shrunk.tol > 1e-6).any()
    np.testing.assert_allclose(shrunk.objective, whole.objective, rtol=1e-4)
    assert shrunk.passes.sum() < 1.5 * whole.passes.sum()


@slow
def test_a_small_path_compiles_newtons_method_once(caplog):
    X, y = data(n=300, d=200)
    with jax.log_compiles():
        results = vrjax.path(vrjax.glm(X, y, "logistic"), num=10)
    assert results.converged.all() and np.count_nonzero(results.params[-1]) > 100
    assert caplog.text.count("XLA compilation of jit(attempt)") == 1


def test_a_feature_that_is_left_out_stays_out_at_any_strength():
    X, y = data()
    problem = vrjax.glm(X, y, l1=[0, 1, 2, 1, 1, np.inf], l2=0.01)
    coefs = np.asarray(vrjax.path(problem, l1=[0.01, 0.0]).params)
    ridge = np.linalg.solve(
        X[:, :5].T @ X[:, :5] / len(y) + 0.01 * np.eye(5), y @ X[:, :5] / len(y)
    )
    np.testing.assert_allclose(coefs[1], [*ridge, 0], atol=1e-3)
    assert not coefs[:, 5].any()


@pytest.mark.parametrize(
    "mean, spread, level", [(1.7e9, 0, 100), (1.7e9, 1e4, 100), (2020, 3, 1e5)]
)
def test_l1_max_is_not_swayed_by_a_columns_mean(mean, spread, level, float32):
    X, y = data()
    X, y = np.float32(np.column_stack([mean + spread * X[:, 0], X[:, 1:]])), np.float32(y + level)
    centred = X.astype(float) - X.astype(float).mean(axis=0)
    expected = np.abs(y.astype(float) @ centred).max() / len(y)
    assert vrjax.l1_max(vrjax.glm(X, y, fit_intercept=True)) == pytest.approx(expected, rel=1e-4)


def test_l1_max_of_the_hinge_balances_the_classes():
    X, y = data()[0] + 3, np.arange(len(data()[1])) % 4 == 0
    expected = np.abs(X[y].mean(axis=0) - X[~y].mean(axis=0)).max() * y.mean()
    assert vrjax.l1_max(vrjax.glm(X, y, "hinge", fit_intercept=True)) == pytest.approx(expected)
