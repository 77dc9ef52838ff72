"""A dense design matrix."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

RowRule = Callable[[Array, Any], tuple[Array, Any]]
"""`(products, row_data) -> (coefficients, row_outputs)`, for any block of rows."""


def exact_dot(a: Array, b: Array) -> Array:
    """`a @ b` at full precision, which TPUs and recent GPUs give only when asked."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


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
        return exact_dot(u.T, self.values.astype(u.dtype)).T

    def round_trip(self, w: Array, rule: RowRule, row_data: Any) -> tuple[Array, Any]:
        """Apply `rule` to `X @ w`; return `X.T @ coefficients` and the rule's other outputs."""
        coefficients, outputs = rule(self.matvec(w), row_data)
        return self.rmatvec(coefficients), outputs

    def take(self, indices: Array) -> "Dense":
        """The given rows, which may repeat."""
        return Dense(self.values.at[indices].get(mode="clip"))

    def map(self, function: Callable[[Array], Array]) -> "Dense":
        """Apply to each entry a function that keeps zero at zero."""
        return Dense(function(self.values))

    def row_squares(self, dtype: Any) -> Array:
        """The squared norm of each row."""
        return jnp.sum(self.values.astype(dtype) ** 2, axis=1)

    def to_dense(self) -> Array:
        return self.values
