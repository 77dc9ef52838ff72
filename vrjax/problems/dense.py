"""A dense design matrix."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

LARGE = 1 << 14
"""Arrays of this many entries repay some care over how XLA compiles for them."""

SHORT_PASS = 1 << 20
"""A core reads this many entries in about a millisecond. Fewer do not repay a second thread."""

_CACHED = 1 << 16
"""How many entries stay in a core's cache."""


def exact_dot(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which TPUs and recent GPUs give only when asked."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


@jax.custom_jvp
def row_dots(a: Array, b: Array) -> Array:
    """`sum(a * b, axis=1)`, for two matrices. On a CPU that would store all the products first."""
    if a.size < LARGE or jax.default_backend() != "cpu":
        return jnp.sum(a * b, axis=1)

    def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return left[0] * left[1] + right[0] * right[1], jnp.ones((), a.dtype)

    total, factor = jax.lax.reduce((a, b), tuple(np.arange(2, dtype=a.dtype)), add, (1,))
    return total * factor


row_dots.defjvps(
    lambda change, _, a, b: jnp.sum(change * b, axis=1),
    lambda change, _, a, b: jnp.sum(a * change, axis=1),
)


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """A host array that `jax.device_put` can adopt on a CPU without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(shape)


def _block_rows(n: int, d: int) -> int | None:
    """On a CPU, `u @ X` for a large X is twice as fast as a batch of blocks of some 500 rows.

    The size must divide n, since XLA would copy a slice of X.
    """
    if n * d < 1 << 22 or n < 4000 or jax.default_backend() != "cpu":
        return None
    sizes = [rows for rows in range(100, 1500) if n % rows == 0]
    return min(sizes, key=lambda rows: abs(rows - 550), default=None)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dense:
    """An n × d matrix. `Sparse` has the same methods.

    Vectors may have a trailing axis of classes. Products take the vector's dtype, so bfloat16
    entries accumulate in float32.
    """

    values: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    @property
    def size(self) -> int:
        """How many entries are stored."""
        return self.shape[0] * self.shape[1]

    def matvec(self, w: Array) -> Array:
        """`X @ w`."""
        return exact_dot(self.values.astype(w.dtype), w)

    def rmatvec(self, u: Array) -> Array:
        """`X.T @ u`."""
        values, rows = self.values.astype(u.dtype), _block_rows(*self.shape)
        if u.ndim > 1:  # XLA would fold the transposes into a product that is three times slower
            return jax.lax.optimization_barrier(exact_dot(u.T, values)).T
        if rows is None:
            return exact_dot(u, values)
        blocks = u.reshape(-1, rows), values.reshape(-1, rows, self.shape[1])
        return jnp.sum(jnp.einsum("bn,bnd->bd", *blocks, precision="highest"), axis=0)

    def squares_matvec(self, w: Array) -> Array:
        """`X² @ w` for a vector, with each entry of X squared."""
        values = self.values.astype(w.dtype)
        return row_dots(w * values, values)

    def squares_rmatvec(self, u: Array) -> Array:
        """`X².T @ u` for a vector."""
        (n, d), values = self.shape, self.values.astype(u.dtype)
        if d < 512 or self.size < 4 * _CACHED or jax.default_backend() != "cpu":
            return jnp.sum(u[:, None] * values * values, axis=0)
        # On a CPU that is ten times slower for long rows than a block of them at a time.
        height = max(_CACHED // d, 1)

        def add_block(number: Array, total: Array) -> Array:
            first = jnp.minimum(number * height, n - height)
            rows, shares = (jax.lax.dynamic_slice_in_dim(a, first, height) for a in (values, u))
            shares = jnp.where(first + jnp.arange(height) >= number * height, shares, 0)
            return total + exact_dot(shares, rows**2)

        return jax.lax.fori_loop(0, -(-n // height), add_block, jnp.zeros(d, u.dtype))

    def take(self, indices: Array) -> "Dense":
        """The given rows, which may repeat."""
        return Dense(self.values.at[indices].get(mode="clip"))

    def map(self, function: Callable[[Array], Array]) -> "Dense":
        """Apply to each entry a function that keeps zero at zero."""
        return Dense(function(self.values))

    def row_squares(self, dtype: Any) -> Array:
        """The squared norm of each row."""
        values = self.values.astype(dtype)
        return row_dots(values, values)

    def to_dense(self) -> Array:
        return self.values
