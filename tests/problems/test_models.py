"""Offsets, proportions, probabilities, sizes and matrices of targets, against other solvers."""

import functools
import pickle
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from sklearn import linear_model

import vrjax
from tests import support
from tests.support import D, N, data

pytestmark = pytest.mark.filterwarnings("ignore:'C' was deprecated")

X, SIGNS = data()
K, L2 = 3, 0.05
RNG = np.random.default_rng(3)
EXPOSURE, WEIGHTS = RNG.uniform(0.5, 20, N), RNG.integers(1, 4, N)
SIGNAL = X[:, :2] @ RNG.normal(size=(2, K))
COUNTS = RNG.poisson(EXPOSURE * np.exp(SIGNAL[:, 0] / 2))
SIZES = RNG.gamma(3, np.exp(SIGNAL[:, 0] / 2 + 1))
PROBABILITIES = scipy.special.softmax(SIGNAL + RNG.normal(size=(N, K)), axis=1)
TARGETS, SHIFTS = SIGNAL + RNG.normal(size=(N, K)) + [1, -2, 5], RNG.normal(size=(N, K))
CLASSES = np.argmax(PROBABILITIES, axis=1)


def fitted(estimator, X, y, weights):
    estimator.set_params(tol=1e-12).fit(X, y, sample_weight=weights)
    return np.squeeze(estimator.coef_.T)


def by_copies(probabilities):
    """A row of probabilities is one weighted copy of the row for each class."""
    count = probabilities.shape[1]
    estimator = linear_model.LogisticRegression(C=1 / (L2 * WEIGHTS.sum()), solver="newton-cg")
    shares = (WEIGHTS[:, None] * probabilities).ravel()
    return fitted(estimator, np.repeat(X, count, axis=0), np.tile(np.arange(count), N), shares)


def by_definition(loss, shape):
    def objective(flat):
        params = flat.reshape(D + 1, *shape)
        values = loss(X @ params[:D] + params[D])
        return np.average(values, weights=WEIGHTS) + L2 / 2 * np.sum(params[:D] ** 2)

    start = np.zeros((D + 1, *shape))
    found = scipy.optimize.minimize(objective, start.ravel(), jac="3-point", tol=1e-10)
    return found.x.reshape(start.shape)[:D]


def _shifted_softmax(z):
    return -scipy.special.log_softmax(z + SHIFTS, axis=1)[np.arange(N), CLASSES]


class Model(NamedTuple):
    y: np.ndarray
    loss: str
    coef: object
    offset: object = None


_regressor = {"alpha": L2, "solver": "newton-cholesky"}
MODELS = {
    # A rate that is weighted by its exposure has the same optimum as the count with an offset.
    "exposures": Model(
        COUNTS,
        "poisson",
        lambda: fitted(
            linear_model.PoissonRegressor(
                alpha=L2 / np.average(EXPOSURE, weights=WEIGHTS), solver="newton-cholesky"
            ),
            X,
            COUNTS / EXPOSURE,
            WEIGHTS * EXPOSURE,
        ),
        np.log(EXPOSURE),
    ),
    "gamma": Model(
        SIZES, "gamma", lambda: fitted(linear_model.GammaRegressor(**_regressor), X, SIZES, WEIGHTS)
    ),
    "proportions": Model(
        PROBABILITIES[:, 0],
        "logistic",
        lambda: by_copies(np.column_stack([1 - PROBABILITIES[:, 0], PROBABILITIES[:, 0]])),
    ),
    "probabilities": Model(PROBABILITIES, "multinomial", lambda: by_copies(PROBABILITIES)),
    "targets": Model(
        TARGETS,
        "squared",
        lambda: fitted(linear_model.Ridge(L2 * WEIGHTS.sum()), X, TARGETS - SHIFTS, WEIGHTS),
        SHIFTS,
    ),
    "shifted classes": Model(
        CLASSES, "multinomial", lambda: by_definition(_shifted_softmax, (K,)), SHIFTS
    ),
    "shifted hinge": Model(
        SIGNS,
        "squared_hinge",
        lambda: by_definition(lambda z: np.maximum(1 - SIGNS * (z + SHIFTS[:, 0]), 0) ** 2, ()),
        SHIFTS[:, 0],
    ),
}


def names(*quick):
    return [pytest.param(name, marks=[] if name in quick else pytest.mark.slow) for name in MODELS]


def build(name, X=X, **options):
    y, loss, _, offset = MODELS[name]
    options = {"l2": L2, "fit_intercept": True, "sample_weight": WEIGHTS} | options
    return vrjax.glm(X, y, loss, offset=offset, **options)


@functools.cache
def expected(name):
    return MODELS[name].coef()


def assert_solves(name, problem, method="auto", tol=1e-12):
    result = vrjax.solve(problem, method, tol=tol, max_passes=3000)
    assert result.converged
    np.testing.assert_allclose(result.params.coef, expected(name), atol=30 * tol**0.5)
    return result


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", names("exposures", "probabilities", "targets"))
def test_a_model_has_the_optimum_of_another_solver_and_a_true_gap(name):
    problem = build(name)
    best = assert_solves(name, problem)
    assert best.method == "proximal_newton" and best.passes < 40
    scales = np.geomspace(1e-4, 3, 12)
    points = jax.tree.map(
        lambda leaf: leaf + (RNG.normal(size=np.shape(leaf)[::-1] + (12,)) * scales).T, best.params
    )
    objective, gap = jax.jit(jax.vmap(lambda p: (problem.objective(p), problem.gap(p))))(points)
    assert np.all(objective - best.objective <= gap) and gap[0] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_model_works_sparse_and_sharded_and_with_each_kind_of_method(name):
    sparse = build(name, scipy.sparse.csr_array(X))
    assert_solves(name, vrjax.shard(build(name), jax.make_mesh((4,), ("rows",))))
    for method in ("newton_cg", "saga", "sdca"):
        assert_solves(name, sparse, method, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", names("gamma"))
def test_screening_fixes_only_true_zeros_and_l1_max_is_the_threshold(name):
    top = float(vrjax.l1_max(build(name)))
    assert not np.any(vrjax.solve(build(name, l1=1.001 * top), tol=1e-12).params.coef)
    assert np.any(vrjax.solve(build(name, l1=0.99 * top), tol=1e-12).params.coef)
    problem = build(name, l1=0.3 * top)
    best = jax.device_get(vrjax.solve(problem, tol=1e-12).params)
    np.testing.assert_array_equal(vrjax.screen(problem, best).fixed, best.coef == 0)
    for scale in np.geomspace(1e-3, 1, 10):
        near = best._replace(coef=best.coef + scale * RNG.normal(size=best.coef.shape))
        assert not np.any(best.coef[np.asarray(vrjax.screen(problem, near).fixed)])


@pytest.mark.slow
@pytest.mark.parametrize("screening", [False, True])
def test_a_group_for_each_feature_is_the_multi_task_lasso(screening):
    penalty = vrjax.penalties.group_lasso(0.2, np.arange(D))
    problem = vrjax.glm(X, TARGETS, penalty=penalty, fit_intercept=True)
    result = vrjax.solve(problem, tol=1e-10, screening=screening)
    theirs = linear_model.MultiTaskLasso(0.2, tol=1e-14).fit(X, TARGETS)
    assert result.converged and 0 < np.count_nonzero(theirs.coef_[0]) < D
    np.testing.assert_allclose(result.params.coef, theirs.coef_.T, atol=1e-6)
    np.testing.assert_array_equal(vrjax.screen(problem, result.params).fixed, theirs.coef_.T == 0)


@pytest.mark.parametrize("name", MODELS)
def test_a_problem_can_be_pickled(name):
    problem = build(name)
    copy = pickle.loads(pickle.dumps(problem))
    assert jax.tree.structure(copy) == jax.tree.structure(problem)
    np.testing.assert_array_equal(copy.y, problem.y)


def test_any_two_values_remain_labels():
    np.testing.assert_array_equal(vrjax.glm(X, 0.5 + SIGNS / 4, "logistic").y, SIGNS)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "y, share",
    [
        (np.zeros(N, bool), 0),
        (np.ones(N, bool), 1),
        (-np.ones(N), 0),
        (np.full(N, 0.25), 0.25),
        (0.5 + SIGNS / 4, SIGNS > 0),
        (PROBABILITIES[:, 0], PROBABILITIES[:, 0]),
    ],
)
def test_traced_labels_keep_their_meaning(y, share):
    z = X.sum(axis=1)
    found = jax.jit(lambda y: vrjax.glm(X, y, "logistic").objective(np.ones(D)))(y)
    assert found == pytest.approx(np.mean(np.logaddexp(0, z) - share * z))


@pytest.mark.parametrize(
    "y, loss, options, cause",
    [
        (COUNTS, "poisson", {"offset": np.ones(3)}, r"offset has shape \(3,\)"),
        (COUNTS, "poisson", {"offset": np.full(N, -np.inf)}, "offset must be finite"),
        (0 * SIZES, "gamma", {}, "y must be positive"),
        (2 * PROBABILITIES[:, 0], "logistic", {}, "proportions between 0 and 1"),
        (2 * PROBABILITIES, "multinomial", {}, "must hold probabilities"),
        (PROBABILITIES, "multinomial", {"num_classes": 4}, r"shape \(48, 4\)"),
        (TARGETS[1:], "squared", {}, r"y has shape \(47, 3\)"),
        (np.abs(TARGETS), "poisson", {}, "y must be a vector"),
    ],
)
def test_bad_labels_and_offsets_are_refused(y, loss, options, cause):
    with pytest.raises(ValueError, match=cause):
        vrjax.glm(X, y, loss, **options)


@pytest.mark.parametrize("method", ["auto", pytest.param("saga", marks=pytest.mark.slow)])
def test_an_infinite_l1_weight_leaves_its_feature_out(method):
    X, y = support.data()
    weights, kept = np.array([np.inf, 1, 1, np.inf, 1, 1]), [1, 2, 4, 5]
    right = linear_model.Lasso(0.01, fit_intercept=False, tol=1e-12).fit(X[:, kept], y).coef_
    for given in ({"l1": 0.01 * weights}, {"penalty": vrjax.penalties.l1(0.01, weights=weights)}):
        result = vrjax.solve(vrjax.glm(X, y, **given), method, np.ones(6), tol=1e-12)
        assert np.asarray(result.params)[[0, 3]].tolist() == [0, 0]
        np.testing.assert_allclose(np.asarray(result.params)[kept], right, atol=1e-6)
