"""A dense design matrix."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array
from jax.typing import DTypeLike

from vrjax._tree import entries
from vrjax.backend.products import direct_dot, row_dots, transposed_dot, transposed_squares_dot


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
        return direct_dot(self.values.astype(w.dtype), w)

    def rmatvec(self, u: Array) -> Array:
        """`X.T @ u`."""
        return transposed_dot(self.values.astype(u.dtype), u)

    def squares_matvec(self, w: Array) -> Array:
        """`X² @ w` for a vector, with each entry of X squared."""
        values = self.values.astype(w.dtype)
        return row_dots(w * values, values)

    def squares_rmatvec(self, u: Array) -> Array:
        """`X².T @ u` for a vector."""
        return transposed_squares_dot(self.values.astype(u.dtype), u)

    def take(self, indices: Array) -> "Dense":
        """The given rows, which may repeat."""
        return Dense(entries(self.values, indices))

    def map(self, function: Callable[[Array], Array]) -> "Dense":
        """Apply to each entry a function that keeps zero at zero."""
        return Dense(function(self.values))

    def row_squares(self, dtype: DTypeLike) -> Array:
        """The squared norm of each row."""
        values = self.values.astype(dtype)
        return row_dots(values, values)

    def to_dense(self) -> Array:
        return self.values
