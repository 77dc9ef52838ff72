"""The estimators against scikit-learn's own."""

import pickle
import re

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
from sklearn import datasets, exceptions, linear_model, svm
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import vrjax
from experiments.benchmarks.peers import logistic_strength
from tests.support import N, data
from vrjax.sklearn import (
    ElasticNet,
    GammaRegressor,
    Lasso,
    LinearSVC,
    LogisticRegression,
    MultiTaskElasticNet,
    MultiTaskLasso,
    PoissonRegressor,
    Ridge,
)

X, SIGNS = data()
X = X + 0.5
RNG = np.random.default_rng(2)
REAL = X @ RNG.normal(size=X.shape[1]) + RNG.normal(size=N) + 3
TWO = np.where(SIGNS > 0, "yes", "no")
THREE = np.array(["a", "b", "c"])[np.digitize(REAL, np.quantile(REAL, [0.2, 0.6]))]
WEIGHTS = RNG.integers(0, 4, N) * 1.5
COUNTS = RNG.poisson(np.exp(REAL / 4))
ESTIMATORS = [ElasticNet, Lasso, LinearSVC, LogisticRegression, PoissonRegressor, Ridge]
TARGETS = {LinearSVC: TWO, LogisticRegression: TWO, PoissonRegressor: COUNTS}


def reference(ours, **changes):
    theirs = getattr(svm if isinstance(ours, LinearSVC) else linear_model, type(ours).__name__)
    known = theirs().get_params()
    given = {k: v for k, v in ours.get_params().items() if k in known}
    if theirs is linear_model.LogisticRegression:  # whose parameters differ between releases
        alpha, ratio = ours.alpha / ours.C, ours.l1_ratio
        given = {k: v for k, v in given.items() if known[k] != "deprecated" or v not in (1, False)}
        given = {k: v for k, v in given.items() if k not in ("penalty", "alpha", "C", "l1_ratio")}
        given.pop("multi_class", None)
        given |= logistic_strength(alpha, ratio)
    if theirs in (
        linear_model.PoissonRegressor,
        linear_model.GammaRegressor,
    ):  # the oldest has no solver called "auto"
        del given["solver"]
    return theirs(**given | {"tol": 1e-10, "max_iter": 10**5} | changes)


def assert_same_model(ours, theirs, atol=1e-5):
    assert ours.coef_.shape == theirs.coef_.shape
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=atol)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=atol)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.quick_cases(3)
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (Lasso(0.1), REAL),
        (Lasso(0.1), REAL[:, None]),
        (ElasticNet(0.2, l1_ratio=0.3), np.c_[REAL, SIGNS]),
        (Ridge(5.0), REAL),
        (Ridge(0.0), REAL),
        (Ridge(np.array([1.0, 30.0])), np.c_[REAL, SIGNS]),
        (PoissonRegressor(alpha=0.1), COUNTS),
        slow(PoissonRegressor(alpha=0.0, fit_intercept=False), COUNTS / 3),
        slow(GammaRegressor(alpha=0.1), COUNTS + 0.5),
        slow(Lasso(0.05, positive=True, fit_intercept=False), REAL),
        (LogisticRegression(C=0.3, class_weight="balanced"), TWO),
        (LogisticRegression(l1_ratio=0.6, solver="saga", class_weight={"no": 2}), TWO),
        (LogisticRegression(C=np.inf), TWO),
        (LogisticRegression(C=2.0), THREE),
        (LogisticRegression(alpha=4.0), TWO),
        (LogisticRegression(alpha=0.0), TWO),
        slow(LogisticRegression(solver="liblinear", intercept_scaling=0.5), TWO),
        (LinearSVC(C=0.5, intercept_scaling=2, class_weight="balanced"), TWO),
        (LinearSVC(class_weight={"a": 3, "c": 0.5}), THREE),
        (LinearSVC("l1", C=0.1, fit_intercept=False, random_state=0), TWO),
        slow(LinearSVC(loss="hinge", tol=1e-12), TWO),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else " ".join(repr(value).split()),
)
def test_coefficients_are_scikit_learns(model, y):
    theirs = reference(model).fit(X, y, sample_weight=WEIGHTS)
    assert_same_model(model.fit(X, y, sample_weight=WEIGHTS), theirs)
    for name in ("decision_function", "predict_proba", "predict_log_proba"):
        if hasattr(theirs, name):
            np.testing.assert_allclose(getattr(model, name)(X), getattr(theirs, name)(X), atol=1e-4)
    assert model.predict(X).shape == theirs.predict(X).shape
    assert model.score(X, y) == pytest.approx(theirs.score(X, y))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_parameter_of_scikit_learns_is_accepted(estimator):
    given = type(reference(estimator()))().get_params()
    model, default = estimator(**given), estimator()
    assert model.get_params() == default.get_params() | given
    y = TARGETS.get(estimator, REAL)
    assert_same_model(model.set_params(tol=default.tol).fit(X, y), default.fit(X, y))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_fitted_attribute_of_scikit_learns_is_offered(estimator):
    documented = type(reference(estimator())).__doc__.partition("Attributes\n")[2]
    names = re.findall(r"^ *(\w+_) :", documented, re.MULTILINE)
    model = estimator().fit(pd.DataFrame(X, columns=list("abcdef")), TARGETS.get(estimator, REAL))
    assert "coef_" in names and [name for name in names if not hasattr(model, name)] == []
    assert model.solver_ == "proximal_newton"


def test_each_class_against_the_rest():
    ours = LogisticRegression(C=0.5, multi_class="ovr").fit(X, THREE)
    theirs = OneVsRestClassifier(reference(LogisticRegression(C=0.5))).fit(X, THREE)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


@pytest.mark.slow
def test_two_classes_under_the_multinomial_loss():
    model = LogisticRegression(l1_ratio=0.5, multi_class="multinomial").fit(X, TWO)
    problem = vrjax.glm(X, TWO, "multinomial", l1=0.5 / N, l2=0.5 / N, fit_intercept=True)
    both = model.coef_.T * [-1, 1], model.intercept_ * [-1, 1]
    assert problem.gap(problem.pack(*both)) < 1e-9
    chances = scipy.special.softmax(X @ both[0] + both[1], axis=1)
    np.testing.assert_allclose(model.predict_proba(X), chances)


def test_sparse_coefficients():
    lasso = Lasso(0.5).fit(X, REAL, check_input=False)
    assert 0 < lasso.sparse_coef_.nnz < 6
    np.testing.assert_array_equal(lasso.sparse_coef_.toarray(), [lasso.coef_])
    model = LogisticRegression(l1_ratio=1, warm_start=True).fit(X, TWO)
    coef, chances = model.coef_, model.predict_proba(X)
    assert scipy.sparse.issparse(model.sparsify().coef_)
    for data_ in (X, scipy.sparse.csr_array(X)):
        np.testing.assert_allclose(model.predict_proba(data_), chances)
    np.testing.assert_array_equal(model.densify().coef_, coef)
    np.testing.assert_allclose(model.sparsify().fit(X, TWO).coef_, coef, atol=1e-9)


@pytest.mark.slow
def test_the_older_spelling_of_the_penalty():
    for old, new in [({"penalty": "l1"}, {"l1_ratio": 1}), ({"penalty": None}, {"C": np.inf})]:
        assert_same_model(*(LogisticRegression(**given).fit(X, TWO) for given in (old, new)), 0)


@pytest.mark.slow
def test_unscaled_real_data():
    X, y = datasets.load_wine(return_X_y=True)
    theirs = linear_model.LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, y)
    assert_same_model(LogisticRegression().fit(X, y), theirs)


@pytest.mark.slow
def test_sparse_input_with_a_named_method():
    sparse = scipy.sparse.csc_matrix(X - 0.5)
    model = LinearSVC(C=0.1, method="saga", tol=1e-12, random_state=0).fit(sparse, TWO)
    theirs = reference(model).fit(sparse, TWO)
    assert_same_model(model, theirs)
    np.testing.assert_array_equal(model.predict(sparse), theirs.predict(sparse))


def test_float64_is_honoured_and_jax_is_left_alone(float32):
    model = Ridge().fit(X, REAL)
    assert not jax.config.jax_enable_x64
    assert_same_model(model, linear_model.Ridge().fit(X, REAL), atol=1e-11)
    assert Ridge().fit(X.astype(np.float32), REAL).coef_.dtype == np.float32


def test_a_searched_pipeline_on_a_data_frame_survives_pickling():
    frame = pd.DataFrame(X, columns=list("abcdef"))

    def search(model):
        grid = {"alpha": [100.0, 1.0]} if "alpha" in model.get_params() else {"C": [0.01, 1.0]}
        pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), model)
        grid = {f"logisticregression__{name}": values for name, values in grid.items()}
        return GridSearchCV(pipeline, grid, cv=3, scoring="neg_log_loss").fit(frame, pd.Series(TWO))

    saved, theirs = pickle.dumps(search(LogisticRegression())), reference(LogisticRegression())
    ours, theirs = pickle.loads(saved), search(theirs)
    assert b"jaxlib" not in saved and b"jax._src" not in saved
    assert ours.best_score_ == pytest.approx(theirs.best_score_, rel=1e-5)
    assert list(ours.best_estimator_[-1].feature_names_in_) == list("abcdef")
    np.testing.assert_array_equal(ours.predict(frame), theirs.predict(frame))


@pytest.mark.parametrize(
    ("estimator", "y"), [(Lasso, REAL), (LogisticRegression, TWO), (LogisticRegression, THREE)]
)
def test_a_warm_start_at_the_answer_needs_no_steps(estimator, y):
    model = estimator(warm_start=True).fit(X, y)
    coef = model.coef_
    np.testing.assert_allclose(model.set_params(max_iter=1).fit(X, y).coef_, coef, atol=1e-9)


@pytest.mark.parametrize("estimator", [LogisticRegression, LinearSVC])
def test_a_class_with_no_weight_keeps_its_column_and_is_not_predicted(estimator):
    model = estimator(class_weight="balanced").fit(X, THREE, sample_weight=THREE != "a")
    assert model.coef_.shape[0] == 3
    assert set(model.predict(X)) == {"b", "c"}


@pytest.mark.parametrize("category", [vrjax.ConvergenceWarning, exceptions.ConvergenceWarning])
def test_too_small_a_budget_warns_as_both_libraries_do(category):
    with pytest.warns(category, match="Raise max_iter") as caught:
        model = LogisticRegression(max_iter=1).fit(X, TWO)
    assert caught[0].filename == __file__
    assert model.dual_gap_ > 1e-3


@pytest.mark.filterwarnings("ignore::vrjax.ConvergenceWarning")
@pytest.mark.parametrize("budget", [0, 1, 2, 5])
def test_the_count_of_passes_ends_at_the_budget(budget):
    assert LogisticRegression(max_iter=budget).fit(X, TWO).n_iter_.tolist() == [budget]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Lasso(-1), "alpha must not be negative"),
        (Ridge([1, 2]), "2 entries for 1 targets"),
        (ElasticNet(l1_ratio=2), "l1_ratio must be between"),
        (Lasso(max_iter=-1), "max_iter"),
        (Lasso(method="sagga"), "Did you mean 'saga'"),
        (LogisticRegression(C=0), "C must be positive"),
        (LogisticRegression(alpha=-1), "alpha must not be negative"),
        (LogisticRegression(alpha=2, C=3), "not both"),
        (LogisticRegression("l3"), "Unknown penalty"),
        (LogisticRegression(class_weight="even"), "Unknown class_weight"),
        (LogisticRegression(class_weight={1: 0}), "only one class"),
        (LogisticRegression(multi_class="ovo"), "Unknown multi_class"),
        (PoissonRegressor(), "y must not be negative"),
        (LinearSVC("l1", "hinge"), "needs loss='squared_hinge'"),
        (LinearSVC(multi_class="crammer_singer"), "Unknown multi_class"),
        (LinearSVC(intercept_scaling=0), "intercept_scaling must be positive"),
    ],
)
def test_bad_parameters_are_refused(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, SIGNS)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("estimator", [*ESTIMATORS, GammaRegressor, MultiTaskLasso])
def test_check_estimator(estimator):
    outcomes = check_estimator(estimator(), on_fail=None)
    assert {o["check_name"]: o["exception"] for o in outcomes if o["status"] == "failed"} == {}
    assert sum(o["status"] == "passed" for o in outcomes) > 50


@pytest.mark.parametrize(
    "model", [MultiTaskLasso(0.5, tol=1e-12), slow(MultiTaskElasticNet(1.0, tol=1e-12))]
)
def test_several_targets_share_their_features(model):
    targets = np.c_[REAL, SIGNS, COUNTS]
    assert_same_model(model.fit(X, targets), reference(model).fit(X, targets))
    assert 0 < model.coef_.any(axis=0).sum() == model.coef_.all(axis=0).sum() < X.shape[1]


@pytest.mark.slow
def test_an_offset_is_a_weight_on_rates_and_proportions_are_two_weighted_rows():
    exposure, share = 1 + WEIGHTS, scipy.special.expit(REAL - 3)
    ours = PoissonRegressor(alpha=0).fit(X, COUNTS, offset=np.log(exposure))
    assert_same_model(ours, reference(ours).fit(X, COUNTS / exposure, sample_weight=exposure))
    ours = LogisticRegression().fit(X, share)
    doubled = np.r_[X, X], np.repeat([1, 0], N), np.r_[share, 1 - share]
    assert_same_model(ours, reference(ours).fit(*doubled))


def test_an_infinite_weight_on_l1_leaves_a_feature_out():
    ours = Lasso(0.1, l1_weights=[np.inf, 1, 1, 1, 1, 1]).fit(X, REAL)
    right = reference(ours).fit(X[:, 1:], REAL).coef_
    np.testing.assert_allclose(ours.coef_, np.r_[0, right], atol=1e-6)


@pytest.mark.slow
def test_a_wide_ridge_has_a_direct_solvers_digits():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(50, 900)), rng.normal(size=50)
    ours, theirs = Ridge().fit(X, y), linear_model.Ridge().fit(X, y)
    assert ours.solver_ == "newton_cg"
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-10)


@pytest.mark.slow
def test_a_tall_ridge_has_those_digits_after_one_step():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 80)) + 3 * rng.normal(size=(3000, 1)) + 10
    y = X[:, :9].sum(axis=1) + rng.normal(size=3000)
    ours, theirs = Ridge().fit(X, y), linear_model.Ridge(solver="svd").fit(X, y)
    assert ours.n_iter_ == 3  # the first gradient, the Hessian and the step
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-10)
