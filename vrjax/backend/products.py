"""Dense products, each in its plain form and in the form that a CPU runs faster."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import stored
from vrjax._types import Tree
from vrjax.backend.devices import by_platform, fuses_sums
from vrjax.backend.releases import ASKING_FOR_PRECISION_IS_SLOW

LARGE = 1 << 14
"""Arrays of this many entries repay some care over how XLA compiles for them."""

SHORT_PASS = 1 << 20
"""A core reads this many entries in about a millisecond. Fewer do not repay a second thread."""

_CACHED = 1 << 15
"""How many entries stay in a core's cache."""

_GROUP = 16
"""A CPU unrolls a sum over this many rows, and then takes the columns as vectors."""


def exact_dot(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """`a @ b` at full precision."""
    return exactly(lambda precision: jnp.matmul(a, b, precision=precision))


def exactly(product: Callable[[str], Tree]) -> Tree:
    """`product(precision)`, in full, which TPUs and recent GPUs give only when asked.

    A CPU gives it unasked, and to ask can make a product with a vector ten times as slow.
    """
    if not ASKING_FOR_PRECISION_IS_SLOW:
        return product("highest")
    return by_platform(cpu=lambda: product("default"), other=lambda: product("highest"))


def where_large(large: bool, cpu: Callable[[], Array], plain: Callable[[], Array]) -> Array:
    """The plain form, but for large arrays on a CPU."""
    return by_platform(cpu=cpu, other=plain) if large else plain()


@jax.jit
def row_dots(a: Array, b: Array) -> Array:
    """`sum(a * b, axis=1)`, for two matrices."""
    stores = a.size >= LARGE and not fuses_sums()
    return where_large(stores, lambda: fused_dots(a, b), lambda: jnp.sum(a * b, axis=1))


@jax.custom_jvp
def fused_dots(a: Array, b: Array) -> Array:
    """As one reduction, on one thread. By default a CPU would store all the products first."""

    def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return left[0] * left[1] + right[0] * right[1], jnp.ones((), a.dtype)

    total, factor = jax.lax.reduce((a, b), tuple(np.arange(2, dtype=a.dtype)), add, (1,))
    return total * factor


fused_dots.defjvps(
    lambda change, _, a, b: jnp.sum(change * b, axis=1),
    lambda change, _, a, b: jnp.sum(a * change, axis=1),
)


def direct_dot(matrix: Array, w: Array) -> Array:
    """`matrix @ w`. Under `vmap`, a reshape has XLA put the lanes first, as later work wants."""
    product = exact_dot(matrix, w)
    return product.reshape(1, *product.shape).reshape(product.shape)


@jax.jit
def transposed_dot(matrix: Array, u: Array) -> Array:
    """`matrix.T @ u`."""
    if u.ndim > 1:  # XLA would fold the transposes into a product that is three times slower
        return stored(exact_dot(u.T, matrix)).T
    n, d = matrix.shape
    if n == 1:  # XLA makes a plain multiplication of it, and would work out `u` for each column
        u = stored(u)
    if fuses_sums() and n * d >= SHORT_PASS and n >= 2000:
        return _dot_in_groups(matrix, u, power=1)
    # On a CPU, a batch of blocks of some 500 rows is twice as fast. Their height must divide n,
    # since XLA would copy a slice of the matrix.
    heights = [rows for rows in range(100, 1500) if n % rows == 0]

    def in_blocks() -> Array:
        rows = min(heights, key=lambda rows: abs(rows - 550))
        blocks = u.reshape(-1, rows), matrix.reshape(-1, rows, d)
        return jnp.sum(jnp.einsum("bn,bnd->bd", *blocks, precision="default"), axis=0)

    large = n * d >= 1 << 22 and n >= 4000 and bool(heights)
    return where_large(large, in_blocks, lambda: exact_dot(u, matrix))


@jax.jit
def transposed_squares_dot(matrix: Array, u: Array) -> Array:
    """`(matrix²).T @ u` for a vector. On a CPU it goes up to ten times faster a block at a time."""
    n, d = matrix.shape
    if fuses_sums() and matrix.size >= LARGE and n >= 2 * _GROUP:
        return _dot_in_groups(matrix, u, power=2)
    height = max(_CACHED // d, 1)

    def add_block(number: Array, total: Array) -> Array:
        first = jnp.minimum(number * height, n - height)
        rows, shares = (jax.lax.dynamic_slice_in_dim(a, first, height) for a in (matrix, u))
        shares = jnp.where(first + jnp.arange(height) >= number * height, shares, 0)
        return total + exact_dot(shares, rows**2)

    return where_large(
        matrix.size >= 8 * _CACHED,
        lambda: jax.lax.fori_loop(0, -(-n // height), add_block, jnp.zeros(d, u.dtype)),
        lambda: jnp.sum(u[:, None] * matrix * matrix, axis=0),
    )


def _dot_in_groups(matrix: Array, u: Array, power: int) -> Array:
    """`(matrix**power).T @ u`, of which threads can share all but a last, short product."""
    whole = len(u) - len(u) % (2 * _GROUP)  # see `shares_evenly`
    terms = u[:whole, None] * matrix[:whole] ** power
    sums = stored(jnp.sum(terms.reshape(-1, _GROUP, matrix.shape[1]), axis=1))
    total = exact_dot(jnp.ones(len(sums), sums.dtype), sums)
    return total if whole == len(u) else total + exact_dot(u[whole:], matrix[whole:] ** power)


def gram_matrix(strips: Sequence[Array]) -> Array:
    """`A.T @ A`, for a matrix A that comes in strips of columns."""

    def by_strips() -> Array:
        """XLA would not notice that half of the product is a mirror image."""
        places = range(len(strips))
        upper = {(i, j): exact_dot(strips[i].T, strips[j]) for i in places for j in places[i:]}
        return jnp.block(
            [[upper[i, j] if i <= j else upper[j, i].T for j in places] for i in places]
        )

    def by_tiles() -> Array:
        """A TPU's compiler unrolls a tall product, which takes it six times as long."""
        tiles = in_blocks_of(jnp.hstack(strips), min(len(strips[0]), 512))
        zeros = jnp.zeros(tiles.shape[2:] * 2, tiles.dtype)
        return jax.lax.scan(lambda total, t: (total + exact_dot(t.T, t), None), zeros, tiles)[0]

    return by_platform(cpu=by_strips, other=by_tiles)


def in_blocks_of(array: Array, height: int) -> Array:
    """Cut the first axis into blocks, filling the last with zeros."""
    padded = jnp.pad(array, [(0, -len(array) % height)] + [(0, 0)] * (array.ndim - 1))
    return padded.reshape(-1, height, *array.shape[1:])
