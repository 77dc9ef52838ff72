import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn.linear_model

import vrjax
from vrjax.methods.newton.descent import Layout
from vrjax.methods.newton.working_set import working_set

N, D = 60, 1024
X = scipy.sparse.random_array((N, D), density=0.05, rng=0).tocsr()
y = X[:, :40] @ np.ones(40) + np.random.default_rng(0).normal(size=N) / 3 + 3


@jax.jit
def narrowed(problem, x, w, u):
    found = working_set(problem, x, 0 * x, Layout(problem).corners())
    kept, columns = found.gather()
    return found.fits, kept, columns.matvec(w), columns.rmatvec(u), columns.squares_rmatvec(u)


@pytest.mark.parametrize("classes", [(), (3,)])
def test_a_sparse_set_multiplies_as_the_columns_in_use_do(classes):
    rng, A = np.random.default_rng(0), X.toarray()
    problem = vrjax.glm(X, np.arange(N) % 3, "multinomial" if classes else "squared", l1=0.1)
    used, x = np.sort(rng.choice(D, 50, replace=False)), np.zeros((D, *classes))
    x.reshape(D, -1)[used, -1] = 1
    w, u = rng.normal(size=(D // 8, *classes)), rng.normal(size=(N, *classes))
    fits, kept, margins, gradient, squares = narrowed(problem, x, w, u)
    assert fits and len(set(kept.tolist())) == D // 8
    np.testing.assert_array_equal(kept[:50], used)
    np.testing.assert_allclose(margins, A[:, kept] @ w, atol=1e-12)
    np.testing.assert_allclose(gradient[:50], A[:, used].T @ u, atol=1e-12)
    np.testing.assert_allclose(squares[:50], A[:, used].T ** 2 @ u, atol=1e-12)
    assert not gradient[50:].any()


def test_too_many_columns_or_too_long_ones_do_not_fit():
    w, u, first = np.zeros(D // 8), np.zeros(N), lambda count: 1.0 * (np.arange(D) < count)
    assert narrowed(vrjax.glm(X, y, l1=0.1), first(128), w, u)[0]
    assert not narrowed(vrjax.glm(X, y, l1=0.1), first(129), w, u)[0]
    long = scipy.sparse.hstack([np.ones((N, 100)), X[:, 100:]])
    assert not narrowed(vrjax.glm(long, y, l1=0.1), first(100), w, u)[0]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("fraction", [0.3, 0.01], ids=["strong l1", "weak l1"])
def test_newton_cg_solves_a_sparse_lasso_and_counts_parts_of_passes(fraction):
    l1 = fraction * np.abs(X.T @ (y - y.mean())).max() / N
    result = vrjax.solve(vrjax.glm(X, y, l1=l1, fit_intercept=True), "newton_cg", tol=1e-9)
    theirs = sklearn.linear_model.LassoLars(l1).fit(X.toarray(), y)
    np.testing.assert_allclose(result.params.coef, theirs.coef_, atol=1e-5)
    assert np.any(result.trace.passes % 1)


@pytest.mark.slow
def test_a_set_that_correlated_columns_crowd_is_thinned_before_all_columns_are_read():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 5)) @ rng.normal(size=(5, 4000)) + rng.normal(size=(200, 4000)) * 0.4
    b = A[:, :30] @ rng.normal(size=30)
    b = 2 * b / b.std() + rng.normal(size=200)
    l1 = 0.005 * np.abs(A.T @ b).max() / 200
    result = vrjax.solve(vrjax.glm(A, b, l1=l1), "newton_cg")
    peer = sklearn.linear_model.Lasso(l1, fit_intercept=False, tol=1e-10, max_iter=10**5).fit(A, b)
    np.testing.assert_allclose(result.params, peer.coef_, atol=1e-4)
    assert np.diff(result.trace.passes).max() < 10  # a hundred products with a sixteenth of X
