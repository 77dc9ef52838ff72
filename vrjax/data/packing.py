"""Cut a SciPy matrix into the pieces that `Sparse` holds, and put it together again."""

from typing import Any, TypeAlias, cast

import jax
import numpy as np
import scipy.sparse
from jax import Array

from vrjax._types import DType, NDArray
from vrjax.data.dense import aligned_empty
from vrjax.data.sparse import Block, Sparse, Tail


def round_up(size: int) -> int:
    """The next number with three significant bits: near sizes then share a compiled program."""
    unit = 1 << max(int(size).bit_length() - 3, 0)
    return -(-int(size) // unit) * unit


_Compressed: TypeAlias = scipy.sparse.csr_array | scipy.sparse.csc_array

_WIDTHS = np.unique(np.arange(1, 8)[:, None] << np.arange(32))
"""Every value of `round_up`."""


def from_scipy(matrix: scipy.sparse.csr_array, dtype: DType) -> Sparse:
    """Lay out a CSR matrix that has no repeated entries."""
    matrix = matrix.astype(dtype, copy=False)
    lengths, d = np.diff(matrix.indptr), matrix.shape[1]
    width = _best_width(lengths)
    columns, values = _cut(matrix, matrix.indptr[:-1], lengths, width, len(lengths))
    counts, tail = np.maximum((lengths - 1) // width, 0).astype(np.int32), None
    if counts.any():
        rest = _pieces(matrix, width, skip=width)
        starts: Any = np.cumsum(counts, dtype=np.int32) - counts
        tail = Tail(rest.columns, rest.values, starts, counts, rest.rows)
    height = min(max(1 << (matrix.nnz // d).bit_length() >> 1, 2), 64)
    transpose = _pieces(matrix.tocsc(), height, skip=0)
    with jax.ensure_compile_time_eval():  # under `jit` too, the host may go on to read it
        return jax.device_put(Sparse(columns, values, tail, d, transpose))


def to_scipy(matrix: Sparse) -> scipy.sparse.csr_array:
    """Copy a whole matrix back to the host."""
    rows, columns, values = np.arange(matrix.shape[0]), matrix.columns, matrix.values
    blocks: list[tuple[NDArray | None, Array, Array]] = [(rows, columns, values)]
    if matrix.tail is not None:
        blocks.append((matrix.tail.rows, matrix.tail.columns, matrix.tail.values))
    owners, places, entries = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    used = entries != 0
    coordinates = np.broadcast_to(owners[:, None], used.shape)[used], places[used]
    return scipy.sparse.csr_array((entries[used], coordinates), shape=matrix.shape)


def _best_width(lengths: np.ndarray) -> int:
    """The width that stores fewest entries, counting a piece's upkeep as four and a tail's."""
    counts = np.bincount(lengths)
    sizes = np.flatnonzero(counts)
    widths = _WIDTHS[: np.searchsorted(_WIDTHS, sizes[-1]) + 1]
    pieces = np.maximum((sizes - 1) // widths[:, None], 0) @ counts[sizes]
    costs = len(lengths) * widths + pieces * (widths + 4)
    return int(widths[np.argmin(np.where(pieces, 1.25 * costs + 1024, costs))])


def _pieces(matrix: _Compressed, width: int, skip: int) -> Block:
    """Cut up each row of a CSR matrix, or column of a CSC one, after its first `skip` entries."""
    firsts, ends = matrix.indptr[:-1].astype(np.int64) + skip, matrix.indptr[1:]
    counts = np.maximum(-((firsts - ends) // width), 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    starts = (firsts - width * (np.cumsum(counts) - counts))[owners]
    starts += width * np.arange(len(owners))
    rows: Any = np.zeros(round_up(max(len(owners), 1)), np.int32)
    rows[: len(owners)] = owners
    return Block(rows, *_cut(matrix, starts, ends[owners] - starts, width, len(rows)))


def _cut(
    matrix: _Compressed, starts: np.ndarray, lengths: np.ndarray, width: int, size: int
) -> tuple[Array, Array]:
    """The indices and the values in each stretch, as rows of that width, and `size` of them."""
    short = np.flatnonzero(lengths < width)
    spare = width - lengths[short].astype(np.int64)
    padding = np.repeat((short + 1) * width - np.cumsum(spare), spare) + np.arange(spare.sum())
    # A window is copied whole, which is far quicker than placing its entries one by one.
    inside = int(np.searchsorted(starts, matrix.nnz - width, side="right"))

    def cut(entries: np.ndarray) -> Array:
        block, entries = aligned_empty((size, width), entries.dtype), entries[: matrix.nnz]
        if inside:
            windows, whole = _windows(entries, width), _windows(block.reshape(-1), width)[::width]
            for first in range(0, inside, 4096):
                part = slice(first, min(first + 4096, inside))
                whole[part] = windows[starts[part]]
        if inside < len(starts):
            end = np.concatenate([entries[starts[inside] :], np.zeros(width, entries.dtype)])
            places = (starts[inside:] - starts[inside])[:, None] + np.arange(width)
            block[inside : len(starts)] = end[places]
        block.reshape(-1)[padding], block[len(starts) :] = 0, 0
        return cast(Array, block)  # `from_scipy` puts the whole matrix on the device at once

    return cut(matrix.indices.astype(np.int32, copy=False)), cut(matrix.data)


def _windows(entries: np.ndarray, width: int) -> np.ndarray:
    """A view whose item i is the `width` entries from i on."""
    entries = np.ascontiguousarray(entries)
    item = np.dtype((np.void, width * entries.itemsize))
    return np.ndarray((len(entries) - width + 1,), item, entries, strides=(entries.itemsize,))
