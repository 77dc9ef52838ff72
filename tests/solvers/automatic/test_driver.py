"""Raw data, as users bring it to `auto`."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn import datasets, linear_model

import vrjax
from experiments.benchmarks.stress import awkward, certificates
from vrjax.problems.spread.streamed import Streamed
from vrjax.sklearn import LogisticRegression, Ridge
from vrjax.solvers.automatic import conditioning, retry

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(96, 6))
Y = Z @ np.arange(6.0) + 5 + RNG.normal(size=96)


def least_norm(X, y):
    coef = np.linalg.pinv(X - X.mean(axis=0), rcond=1e-10) @ (y - y.mean())
    return coef, y.mean() - X.mean(axis=0) @ coef


def changed(**columns):
    X = Z.copy()
    for name, values in columns.items():
        X[:, "abcdef".index(name)] = values
    return X


@pytest.mark.parametrize(
    "X", [changed(a=0.1), changed(a=3 * Z[:, 1]), changed(a=1 - Z[:, 1] - Z[:, 2], f=0)]
)
def test_of_many_optima_the_one_of_least_norm_is_returned(X):
    result, (coef, intercept) = vrjax.solve(vrjax.glm(X, Y, fit_intercept=True)), least_norm(X, Y)
    np.testing.assert_allclose(result.params.coef, coef, atol=1e-6)
    assert result.params.intercept == pytest.approx(intercept)
    assert (
        result.trace.passes[-1] == result.passes and result.trace.objective[-1] == result.objective
    )


def test_wide_data_is_interpolated_with_least_norm():
    X = Z[:4] * np.geomspace(0.1, 10, 6)
    model = Ridge(alpha=0).fit(X, Y[:4])
    np.testing.assert_allclose(model.coef_, least_norm(X, Y[:4])[0], atol=1e-6)


def test_timestamps_and_distant_targets_are_answered_in_float32(float32):
    X, y = np.float32(changed(a=1.7e9 + 1e6 * Z[:, 1], b=Z[:, 0])), np.float32(Y + 1e4)
    result = vrjax.solve(vrjax.glm(X, y, l2=1e-12, fit_intercept=True), tol=1e-4)
    X, y, (coef, intercept) = X.astype(float), y.astype(float), map(np.float64, result.params)
    A = (X - X.mean(axis=0)) / X.std(axis=0)
    least = np.var(y - A @ np.linalg.lstsq(A, y)[0]) / 2
    excess = np.mean((X @ coef + intercept - y) ** 2) / 2 - least
    assert result.params.coef.dtype == np.float32 and excess <= result.gap <= 1e-4 * least


def test_a_placeholder_in_a_row_of_weight_zero_is_gone():
    X, y = Z.copy(), Y.copy()
    X[0], y[0] = 1e200, 1e200
    problem = vrjax.glm(X, y, fit_intercept=True, sample_weight=np.arange(96) > 0)
    np.testing.assert_allclose(
        vrjax.solve(problem).params.coef, least_norm(Z[1:], Y[1:])[0], atol=1e-3
    )


def test_a_large_sparse_matrix_has_only_its_full_columns_centred(monkeypatch):
    monkeypatch.setattr(conditioning, "_SMALL", 0)
    X = np.c_[1e6 + Z[:, 0], Z[:, 1:] * (Z[:, 1:] > 1)]
    options = {"fit_intercept": True, "sample_weight": np.arange(96) > 0}
    form = conditioning.condition(vrjax.glm(scipy.sparse.csr_array(X), Y, **options))
    np.testing.assert_allclose(form.centre, [X[1:, 0].mean(), 0, 0, 0, 0, 0])
    np.testing.assert_allclose(
        conditioning.host_matrix(form.problem).toarray()[1:], X[1:] - form.centre
    )


def test_separable_classes_are_named_as_the_cause():
    with pytest.warns(vrjax.ConvergenceWarning, match="separable.*Add a penalty"):
        LogisticRegression(C=np.inf).fit(Z, Z[:, 0] > 0)


@pytest.mark.slow
def test_the_hinge_on_unscaled_features_is_proven():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    result = vrjax.solve(vrjax.glm(X, y, "hinge", l2=1 / len(y), fit_intercept=True))
    # libsvm stops 2% above the optimum here. So check the conditions: slopes in [0, 1] for the rows
    # on the margin must cancel the pull of the penalty and of the rows inside it.
    signed = (2 * y - 1)[:, None] * np.c_[X, np.ones(len(y))]
    w = np.append(*result.params)
    margins = signed @ w
    on, pull = abs(margins - 1) < 1e-4, np.append(w[:-1], 0) - signed[margins < 1 - 1e-4].sum(0)
    slopes = scipy.optimize.lsq_linear(signed[on].T, pull, (0, 1), method="bvls")
    assert result.converged and np.abs(slopes.fun).max() < 1e-2 * np.abs(w[:-1]).max()
    objective = np.maximum(1 - margins, 0).mean() + w[:-1] @ w[:-1] / (2 * len(y))
    assert result.objective == pytest.approx(objective, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_sharded_rows_that_defeat_the_first_method_are_gathered(layout):
    X, y = datasets.load_diabetes(return_X_y=True, scaled=False)
    X[:, :6] *= np.random.default_rng(0).random((len(y), 1)) < 0.1  # some long rows
    targets, penalty = np.c_[y, np.sqrt(y)], vrjax.penalties.group_lasso(2.0, np.arange(10))
    problem = vrjax.glm(layout(X), targets, penalty=penalty, fit_intercept=True)
    result = vrjax.solve(vrjax.shard(problem))
    other = linear_model.MultiTaskLasso(2.0, tol=1e-12, max_iter=100_000).fit(X, targets)
    assert result.converged
    assert result.objective == pytest.approx(problem.objective((other.coef_.T, other.intercept_)))


@pytest.mark.parametrize(
    "kind",
    [awkward.Kind("squared", "elastic net", True)]
    + [pytest.param(k, marks=pytest.mark.slow) for k in awkward.kinds(9, np.random.default_rng(0))],
    ids=lambda kind: f"{kind.loss}, {kind.penalty}",
)
def test_awkward_problems_get_no_false_answer(kind):
    tally, family = (
        certificates.count([kind], 12, np.random.default_rng(7)),
        certificates.family(kind),
    )
    assert not [key for key in tally if key[2] in certificates.FALSE]
    assert tally[family, "float64", "judge within 1e-8"] >= 8
    assert family != "linear" or tally[family, "float64", "unanswered"] <= 1


@pytest.mark.slow
@pytest.mark.parametrize("on_disk", [False, True])
def test_separable_classes_have_no_optimum_wherever_the_rows_are(on_disk, tmp_path):
    np.save(tmp_path / "X.npy", Z)
    rows = np.load(tmp_path / "X.npy", mmap_mode="r") if on_disk else Z
    problem = vrjax.glm(rows, Z[:, 0] > 0, "logistic")
    assert isinstance(problem, Streamed) == on_disk
    with pytest.warns(vrjax.ConvergenceWarning, match="separable"):
        result = vrjax.solve(problem if on_disk else vrjax.shard(problem))
    assert result.status == vrjax.Status.SEPARABLE


@pytest.mark.slow
@pytest.mark.parametrize("way", ["screening", "checkpoint"])
def test_screening_or_a_checkpoint_does_not_cost_the_second_attempt(way, tmp_path, float32):
    X, y = datasets.load_breast_cancer(return_X_y=True)
    if way == "screening":
        problem, value = vrjax.glm(X, y, l1=1e-5, fit_intercept=True), True
    else:
        problem, value = vrjax.glm(X, y, "hinge", l2=1e-3, fit_intercept=True), tmp_path
    plain = vrjax.solve(problem)
    for result in (vrjax.solve(problem, **{way: value}) for _ in range(2)):
        assert result.converged
        assert result.objective == pytest.approx(float(plain.objective), rel=1e-4)


def test_an_optimum_is_moved_to_the_least_without_another_run(monkeypatch):
    monkeypatch.setattr(retry, "_solved", lambda *_: pytest.fail("it solved the problem again"))
    X = changed(a=3 * Z[:, 1])
    result = vrjax.solve(vrjax.glm(X, Y, fit_intercept=True))
    assert result.converged
    np.testing.assert_allclose(result.params.coef, least_norm(X, Y)[0], atol=1e-6)


@pytest.mark.slow
def test_the_hinge_on_raw_columns_takes_an_offset(float32):
    signs, offset = np.where(Y > 5, 1, -1), np.linspace(-2, 2, len(Y))
    result = vrjax.solve(
        vrjax.glm(Z + 10, signs, "hinge", offset=offset, l2=0.01, fit_intercept=True)
    )
    w, b = cp.Variable(6), cp.Variable()
    losses = cp.pos(1 - cp.multiply(signs, Z @ w + b + offset))
    optimum = cp.Problem(cp.Minimize(cp.mean(losses) + 0.005 * cp.sum_squares(w))).solve("CLARABEL")
    assert result.converged and result.objective == pytest.approx(optimum, rel=1e-4)
