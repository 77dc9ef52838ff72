"""Leverage scores, against factorisations by NumPy."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.sparse

from vrjax.sampling import leverage_scores


def by_qr(X, ridge=0.0):
    stacked = np.vstack([X, np.sqrt(ridge) * np.eye(X.shape[1])])
    return np.sum(np.linalg.qr(stacked)[0][: len(X)] ** 2, axis=1)


def uneven(n, d, density=1.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < density) * rng.lognormal(size=(n, 1))
    X[0] = 1
    return X


@hypothesis.given(st.integers(0, 99), st.sampled_from([0.0, 1e-3, 5.0]), st.floats(0, 8))
def test_exact_scores_match_qr_however_the_columns_are_scaled(seed, ridge, spread):
    X = uneven(40, 6, seed=seed) * np.logspace(-spread, spread, 6)
    np.testing.assert_allclose(leverage_scores(X, ridge), by_qr(X, ridge), atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_dependent_and_empty_columns_change_nothing(dtype):
    X = uneven(40, 3)
    deficient = np.column_stack([X, X[:, 0] - X[:, 2], 0 * X[:, 0], X[:, 1]]).astype(dtype)
    scores = leverage_scores(deficient)
    assert scores.dtype == dtype
    np.testing.assert_allclose(scores, by_qr(X), atol=100 * np.finfo(dtype).eps)
    assert not np.any(leverage_scores(0 * deficient))


def test_a_sparse_matrix_of_several_blocks():
    X = uneven(4501, 60, density=0.03)
    np.testing.assert_allclose(leverage_scores(scipy.sparse.csr_array(X)), by_qr(X), atol=1e-12)


def test_a_wide_matrix():
    X = uneven(6, 15)
    X[5] = X[4]
    np.testing.assert_allclose(leverage_scores(X), [1, 1, 1, 1, 0.5, 0.5])
    np.testing.assert_allclose(leverage_scores(X, 2.0), by_qr(X, 2.0))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_sketched_scores_are_within_a_factor_of_two(layout):
    X = uneven(3000, 140, density=0.05)
    X[:, :20] = np.eye(3000, 20)  # rows that each own a direction
    exact, X[:, -1] = by_qr(X[:, :-1]), X[:, -2]
    scores = np.asarray(leverage_scores(layout(X), method="sketch", key=1))
    assert np.all((exact / 2 - 1e-12 <= scores) & (scores <= 2 * exact + 1e-12))
    np.testing.assert_allclose(scores.sum(), 139, rtol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "d", "tolerance"), [("exact", 120_000, 1e-9), ("sketch", 2100, 0.5)]
)
def test_a_sparse_matrix_too_wide_to_factor(method, d, tolerance):
    X = scipy.sparse.random_array((300, d), density=8 / d, rng=0, format="csr")
    gram = (X @ X.T).toarray()
    exact = np.diag(np.linalg.solve(gram + np.eye(300), gram))
    np.testing.assert_allclose(leverage_scores(X, 1.0, method=method), exact, tolerance, 1e-12)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="ridge"):
        leverage_scores(np.eye(2), -1.0)
    with pytest.raises(ValueError, match="method"):
        leverage_scores(np.eye(2), method="qr")
    with pytest.raises(ValueError, match="X must be finite"):
        leverage_scores(np.full((2, 2), np.nan))
