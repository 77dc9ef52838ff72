"""Read rows from a memory-mapped array, or from anything with a length and row access."""

import concurrent.futures
import math
import tempfile
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
import scipy.sparse

from vrjax._checks import warn
from vrjax._types import Examples, RowSource
from vrjax.data.inputs import as_numbers, working_dtype

BLOCK_BYTES = 1 << 22
"""The size of one read. A few blocks are in memory at a time."""

_TRIED = 16
"""How many rows are read first, to find out what they hold and how they can be read."""

_IN_MEMORY = ("__dlpack__", "aval", "columns", "iloc", "nnz", "nse")
"""Attributes that mark arrays, tracers, data frames and sparse matrices."""

_WORKER = concurrent.futures.ThreadPoolExecutor(1, "vrjax-reader")
"""One thread does all the reading, so a source need not be thread-safe."""


def is_source(data: object) -> bool:
    """Whether this is to be read a block at a time, instead of being copied into memory."""
    if isinstance(data, np.ndarray):
        return isinstance(data, np.memmap) and data.mode is not None
    if isinstance(data, list | tuple | range | str | bytes | memoryview | Mapping | jax.Array):
        return False
    kind = type(data)
    if not (hasattr(kind, "__len__") and hasattr(kind, "__getitem__")):
        return False
    return not any(hasattr(kind, name) or hasattr(data, name) for name in _IN_MEMORY)


class Reader:
    """Reads the same rows from each source in a pytree, one block ahead of their use.

    Readers of the very same sources are equal, so that their problems share compiled programs.

    Attributes:
        row: The shapes and dtypes of one row.
        block_rows: How many rows make a block.
    """

    def __init__(self, name: str, sources: Examples, *, floating: bool = False) -> None:
        """`name` is the user's argument. With `floating`, integers are read as real numbers."""
        self._name, self._floating = name, floating
        self._given, self._structure = jax.tree.flatten(sources)
        # A plain view of a memory map stays on disk, and is quicker to index.
        self._sources = [
            s if is_source(s) and not isinstance(s, np.ndarray) else np.atleast_1d(np.asarray(s))
            for s in self._given
        ]
        try:
            first, movable = _WORKER.submit(self._open).result(), True
        except OSError:
            raise
        except Exception:  # it may serve only the thread that made it, as SQLite does
            first, movable = self._open(), False
        self.row = jax.tree.map(self._row_shape, first)
        size = sum(
            math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(self.row)
        )
        self.block_rows = max(BLOCK_BYTES // max(size, 1), 1)
        self._ahead: tuple[bytes, concurrent.futures.Future[Examples] | None] = (b"", None)
        if not movable:
            self._copy_to_disk()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Reader) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def read(self, indices: np.ndarray) -> Examples:
        """The given rows, which may repeat, as NumPy arrays."""
        return _WORKER.submit(self._read, indices).result()

    def _read(self, indices: np.ndarray) -> Examples:
        def conform(rows: np.ndarray, row: jax.ShapeDtypeStruct) -> np.ndarray:
            if rows.shape != (len(indices), *row.shape):
                raise ValueError(
                    f"Every row of {self._name} must have shape {row.shape}, but reading "
                    f"{len(indices)} from row {indices[0]} gave shape {rows.shape}."
                )
            with np.errstate(over="ignore", invalid="ignore"):
                cast = rows.astype(row.dtype, copy=False)
            if cast is not rows and cast.dtype.kind in "biu":
                self._check_whole(indices, rows, cast)
            return cast

        return jax.tree.map(conform, self._read_raw(indices), self.row)

    def _check_whole(self, indices: np.ndarray, rows: np.ndarray, cast: np.ndarray) -> None:
        """Object to values that were changed by a cast to integers."""
        for place in np.argwhere(cast != rows)[:1]:
            if rows.dtype.kind in "iu" and cast.itemsize == 4:  # harmless in an id or a hash
                warn(
                    f"Integers in {self._name} wrap round in 32 bits. Store floats, or enable x64."
                )
                return
            raise ValueError(
                f"Row {indices[place[0]]} of {self._name} holds {rows[tuple(place)]}, but its "
                f"first rows set the dtype {cast.dtype}. Return floats in every row."
            )

    def read_ahead(self, indices: np.ndarray, upcoming: np.ndarray | None) -> Examples:
        """The given rows. Those `upcoming` are read in the background, for the next call."""
        (key, future), self._ahead = self._ahead, (b"", None)
        if future is None or key != indices.tobytes():
            future = _WORKER.submit(self._read, indices)
        if upcoming is not None:
            self._ahead = upcoming.tobytes(), _WORKER.submit(self._read, upcoming)
        return future.result()

    def blocks(self) -> Iterator[tuple[int, Examples]]:
        """Each block in order, with the number of its first row."""

        def rows(start: int) -> np.ndarray:
            return np.arange(start, min(start + self.block_rows, self.num_rows))

        for start in range(0, self.num_rows, self.block_rows):
            upcoming = rows(start + self.block_rows)
            yield start, self.read_ahead(rows(start), upcoming if len(upcoming) else None)

    def _open(self) -> Examples:
        """Count the rows, find out how they can be read, and read the first few."""
        lengths = [len(source) for source in self._sources]
        if len(set(lengths)) > 1:
            raise ValueError(
                f"The arrays in {self._name} must share a leading axis of examples, but their "
                f"lengths differ: {lengths}."
            )
        self.num_rows = n = lengths[0]
        if not 0 < n < 2**31:
            raise ValueError(f"{self._name} has {n or 'no'} rows; it must have 1 to 2³¹ - 1.")
        self._accepts = [_accepted_indices(source) for source in self._sources]
        return self._read_raw(np.arange(min(n, _TRIED)))

    def _copy_to_disk(self) -> None:
        """Replace the sources by temporary files, since a program reads from threads of XLA's."""
        rows, structure = jax.tree.flatten(self.row)
        copies = []
        for row in rows:
            with tempfile.TemporaryFile() as file:  # the map outlives it
                copies.append(np.memmap(file, row.dtype, "w+", shape=(self.num_rows, *row.shape)))
        for start in range(0, self.num_rows, self.block_rows):
            indices = np.arange(start, min(start + self.block_rows, self.num_rows))
            for copy, block in zip(copies, jax.tree.leaves(self._read(indices)), strict=True):
                copy[indices] = block
        self._sources, self._structure = [*map(np.asarray, copies)], structure
        self._accepts = [set() for _ in copies]

    def _identity(self) -> tuple[object, ...]:
        places = map(_place, self._given)
        return self._structure, *places, self.block_rows, *jax.tree.leaves(self.row)

    def _row_shape(self, rows: np.ndarray) -> jax.ShapeDtypeStruct:
        dtype = rows.dtype.newbyteorder("=") if rows.dtype.kind != "V" else rows.dtype
        if self._floating and dtype != jax.numpy.bfloat16:
            dtype = working_dtype(dtype)
        return jax.ShapeDtypeStruct(rows.shape[1:], jax.dtypes.canonicalize_dtype(dtype))

    def _read_raw(self, indices: np.ndarray) -> Examples:
        parts = [
            self._read_one(source, accepts, indices)
            for source, accepts in zip(self._sources, self._accepts, strict=True)
        ]
        return jax.tree.unflatten(self._structure, parts)

    def _read_one(self, source: RowSource, accepts: set[str], indices: np.ndarray) -> Examples:
        if isinstance(source, np.ndarray):
            return as_numbers(self._name, source[indices])
        # Sorted and distinct, as HDF5 demands and any disk prefers.
        distinct, places = np.unique(indices, return_inverse=True)
        first, last = int(distinct[0]), int(distinct[-1])
        if "slice" in accepts and last - first + 1 == len(distinct):
            rows = _dense(source[first : last + 1])
        elif "array" in accepts:
            rows = _dense(source[distinct.astype(np.int64)])
        else:
            each = [_dense(source[int(index)], single=True) for index in distinct]
            try:
                rows = _stacked(each)
            except ValueError:
                raise ValueError(f"The rows of {self._name} must all have one shape.") from None
        return jax.tree.map(lambda leaf: as_numbers(self._name, leaf)[places], rows)


def _place(source: RowSource) -> Hashable:
    """What tells a source from every other that is alive. Equal views of an array share it."""
    if isinstance(source, np.ndarray):
        return source.ctypes.data, source.shape, source.strides, source.dtype
    return id(source)


def _dense(rows: Examples, single: bool = False) -> Examples:
    def convert(leaf: Any) -> np.ndarray:
        if not scipy.sparse.issparse(leaf):
            return np.array(leaf) if single else np.asarray(leaf)  # the next row may reuse a buffer
        return leaf.toarray().ravel() if single else leaf.toarray()

    return jax.tree.map(convert, rows, is_leaf=lambda node: isinstance(node, list))


def _stacked(rows: list[Examples]) -> Examples:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def _agree(apart: np.ndarray, together: np.ndarray) -> bool:
    """Whether two readings are the same, but for the rounding of a transform."""
    if apart.shape != together.shape:
        return False
    rounding = 16 * np.finfo(apart.dtype).eps if apart.dtype.kind == "f" else 0
    apart, together = apart.astype(float), together.astype(float)
    return bool(np.all(np.abs(apart - together) <= rounding * np.max(np.abs(apart), axis=0)))


def _accepted_indices(source: RowSource) -> set[str]:
    """Find out whether a source reads many rows at once, by a "slice" or by an index "array".

    One that was written for single rows may take either by accident, and treat them as one row.
    """
    n, accepted = len(source), set()
    rows = np.arange(max(n - _TRIED, 0) // 2, min((n + _TRIED) // 2, n))
    trials = {"slice": slice(int(rows[0]), int(rows[-1]) + 1), "array": rows}
    for kind, index in trials.items() if n > 1 and not isinstance(source, np.ndarray) else ():
        try:
            apart = _stacked([_dense(source[int(row)], single=True) for row in rows])
            if jax.tree.all(jax.tree.map(_agree, apart, _dense(source[index]))):
                accepted.add(kind)
        except OSError:
            raise
        except Exception:  # each source has its own way to say that it takes one row at a time
            continue
    return accepted
