"""Problems larger than memory.

The rows stay in their source. A compiled program asks the host for a block at a time, and names
the block that it will want next, which is read while it computes. What is kept for each row is a
few numbers: its label, its weight and its norm.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._checks import check_finite
from vrjax._tree import entries
from vrjax._types import Examples, Matrix, NDArray, Rows, Tree
from vrjax.backend.sums import compensated
from vrjax.data.dense import Dense
from vrjax.data.rounding import warn_of_rounding
from vrjax.data.sources import Reader
from vrjax.problems.base import SumProblem
from vrjax.problems.spread.pieces import Outputs, Pieces, Terms, Visit, model_of, probe_rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Streamed(Pieces):
    """What `glm` and `finite_sum` return for a memory-mapped array or another row source.

    Attributes:
        squares: The squared norm of each row of a GLM's matrix.
        selection: The source's rows that this problem is on; None for all of them.
    """

    squares: Array | None
    selection: Array | None
    reader: Reader = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Streamed({self.describe()} {self.dtype})"

    @property
    def size(self) -> int:
        row = sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self.reader.row))
        return self.num_examples * row

    def row_squares(self) -> Array:
        assert self.squares is not None
        return self.squares

    def take(self, indices: Array, scale: Array | None = None) -> SumProblem:
        """An ordinary problem in memory, or if the rows fill more than a block, a streamed one."""
        if len(indices) <= self.reader.block_rows:
            return self.load(indices, scale=scale)
        y, weights, squares = entries((self.y, self.weights, self.squares), indices)
        weights = weights if scale is None else weights * scale
        selection = self._in_source(indices)
        return dataclasses.replace(self, y=y, weights=weights, squares=squares, selection=selection)

    def load(
        self,
        indices: Array,
        upcoming: Array | None = None,
        more: bool | Array = True,
        scale: Array | None = None,
    ) -> SumProblem:
        """The problem on some rows, in memory. If `more`, the `upcoming` ones start to be read."""
        rows = self._fetch(indices, upcoming, more)
        y, weights = entries((self.y, self.weights), indices)
        piece = self.piece(rows, y, weights if scale is None else weights * scale)
        return dataclasses.replace(piece, penalty=self.penalty)

    def over_pieces(
        self, visit: Visit[Tree, Terms, Outputs], argument: Tree, *, cut: bool = False
    ) -> tuple[Terms, Outputs]:
        n = self.num_examples
        count = -(-n // self.reader.block_rows)
        size = -(-n // count)

        def visit_block(number: Array) -> tuple[Terms, Outputs]:
            indices = number * size + jnp.arange(size, dtype=jnp.int32)
            rows = self._fetch(indices, indices + size, number + 1 < count)
            weights, own = jax.tree.map(
                lambda column: column.at[indices].get(mode="fill", fill_value=0),
                (self.weights, argument if cut else None),
            )
            piece = self.piece(rows, entries(self.y, indices), weights * (size / n))
            return visit(piece, own if cut else argument)

        def add_block(
            carry: tuple[Terms, Terms], number: Array
        ) -> tuple[tuple[Terms, Terms], Outputs]:
            # Over thousands of blocks, a plain sum would lose the gap's last digits.
            terms, outputs = visit_block(number)
            return compensated(carry, terms), outputs

        numbers = jnp.arange(count, dtype=jnp.int32)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(visit_block, jnp.int32(0))[0])
        (total, _), outputs = jax.lax.scan(add_block, (zeros, zeros), numbers)
        return total, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:n], outputs)

    def _in_source(self, indices: Array) -> Array:
        indices = jnp.clip(indices, 0, self.num_examples - 1).astype(jnp.int32)
        return indices if self.selection is None else self.selection[indices]

    def _fetch(self, indices: Array, upcoming: Array | None, more: bool | Array) -> Examples:
        reader = self.reader

        # A callback's thread does not see `with jax.enable_x64()`, so doubles cross as two words.
        def read(indices: Rows, upcoming: Rows | None, more: NDArray) -> Examples:
            upcoming = np.array(upcoming) if upcoming is not None and np.asarray(more) else None
            return jax.tree.map(_as_words, reader.read_ahead(np.array(indices), upcoming))

        def shape(row: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
            if row.dtype.itemsize == 8:
                return jax.ShapeDtypeStruct((len(indices), *row.shape, 2), np.uint32)
            return jax.ShapeDtypeStruct((len(indices), *row.shape), row.dtype)

        upcoming = None if upcoming is None else self._in_source(upcoming)
        shapes = jax.tree.map(shape, reader.row)
        words = jax.pure_callback(
            read, shapes, self._in_source(indices), upcoming, more, vmap_method="sequential"
        )
        rows = jax.tree.map(_from_words, words, reader.row)
        return Dense(rows) if self.linear else rows


def _as_words(rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(rows)[..., None].view(np.uint32) if rows.itemsize == 8 else rows


def _from_words(words: Array, row: jax.ShapeDtypeStruct) -> Array:
    return words if words.dtype == row.dtype else jax.lax.bitcast_convert_type(words, row.dtype)


class StoredDesign(NamedTuple):
    """A matrix that was checked and left in its source, until `stream` makes a problem of it."""

    reader: Reader
    squares: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return self.reader.num_rows, self.reader.row.shape[0]


def stored_design(X: Matrix) -> tuple[Any, Array]:
    """Check the `X` argument in one reading. Also return the mean square of each column."""
    reader = Reader("X", X, floating=True)
    shape = getattr(reader.row, "shape", ())
    if len(shape) != 1 or shape == (0,):
        raise ValueError(
            "X must be a matrix with one row for each example, but its rows have shape "
            f"{jax.tree.map(np.shape, reader.row)}."
        )
    dtype = np.dtype(np.float64 if reader.row.dtype == np.float64 else np.float32)
    if isinstance(X, np.ndarray):
        warn_of_rounding("X", np.asarray(X), dtype)
    rows, columns = np.empty(reader.num_rows, dtype), np.zeros(shape)
    for start, block in reader.blocks():
        block = np.asarray(block, dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.einsum("ij,ij->i", block, block, out=rows[start : start + len(block)])
            columns += np.einsum("ij,ij->j", block, block)
        if not (np.isfinite(squares).all() and np.isfinite(columns).all()):
            check_finite("X", block, start)
            raise ValueError(f"X holds values whose squares overflow {block.dtype}: rescale it.")
    return StoredDesign(reader, rows), jax.device_put((columns / len(rows)).astype(dtype))


def stored_examples(data: Examples) -> tuple[Reader, Examples]:
    """Check the `data` argument in one reading. Also return a few of its examples."""
    reader = Reader("data", data)
    for start, block in reader.blocks():
        for leaf in jax.tree.leaves(block):
            check_finite("data", leaf, start)
    return reader, reader.read(probe_rows(reader.num_rows))


def stream(problem: Any, reader: Reader | None = None) -> Any:
    """Finish a GLM on a `stored_design`, or with their reader, a sum on `stored_examples`."""
    y = squares = None
    if reader is None:
        if not problem.loss.differentiable:
            raise ValueError(
                f"loss={problem.loss.name!r} needs X in memory, since no method that reads it in "
                "blocks suits it. Pass np.asarray(X), or use loss='smooth_hinge'."
            )
        (reader, squares), y, model = problem.X, problem.y, model_of(problem)
    else:
        model = model_of(problem, problem.data)
    model, squares = jax.device_put((model, squares))
    return Streamed(model, y, problem.weights, problem.penalty, squares, None, reader)
