import chex
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import vrjax
from vrjax.backend.products import LARGE
from vrjax.data import packing, sparse


def uneven(n=60, d=2000, seed=0):
    """Rows of two entries, with one that fills most columns, and some empty rows and columns."""
    rng = np.random.default_rng(seed)
    X = np.zeros((n, d))
    X[np.arange(n)[:, None], rng.integers(10, 30, (n, 2))] = rng.normal(size=(n, 2))
    X[7, 10:], X[n - 2, 20:90], X[[0, 8, n - 1]] = rng.normal(size=d - 10) / 30, 0.1, 0
    return X, rng.choice([-1.0, 1.0], n)


def laid_out(X):
    return packing.from_scipy(scipy.sparse.csr_array(X), np.float64)


@jax.jit
def products(matrix, w, u):
    plain = matrix.matvec(w), matrix.rmatvec(u), matrix.row_squares(w.dtype), matrix.to_dense()
    return *plain, matrix.squares_matvec(w), matrix.squares_rmatvec(u)


def assert_behaves_as(matrix, X, classes=()):
    rng = np.random.default_rng(0)
    w, u = rng.normal(size=(X.shape[1], *classes)), rng.normal(size=(len(X), *classes))
    expected = X @ w, X.T @ u, np.sum(X**2, axis=1), X, X**2 @ w, X.T**2 @ u
    for ours, theirs in zip(products(matrix, w, u), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


@pytest.mark.parametrize("classes", [(), (3,)])
def test_products_equal_the_dense_ones(classes):
    X = uneven()[0]
    assert laid_out(X).tail is not None
    assert_behaves_as(laid_out(X), X, classes)


@pytest.mark.parametrize("n, d", [(3000, 7), (14_000, 80)])
def test_matrices_large_enough_for_the_fast_routes_give_the_same_products(n, d):
    X = np.random.default_rng(0).normal(size=(n, d))
    assert X.size >= LARGE
    assert_behaves_as(laid_out(X), X)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("n, d", [(3000, 7), (500, 48), (64, 320)])
def test_the_fast_routes_take_classes_too(n, d):
    X = np.random.default_rng(0).normal(size=(n, d))
    assert X.size >= LARGE
    assert_behaves_as(laid_out(X), X, classes=(3,))


def test_a_matrix_of_zeros_is_fine():
    assert_behaves_as(laid_out(np.zeros((3, 2))), np.zeros((3, 2)))


take = jax.jit(sparse.Sparse.take)


@given(st.lists(st.sampled_from([0, 1, 7, 8, 58, 59]), min_size=5, max_size=5))
def test_any_batch_of_long_short_empty_and_repeated_rows(rows):
    X = uneven()[0]
    assert_behaves_as(take(laid_out(X), np.array(rows)), X[rows])


@given(st.lists(st.sampled_from([0, 1, 2, 3, 9, 64, 65, 700]), min_size=1, max_size=60))
def test_the_layout_loses_nothing(lengths):
    X = np.random.default_rng(0).normal(size=(len(lengths), 700))
    X *= np.arange(700)[::-1] < np.array(lengths)[:, None]
    np.testing.assert_array_equal(packing.to_scipy(laid_out(X)).toarray(), X)


@pytest.mark.parametrize("depth", [1, 3, 65])
def test_two_threads_lay_out_columns_that_each_overflow_a_piece(depth):
    rng, d = np.random.default_rng(0), 2**18 // depth + 1
    rows = 9 * np.arange(depth) + rng.geometric(0.3, (d, depth)) % 9
    places = rows.ravel(), np.arange(d).repeat(depth)
    X = scipy.sparse.csr_array((rng.normal(size=rows.size), places))
    matrix, u = packing.from_scipy(X, np.float64), rng.normal(size=X.shape[0])
    assert (packing.to_scipy(matrix) != X).nnz == 0
    np.testing.assert_allclose(jax.jit(sparse.Sparse.rmatvec)(matrix, u), X.T @ u, atol=1e-12)


def test_draws_of_one_small_kind_mostly_share_their_shapes():
    kinds = [(1000, 3000, 0.004), (400, 500, 0.04), (3000, 200, 0.03), (200, 2000, 0.005)]
    draws = (scipy.sparse.random(*kind, random_state=seed) for kind in kinds for seed in range(6))
    assert len({str(jax.tree.map(np.shape, laid_out(X))) for X in draws}) <= 1.5 * len(kinds)


def test_spare_pieces_belong_to_no_column_in_use():
    X = uneven()[0][:, ::-1]
    owners, _, values = map(np.asarray, laid_out(X).transpose)
    spare = ~values.any(axis=1)
    assert spare.any() and not X[:, owners[spare]].any()


def test_memory_follows_the_nonzeros_when_one_row_is_huge():
    n, d = 20_000, 100_000
    places = np.arange(5 * n) // 5, np.random.default_rng(0).integers(0, d, 5 * n)
    short = scipy.sparse.csr_array((np.ones(5 * n), places), shape=(n, d))
    X = scipy.sparse.vstack([short, np.ones((1, d))])
    problem = vrjax.glm(X, np.ones(n + 1))
    stored = sum(leaf.nbytes for leaf in jax.tree.leaves(problem.X))
    assert stored < 3 * 12 * X.nnz
    batch = jax.jit(lambda p, w, rows: p.gradient(w, rows))
    program = batch.lower(problem, np.zeros(d), np.arange(256)).compile()
    assert program.memory_analysis().temp_size_in_bytes < stored


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dasvrda", "saga"])
def test_a_sparse_run_equals_the_dense_one(method):
    X, y = uneven()
    options = {"l1": 1e-3, "l2": 0.02, "fit_intercept": True, "sample_weight": np.arange(60) % 3}
    ours, theirs = (
        vrjax.solve(vrjax.glm(form, y, "logistic", **options), method, batch_size=4, tol=1e-8)
        for form in (scipy.sparse.csr_array(X), X)
    )
    assert ours.converged and ours.passes == theirs.passes
    chex.assert_trees_all_close(ours.params, theirs.params, atol=1e-10)
    assert not np.any(ours.params.coef[:10])
