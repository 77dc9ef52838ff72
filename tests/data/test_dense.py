"""Large matrices take other routes than small ones, and must give the same numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from vrjax.backend.products import LARGE, row_dots
from vrjax.data.dense import Dense


@pytest.mark.parametrize("n", [4200, 4201], ids=["in blocks", "a prime number of rows"])
def test_products_with_a_large_matrix_equal_numpys(n):
    rng = np.random.default_rng(0)
    X, w, u = rng.normal(size=(n, 1000)), rng.normal(size=1000), rng.normal(size=n)

    @jax.jit
    def products(X, w, u):
        return X.rmatvec(u), X.squares_matvec(w), X.squares_rmatvec(u), X.row_squares(w.dtype)

    expected = u @ X, X**2 @ w, u @ X**2, np.sum(X**2, axis=1)
    for ours, theirs in zip(products(Dense(X), w, u), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_large_row_dots_can_be_differentiated():
    a, b = np.random.default_rng(0).normal(size=(2, LARGE // 8, 8))
    slopes = jax.jit(jax.grad(lambda a, b: jnp.sum(row_dots(a, b)), (0, 1)))(a, b)
    np.testing.assert_allclose(slopes, (b, a))
