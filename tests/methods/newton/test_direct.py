"""A dense ridge is finished by one factorisation, when conjugate gradients have cost as much."""

import jax
import numpy as np
import pytest
import scipy.signal
import sklearn.linear_model

import vrjax
import vrjax.sklearn
from tests.solvers.automatic.test_collinear import spectra, squares
from vrjax.methods.newton import direct, hessian

slow = pytest.mark.slow


def correlated(n, d, outputs=()):
    rng = np.random.default_rng(0)
    X = scipy.signal.lfilter([0.1], [1, -0.995], rng.normal(size=(n, d))) + 2
    return X, X @ rng.normal(size=(d, *outputs)) + rng.normal(size=(n, *outputs)) + 5


def ridge(X, y, l2, weights=None, intercept=True):
    total = len(X) if weights is None else weights.sum()
    model = sklearn.linear_model.Ridge(l2 * total, fit_intercept=intercept, solver="svd")
    return model.fit(X, y, sample_weight=weights)


@pytest.mark.parametrize(
    "shape, outputs, intercept",
    [
        ((60, 20), (3,), True),
        ((20, 60), (), True),
        pytest.param((60, 20), (), False, marks=slow),
        pytest.param((20, 60), (3,), False, marks=slow),
        pytest.param((20, 20), (3,), True, marks=slow),
    ],
)
def test_one_step_is_the_answer_of_a_singular_value_decomposition(shape, outputs, intercept):
    X, y = correlated(*shape, outputs)
    weights, offset = np.arange(len(X)) % 3, np.cos(y)
    options = {"fit_intercept": intercept, "sample_weight": weights, "offset": offset}
    problem = vrjax.glm(X, y, l2=1e-4, **options)
    start = jax.tree.map(np.ones_like, problem.initial_params())
    result = vrjax.solve(problem, "newton_cg", start, tol=1e-10)
    peer = ridge(X, y - offset, 1e-4, weights, intercept)
    assert len(result.trace.passes) == 2
    np.testing.assert_allclose(problem.margins(result.params), peer.predict(X), atol=1e-7)


@pytest.mark.parametrize("intercept", [False, True])
def test_products_with_the_gram_matrix_are_the_hessians(intercept):
    X, y = correlated(30, 5, (3,))
    problem = vrjax.glm(X, y, fit_intercept=intercept, sample_weight=np.arange(30) % 3)
    A = np.column_stack([X, np.ones(30)]) if intercept else X
    move = np.random.default_rng(1).normal(size=(A.shape[1], 3))
    expected = A.T @ ((np.arange(30) % 3)[:, None] * (A @ move)) / 30
    np.testing.assert_allclose(direct.gram_product(problem)(move), expected, rtol=1e-10)


@slow
def test_a_tall_lasso_with_many_outputs_reads_its_correlated_rows_a_few_times():
    X, y = correlated(2000, 40, (8,))
    result = vrjax.solve(vrjax.glm(X, y, l1=0.01, fit_intercept=True), "newton_cg", tol=1e-10)
    peer = sklearn.linear_model.Lasso(0.01, precompute=True, tol=1e-13, max_iter=10**6).fit(X, y)
    assert result.converged and result.passes < 40
    np.testing.assert_allclose(result.params.coef, peer.coef_.T, atol=1e-5)


@pytest.mark.parametrize("shape", [(37, 5), (5, 37)])
def test_blocks_that_overlap_count_each_row_once(shape, monkeypatch):
    monkeypatch.setattr(hessian, "_BLOCK", 1)
    monkeypatch.setattr(hessian, "_FEWEST_ROWS", 8)
    rng = np.random.default_rng(0)
    X, roots, centre = rng.normal(size=shape), rng.random(shape[0]), rng.random(shape[1])
    A = roots[:, None] * (X - centre)
    expected = A.T @ A if shape[0] > shape[1] else A @ A.T
    np.testing.assert_allclose(jax.jit(direct._gram)(X, roots, centre), expected, atol=1e-12)


@slow
def test_a_correlated_ridge_with_many_columns_converges_under_jit():
    X, y = correlated(1300, 1200)
    result = jax.jit(vrjax.solve)(vrjax.glm(X, y, l2=1e-5, fit_intercept=True))
    assert result.method == "newton_cg" and result.converged and result.passes < 400
    np.testing.assert_allclose(result.params.coef, ridge(X, y, 1e-5).coef_, atol=1e-5)


@slow
@pytest.mark.parametrize("shape", [(1250, 1160), (110, 4100)])
def test_auto_proves_a_float32_ridge_of_spectra(float32, shape):
    X, y = spectra(*shape)
    result = vrjax.solve(vrjax.glm(X, y, l2=1e-2, fit_intercept=True))
    exact = ridge(X, y, 1e-2)
    best = squares(X, y, exact.coef_, exact.intercept_, l2=1e-2)
    assert result.converged and squares(X, y, *result.params, l2=1e-2) <= best * (1 + 1e-4)


@slow
@pytest.mark.parametrize("shape", [(12, 3), (3, 12)])
def test_the_step_has_the_jacobian_of_the_normal_equations(shape):
    X, y = correlated(*shape)

    def step(y):
        problem = vrjax.glm(X, y, l2=0.1)
        opt, w = vrjax.newton_cg(problem), problem.initial_params()
        return opt.update(None, opt.init(w), w)[0]

    expected = np.linalg.solve(X.T @ X + 0.1 * len(X) * np.eye(shape[1]), X.T)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(step))(y), expected, atol=1e-8)


@slow
def test_products_finish_a_well_conditioned_ridge_before_a_factor_would():
    X = np.random.default_rng(0).normal(size=(700, 2000))
    result = vrjax.solve(vrjax.glm(X, X[:, 0], l2=1.0), "newton_cg")
    assert result.converged and result.gap > 1e-10 * result.objective


@slow
def test_only_the_lanes_with_no_l1_are_factorised():
    X, y = correlated(60, 20)
    runs = vrjax.sweep(vrjax.glm(X, y, l2=0.01), "newton_cg", l1=[0.0, 0.1], tol=1e-12)
    peer = sklearn.linear_model.ElasticNet(0.11, l1_ratio=10 / 11, fit_intercept=False, tol=1e-13)
    assert runs.passes[0] == 3
    np.testing.assert_allclose(runs.params[0], ridge(X, y, 0.01, intercept=False).coef_, atol=1e-8)
    np.testing.assert_allclose(
        runs.params[1], peer.set_params(max_iter=10**6).fit(X, y).coef_, atol=1e-5
    )


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("intercept", [True, False])
def test_the_estimator_gives_targets_of_every_size_their_own_digits(intercept):
    X, Y = correlated(60, 20, (8,))
    Y, weights = Y * np.logspace(-6, 6, 8), np.arange(60.0) % 3
    Y[:, 3] = 7
    ours = vrjax.sklearn.Ridge(0.6, fit_intercept=intercept).fit(X, Y, sample_weight=weights)
    peer, sizes = ridge(X, Y, 0.01, weights, intercept), np.abs(Y).max(axis=0)
    np.testing.assert_allclose(ours.predict(X) / sizes, peer.predict(X) / sizes, atol=1e-10)
    assert ours.solver_ == "newton_cg" and ours.dual_gap_.shape == ours.n_iter_.shape == (8,)
