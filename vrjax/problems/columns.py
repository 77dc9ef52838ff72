"""A GLM's data one column at a time, for methods that change one coordinate in a step.

Coordinate j below d is feature j. An intercept is coordinate d, whose column holds ones.
"""

import dataclasses
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import any_lane, entries, per_row
from vrjax._types import DType, Params, Scalar
from vrjax.backend.products import exact_dot
from vrjax.data.dense import Dense
from vrjax.penalties.penalty import LinearModel, LinearParams, coefficients
from vrjax.problems.glm import GLM

RowValues = Callable[[Array | slice], Array]
"""`rows -> values`: some quantity on the rows that an index array or a slice picks."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseColumns:
    """The transpose of X, so that a column lies in one stretch of memory."""

    values: Array

    def dot(self, j: Array, on_rows: RowValues, zero: Array) -> Array:
        """Column j's product with a quantity that has one entry, shaped like `zero`, a row."""
        return exact_dot(self._column(j, zero.dtype), on_rows(slice(None)))

    def add(self, j: Array, amount: Array, margins: Array) -> Array:
        """`margins + amount * column j`."""
        return margins + per_row(self._column(j, margins.dtype), margins) * amount

    def _column(self, j: Array, dtype: DType) -> Array:
        return jax.lax.dynamic_index_in_dim(self.values, j, keepdims=False).astype(dtype)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseColumns:
    """Column j is the entries from `starts[j]` up to `starts[j + 1]`, read `width` at a time."""

    rows: Array
    values: Array
    starts: Array
    width: int = dataclasses.field(metadata={"static": True})

    def dot(self, j: Array, on_rows: RowValues, zero: Array) -> Array:
        """Column j's product with a quantity that has one entry, shaped like `zero`, a row."""

        def visit(total: Array, rows: Array, values: Array) -> Array:
            others = on_rows(rows)
            values = per_row(values.astype(zero.dtype), others)
            return total + jnp.sum(jnp.where(values == 0, 0, values * others), axis=0)

        return self._fold(j, visit, zero, True)

    def add(self, j: Array, amount: Array, margins: Array) -> Array:
        """`margins + amount * column j`."""

        def visit(margins: Array, rows: Array, values: Array) -> Array:
            change = per_row(values.astype(margins.dtype), margins) * amount
            return margins.at[rows].add(change, mode="promise_in_bounds")

        return self._fold(j, visit, margins, jnp.any(amount != 0))

    def _fold(
        self, j: Array, visit: Callable[..., Array], carry: Array, wanted: bool | Array
    ) -> Array:
        first, end = self.starts[j], self.starts[j + 1]
        end = jnp.where(wanted, end, first)

        def chunk(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            at, carry = loop
            rows, values = (
                jax.lax.dynamic_slice_in_dim(a, at, self.width) for a in (self.rows, self.values)
            )
            inside = at + jnp.arange(self.width, dtype=jnp.int32) < end
            return at + self.width, visit(carry, rows, jnp.where(inside, values, 0))

        return jax.lax.while_loop(lambda loop: any_lane(loop[0] < end), chunk, (first, carry))[1]


Columns = DenseColumns | SparseColumns


def num_coordinates(problem: GLM) -> int:
    """The features, and the intercept if there is one."""
    return problem.num_features + problem.fit_intercept


def by_column(problem: GLM) -> Columns:
    """Copy the data into column order. This works under `jit`."""
    (n, d), count = problem.X.shape, num_coordinates(problem)
    if isinstance(problem.X, Dense):
        values = problem.X.to_dense().T
        return DenseColumns(jnp.concatenate([values, jnp.ones((count - d, n), values.dtype)]))

    rows, columns, values = problem.X.entries()
    if problem.fit_intercept:
        rows = jnp.concatenate([rows, jnp.arange(n, dtype=rows.dtype)])
        columns = jnp.concatenate([columns, jnp.full(n, d, columns.dtype)])
        values = jnp.concatenate([values, jnp.ones(n, values.dtype)])
    columns = jnp.where(values == 0, count, columns.astype(jnp.int32))  # padding goes last
    columns, rows, values = jax.lax.sort((columns, rows.astype(jnp.int32), values), num_keys=1)
    starts = jnp.searchsorted(columns, jnp.arange(count + 1, dtype=jnp.int32)).astype(jnp.int32)
    width = min(max(1 << (len(values) // count).bit_length(), 16), 256)
    return SparseColumns(jnp.pad(rows, (0, width)), jnp.pad(values, (0, width)), starts, width)


def partial_derivative(problem: GLM, columns: Columns, j: Array, margins: Array) -> Array:
    """The loss term's derivative in coordinate j, from the margins on that column's rows."""

    def slopes(rows: Array | slice) -> Array:
        y, weights, own = entries((problem.y, problem.weights, margins), rows)
        values = problem.loss.slope(y, own)
        weights = per_row(weights, values)
        return jnp.where(weights == 0, 0, weights * values)

    zero = jnp.zeros(margins.shape[1:], margins.dtype)
    return columns.dot(j, slopes, zero) / problem.num_examples


def weighted_squares(problem: GLM, factors: Scalar = 1) -> Array:
    """`mean_i factors_i x_ij²` for each feature, the mean being weighted."""
    return problem.X.squares_rmatvec(problem.weighted(jnp.ones_like(problem.weights) * factors))


def coordinate_smoothness(problem: GLM) -> Array:
    """L_j, the Lipschitz constant of the loss term's derivative along each coordinate."""
    bounds = problem.curvature_bounds()
    return stack(problem, problem.pack(weighted_squares(problem, bounds), problem.mean(bounds)))


def stack(problem: GLM, params: Params) -> Array:
    """Params, or anything of their form, as one array with a row for each coordinate."""
    if not problem.fit_intercept:
        return coefficients(params)
    coef, intercept = cast(LinearModel, params)
    return jnp.concatenate([coef, jnp.asarray(intercept)[None]])


def unstack(problem: GLM, array: Array) -> LinearParams:
    """Undo `stack`."""
    return problem.pack(array[: problem.num_features], array[-1])
