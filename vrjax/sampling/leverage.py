"""Ridge leverage scores, `c_i·(CᵀC + ridge I)⁺ c_i` for each row c_i of a matrix C."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg
from jax import Array

from vrjax import _types
from vrjax._checks import check_choice, check_real
from vrjax._tree import ratio
from vrjax._types import DType, Key, Scalar
from vrjax.backend.products import exact_dot
from vrjax.backend.strictness import lenient
from vrjax.data.inputs import Design, as_design
from vrjax.data.sparse import Block, Sparse
from vrjax.sampling import draws

__all__ = ["leverage_scores"]

METHODS = ("auto", "exact", "sketch")

_PROBES = 128
"""The random directions along which a row's length is measured: to about 12%, one deviation."""
_HASHES = 4
"""The rows of the sketch that each row is added to. With one, two lone rows could merge."""
_WIDEST = 2048
"""The largest side of a matrix that is factored unasked."""
_BLOCK = 2048
"""The least number of rows that are made dense at a time."""


class Matrix(NamedTuple):
    """`diag(scale) @ [X, extra]`, without a copy of X."""

    X: Design
    extra: Array
    scale: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[0], self.X.shape[1] + self.extra.shape[1]

    def block(self, number: Array, size: int) -> "Matrix":
        """The rows from `number * size` on. Those past the last are zero."""
        rows = number * size + jnp.arange(size, dtype=jnp.int32)
        scale = self.scale.at[rows].get(mode="fill", fill_value=0)
        return Matrix(self.X.take(rows), self.extra.at[rows].get(mode="clip"), scale)

    def to_dense(self) -> Array:
        return self.scale[:, None] * jnp.hstack([self.X.to_dense(), self.extra])

    def matvec(self, w: Array) -> Array:
        d = self.X.shape[1]
        return self.scale[:, None] * (self.X.matvec(w[:d]) + exact_dot(self.extra, w[d:]))

    def rmatvec(self, u: Array) -> Array:
        u = self.scale[:, None] * u
        return jnp.vstack([self.X.rmatvec(u), exact_dot(self.extra.T, u)])


@lenient
def leverage_scores(
    X: _types.Matrix, ridge: Scalar = 0.0, *, method: str = "auto", key: Key = None
) -> Array:
    """The ridge leverage score `x_i·(XᵀX + ridge I)⁺ x_i` of each row.

    Each lies between 0 and 1, and with no ridge they sum to the rank of X, which may be deficient.

    Args:
        X: An n × d matrix, dense or sparse, as for `vrjax.glm`.
        ridge: Added to the diagonal of `XᵀX`.
        method: "exact" takes time `n d min(n, d)`. "sketch" takes time and memory linear in n, and
            gives each score to within a factor of about 2. "auto" sketches only large matrices.
        key: Seeds the sketch.

    Example:
        >>> import numpy as np, vrjax
        >>> X = np.array([[1.0, 0.0], [1.0, 0.0], [0.0, 3.0]])
        >>> vrjax.sampling.leverage_scores(X).round(3).tolist()
        [0.5, 0.5, 1.0]
    """
    check_real("ridge", ridge)
    check_choice("method", method, METHODS)
    design, column_squares = as_design(X)
    return design_scores(
        design, jnp.asarray(ridge, column_squares.dtype), draws.key_data(key), method
    )


@functools.partial(jax.jit, static_argnames="method")
def design_scores(X: Design, ridge: Array, key: Array, method: str) -> Array:
    """The compiled part of `leverage_scores`."""
    ones = jnp.ones(X.shape[0], ridge.dtype)
    return scores(Matrix(X, ones[:, None][:, :0], ones), ridge, draws.seed(key), method)


def scores(C: Matrix, ridge: Scalar, seed: draws.Seed, method: str = "auto") -> Array:
    """The leverage scores of a matrix that has been checked."""
    (n, d), ridge = C.shape, jnp.asarray(ridge, C.scale.dtype)
    if method == "auto":
        small = n * d * min(n, d) <= 2**33 or (min(n, d) <= _WIDEST and n <= 16 * d)
        method = "exact" if small else "sketch"
    if method == "sketch":
        found = _sketched(C, ridge, seed) if d <= _WIDEST else _by_regression(C, ridge, seed)
    else:
        found = _row_squares(C, _whitener(_triangle(C, ridge), n)) if n >= d else _wide(C, ridge)
    return jnp.minimum(found, 1)


def _blocks(n: int, size: int) -> tuple[int, int]:
    """How many blocks of at most about that size hold n rows, and their size."""
    count = -(-n // size)
    return count, -(-n // count)


def _triangle(C: Matrix, ridge: Array) -> Array:
    """An R with `RᵀR = CᵀC + ridge I`, by QR factorisations that take in one block at a time."""
    n, d = C.shape
    count, size = _blocks(n, max(_BLOCK, 4 * d))

    def absorb(number: Array, R: Array) -> Array:
        return jnp.linalg.qr(jnp.vstack([R, C.block(number, size).to_dense()]), mode="r")

    return jax.lax.fori_loop(
        jnp.int32(0), count, absorb, jnp.sqrt(ridge) * jnp.eye(d, dtype=ridge.dtype)
    )


def _above_noise(values: Array, shape: tuple[int, int]) -> Array:
    """Mark the singular values that are more than rounding."""
    noise = jnp.finfo(values.dtype).eps * max(min(shape), max(shape) ** 0.5, 16)
    return values > noise * jnp.max(values)


def _whitener(R: Array, n: int) -> Array:
    """A W with `W Wᵀ` a generalised inverse of `RᵀR`. The rank ignores the columns' scales."""
    units = ratio(1, jnp.linalg.norm(R, axis=0))
    _, values, rotation = jnp.linalg.svd(R * units, full_matrices=False)
    inverses = jnp.where(_above_noise(values, (n, R.shape[1])), ratio(1, values), 0)
    return units[:, None] * rotation.T * inverses


def _row_squares(C: Matrix, W: Array) -> Array:
    """The squared length of each row of `C @ W`."""
    count, size = _blocks(C.shape[0], _BLOCK)

    def of_block(number: Array) -> Array:
        return jnp.sum(C.block(number, size).matvec(W) ** 2, axis=1)

    return jax.lax.map(of_block, jnp.arange(count, dtype=jnp.int32)).ravel()[: C.shape[0]]


def _wide(C: Matrix, ridge: Array) -> Array:
    """With fewer rows than columns, the scores come from the left singular vectors."""
    n, d = C.shape
    if isinstance(C.X, Sparse) and n * d > 2**25:
        count, size = _blocks(n, max(2**22 // d, 1))
        parts = jax.lax.map(
            lambda number: C.matvec(C.block(number, size).to_dense().T).T,
            jnp.arange(count, dtype=jnp.int32),
        )
        squares, vectors = jnp.linalg.eigh(parts.reshape(-1, n)[:n])
        kept = _above_noise(squares, (n, n))
    else:
        dense = C.to_dense()
        units = jnp.where(ridge > 0, 1, ratio(1, jnp.linalg.norm(dense, axis=0)))
        vectors, values, _ = jnp.linalg.svd(dense * units, full_matrices=False)
        squares, kept = values**2, _above_noise(values, (n, d))
    return exact_dot(vectors**2, jnp.where(kept, ratio(squares, squares + ridge), 0))


def _signs(seed: draws.Seed, shape: tuple[int, ...], dtype: DType) -> Array:
    return (2 * draws.integers(seed, 2, shape) - 1).astype(dtype)


def _sketched(C: Matrix, ridge: Array, seed: draws.Seed) -> Array:
    """Whiten by a sparse embedding of C, and measure the rows along a few random directions.

    See Drineas, Magdon-Ismail, Mahoney and Woodruff, "Fast Approximation of Matrix Coherence and
    Statistical Leverage", and Nelson and Nguyen, "OSNAP".
    """
    (n, d), dtype = C.shape, ridge.dtype
    buckets, (count, size) = max(2 * d, 256), _blocks(n, _BLOCK)

    def add_block(number: Array, sketch: Array) -> Array:
        turn, block = number % _HASHES, C.block(number // _HASHES, size)
        places = turn * buckets + draws.integers(draws.fold(seed, 2 * number), buckets, (size,))
        signs = _signs(draws.fold(seed, 2 * number + 1), (size,), dtype) / _HASHES**0.5
        return _scatter(sketch, block._replace(scale=block.scale * signs), places)

    sketch = jnp.zeros((_HASHES * buckets, d), dtype)
    sketch = jax.lax.fori_loop(jnp.int32(0), count * _HASHES, add_block, sketch)
    R = jnp.linalg.qr(jnp.vstack([sketch, jnp.sqrt(ridge) * jnp.eye(d, dtype=dtype)]), mode="r")
    W = _whitener(R, n)
    if d > _PROBES:
        W = exact_dot(W, _signs(draws.fold(seed, -1), (d, _PROBES), dtype)) / _PROBES**0.5
    found = _row_squares(C, W)
    # Inverting a sketch of m rows makes scores that sum to r too large by 1 / (1 - r / m).
    return found / (1 + jnp.sum(found) / len(sketch))


def _scatter(sketch: Array, block: Matrix, places: Array) -> Array:
    """Add each row of a block to the sketch's row at its place."""
    if not isinstance(block.X, Sparse):
        return sketch.at[places].add(block.to_dense())

    def visit(total: Array, part: Block) -> Array:
        rows = part.owners
        return total.at[places[rows, None], part.columns].add(block.scale[rows, None] * part.values)

    sketch = sketch.at[places, block.X.shape[1] :].add(block.scale[:, None] * block.extra)
    return block.X.fold(visit, sketch)


def _by_regression(C: Matrix, ridge: Array, seed: draws.Seed) -> Array:
    """For a matrix too wide to factor: regress random signs on `[C; √ridge I]`.

    The square of row i's fitted value has its score as its mean. See Spielman and Srivastava,
    "Graph Sparsification by Effective Resistances".
    """
    (n, d), dtype, group = C.shape, ridge.dtype, 8
    squared = Matrix(C.X.map(jnp.square), C.extra**2, C.scale**2)
    inverse_diagonal = ratio(1, squared.rmatvec(jnp.ones((n, 1), dtype)) + ridge)

    def add_group(number: Array, total: Array) -> Array:
        signs = _signs(draws.fold(seed, number), (n + d, group), dtype)
        fit, _ = jax.scipy.sparse.linalg.cg(
            lambda w: C.rmatvec(C.matvec(w)) + ridge * w,
            C.rmatvec(signs[:n]) + jnp.sqrt(ridge) * signs[n:],
            tol=1e-4,
            maxiter=500,
            M=lambda w: inverse_diagonal * w,
        )
        return total + jnp.sum(C.matvec(fit) ** 2, axis=1) / _PROBES

    return jax.lax.fori_loop(jnp.int32(0), _PROBES // group, add_group, jnp.zeros(n, dtype))
