"""A sparse design matrix whose memory and time follow its nonzeros.

XLA needs fixed shapes, and padding every row to the longest would cost n times that row. So each
row keeps its first `width` entries in an n × width block, the head, and a longer row goes on in
pieces of the same width, the tail. Padding is the value 0 in column 0.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from vrjax._tree import per_row
from vrjax.problems.dense import RowRule

T = TypeVar("T")

_UNROLLED_WIDTH = 24
"""Up to this width a row's sum is written out: XLA stores no products, and is twice as fast."""


class Tail(NamedTuple):
    """The pieces of the long rows: row i owns `counts[i]` of them from `starts[i]` on."""

    columns: Array
    values: Array
    starts: Array
    counts: Array
    rows: Array | None
    """The owner of each piece; None after `take`, when a piece may have none or several."""


class Block(NamedTuple):
    """Pieces of rows. `rows` is None for the head, whose piece i belongs to row i."""

    rows: Array | None
    columns: Array
    values: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sparse:
    """An n × d matrix, with the methods of `Dense`."""

    columns: Array
    values: Array
    tail: Tail | None
    num_columns: int = dataclasses.field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[-2], self.num_columns

    @property
    def size(self) -> int:
        """How many entries are stored, padding included."""
        return self.values.size + (0 if self.tail is None else self.tail.values.size)

    def fold(self, visit: Callable[[T, Block], T], carry: T) -> T:
        """Pass every stored entry to `visit`, block by block, in time that follows their number."""
        carry = visit(carry, Block(None, self.columns, self.values))
        tail = self.tail
        if tail is None:
            return carry
        if tail.rows is not None:
            return visit(carry, Block(tail.rows, tail.columns, tail.values))

        ends = jnp.cumsum(tail.counts, dtype=jnp.int32)
        chunk = max(4, self.shape[0] // 4)
        search = "compare_all" if self.shape[0] <= 256 else "scan"

        def visit_chunk(number: Array, carry: T) -> T:
            places = number * chunk + jnp.arange(chunk, dtype=jnp.int32)
            rows = jnp.searchsorted(ends, places, side="right", method=search)
            rows = jnp.minimum(rows, self.shape[0] - 1)
            pieces = (tail.starts + tail.counts - ends)[rows] + places
            columns, values = (a.at[pieces].get(mode="clip") for a in (tail.columns, tail.values))
            real = (places < ends[-1])[:, None]
            return visit(
                carry, Block(rows, jnp.where(real, columns, 0), jnp.where(real, values, 0))
            )

        return jax.lax.fori_loop(jnp.int32(0), -(-ends[-1] // chunk), visit_chunk, carry)

    def matvec(self, w: Array) -> Array:
        """`X @ w`."""

        def products(columns: Array, values: Array) -> Array:
            gathered = w.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
            return per_row(values.astype(w.dtype), gathered) * gathered

        return self._row_sums(products, jnp.zeros(self.shape[:1] + w.shape[1:], w.dtype))

    def rmatvec(self, u: Array) -> Array:
        """`X.T @ u`."""

        def visit(total: Array, block: Block) -> Array:
            factors = (u if block.rows is None else u[block.rows])[:, None]
            products = per_row(block.values.astype(u.dtype), factors) * factors
            place = total.at[block.columns]
            return place.add(products, mode="promise_in_bounds", wrap_negative_indices=False)

        return self.fold(visit, jnp.zeros(self.shape[1:] + u.shape[1:], u.dtype))

    def squares_matvec(self, w: Array) -> Array:
        """`X² @ w` for a vector, with each entry of X squared."""
        return self.map(lambda values: values.astype(w.dtype) ** 2).matvec(w)

    def squares_rmatvec(self, u: Array) -> Array:
        """`X².T @ u` for a vector."""
        return self.map(lambda values: values.astype(u.dtype) ** 2).rmatvec(u)

    def round_trip(self, w: Array, rule: RowRule, row_data: Any) -> tuple[Array, Any]:
        """Apply `rule` to `X @ w`; return `X.T @ coefficients` and the rule's other outputs."""
        coefficients, outputs = rule(self.matvec(w), row_data)
        return self.rmatvec(coefficients), outputs

    def take(self, indices: Array) -> "Sparse":
        """The given rows, which may repeat. The tail is shared, not copied."""

        def rows(array: Array) -> Array:
            return array.at[indices].get(mode="clip")

        tail = self.tail
        if tail is not None:
            tail = tail._replace(starts=rows(tail.starts), counts=rows(tail.counts), rows=None)
        return Sparse(rows(self.columns), rows(self.values), tail, self.num_columns)

    def map(self, function: Callable[[Array], Array]) -> "Sparse":
        """Apply to each entry a function that keeps zero at zero."""
        tail = self.tail and self.tail._replace(values=function(self.tail.values))
        return Sparse(self.columns, function(self.values), tail, self.num_columns)

    def row_squares(self, dtype: Any) -> Array:
        """The squared norm of each row."""
        zeros = jnp.zeros(self.shape[0], dtype)
        return self._row_sums(lambda _, values: values.astype(dtype) ** 2, zeros)

    def to_dense(self) -> Array:
        def visit(matrix: Array, block: Block) -> Array:
            rows = jnp.arange(self.shape[0], dtype=jnp.int32) if block.rows is None else block.rows
            return matrix.at[rows[:, None], block.columns].add(block.values)

        return self.fold(visit, jnp.zeros(self.shape, self.values.dtype))

    def entries(self) -> tuple[Array, Array, Array]:
        """The row, column and value of every stored entry, padding included. Not after `take`."""
        rows, columns, values = (
            jnp.arange(self.shape[0], dtype=jnp.int32),
            self.columns,
            self.values,
        )
        if self.tail is not None:
            assert self.tail.rows is not None
            rows = jnp.concatenate([rows, self.tail.rows])
            columns = jnp.concatenate([columns, self.tail.columns])
            values = jnp.concatenate([values, self.tail.values])
        return jnp.repeat(rows, values.shape[1]), columns.ravel(), values.ravel()

    def _row_sums(self, terms: Callable[[Array, Array], Array], zeros: Array) -> Array:
        def visit(total: Array, block: Block) -> Array:
            _, columns, values = block
            if values.size >= 1 << 14 and values.shape[1] <= _UNROLLED_WIDTH:
                places = range(values.shape[1])
                sums: Any = sum(terms(columns[:, k], values[:, k]) for k in places)
            else:
                sums = jnp.sum(terms(columns, values), axis=1)
            return total + sums if block.rows is None else total.at[block.rows].add(sums)

        return self.fold(visit, zeros)


def round_up(size: int) -> int:
    """The next number with three significant bits: near sizes then share a compiled program."""
    unit = 1 << max(int(size).bit_length() - 3, 0)
    return -(-int(size) // unit) * unit


def _best_width(lengths: np.ndarray) -> int:
    """The width that stores fewest entries, counting a piece's upkeep as four and a tail's."""
    sizes, counts = np.unique(lengths, return_counts=True)
    longest = round_up(max(sizes[-1], 1))

    def cost(width: int) -> float:
        pieces = counts @ np.maximum((sizes - 1) // width, 0)
        return (len(lengths) * width + pieces * (width + 4)) * (1.25 if pieces else 1) + (
            1024 if pieces else 0
        )

    widths = {round_up(int(w)) for w in np.geomspace(1, longest, 8 * longest.bit_length())}
    return min(sorted(widths | {longest}), key=cost)


def from_scipy(matrix: scipy.sparse.csr_array, dtype: Any) -> Sparse:
    """Lay out a CSR matrix that has no repeated entries."""
    n, d = matrix.shape
    lengths = np.diff(matrix.indptr)
    width = _best_width(lengths)
    counts = np.maximum((lengths - 1) // width, 0).astype(np.int32)
    starts = np.cumsum(counts, dtype=np.int32) - counts

    # Lay each row out in consecutive pieces, then part the first of them from the others.
    first = np.arange(n) + starts
    filled = np.full(n + counts.sum(), width, np.int32)
    filled[first + counts] = lengths - counts * width
    used = np.arange(width, dtype=np.int32) < filled[:, None]
    columns, values = np.zeros(used.shape, np.int32), np.zeros(used.shape, dtype)
    columns[used], values[used] = matrix.indices, matrix.data
    if not counts.any():
        return jax.device_put(Sparse(columns, values, None, d))  # type: ignore[arg-type]

    def padded(array: np.ndarray) -> Any:
        extra = round_up(len(array)) - len(array)
        return np.concatenate([array, np.zeros((extra, *array.shape[1:]), array.dtype)])

    rest = np.delete(np.arange(len(used)), first)
    rows = np.repeat(np.arange(n, dtype=np.int32), counts)
    tail: Any = (padded(columns[rest]), padded(values[rest]), starts, counts, padded(rows))
    return jax.device_put(Sparse(columns[first], values[first], Tail(*tail), d))


def to_scipy(matrix: Sparse) -> scipy.sparse.csr_array:
    """Copy a whole matrix back to the host."""
    rows, columns, values = np.arange(matrix.shape[0]), matrix.columns, matrix.values
    blocks: list[Any] = [(rows, columns, values)]
    if matrix.tail is not None:
        blocks.append((matrix.tail.rows, matrix.tail.columns, matrix.tail.values))
    owners, places, entries = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    used = entries != 0
    coordinates = np.broadcast_to(owners[:, None], used.shape)[used], places[used]
    return scipy.sparse.csr_array((entries[used], coordinates), shape=matrix.shape)
