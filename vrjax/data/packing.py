"""Cut a SciPy matrix into the pieces that `Sparse` holds, and put it together again."""

import concurrent.futures
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse
from jax import Array

from vrjax._types import DType, NDArray
from vrjax.data.memory import aligned_together
from vrjax.data.sparse import Block, Sparse, Tail


def round_up(size: int) -> int:
    """The next number with three significant bits: near sizes then share a compiled program."""
    unit = 1 << max(int(size).bit_length() - 3, 0)
    return -(-int(size) // unit) * unit


_Compressed: TypeAlias = scipy.sparse.csr_array | scipy.sparse.csc_array

_SHARED = 1 << 18
"""With this many entries, the rows are laid out on a second thread."""

_WIDTHS = np.unique(np.arange(1, 8)[:, None] << np.arange(32))
"""Every value of `round_up`."""

_CHEAP = 1 << 13
"""So many spare entries add microseconds to a product, where one more shape adds seconds."""


class _Stretches(NamedTuple):
    """Where some pieces lie among a matrix's entries.

    Attributes:
        lengths: From each start to the end of its row, which may be over the width.
        shape: Of the block that holds them, whose last rows may be spare.
        owners: The row of each, and the shortest for the spare ones; None if piece i is of row i.
    """

    matrix: _Compressed
    starts: np.ndarray
    lengths: np.ndarray
    shape: tuple[int, int]
    owners: np.ndarray | None = None


def from_scipy(matrix: scipy.sparse.csr_array, dtype: DType) -> Sparse:
    """Lay out a CSR matrix that has no repeated entries."""
    matrix = matrix.astype(dtype, copy=False)
    lengths, (n, d) = np.diff(matrix.indptr), matrix.shape
    width, tail = _best_width(lengths, _grain(matrix)), None
    height = min(max(1 << (matrix.nnz // d).bit_length() >> 1, 2), 64)
    plans = [_Stretches(matrix, matrix.indptr[:-1], lengths, (n, width))]
    if lengths.max() > width:
        plans.append(_pieces(matrix, width, skip=width))
    # The room for the columns is a bound, since they are not yet counted. Its end stays untouched.
    room = _shape(matrix, matrix.nnz // height + min(d, matrix.nnz) + 1, height)
    shapes, kinds = [*(plan.shape for plan in plans), room], (np.dtype(np.int32), matrix.dtype)
    *arrays, rows, values = aligned_together([(shape, kind) for shape in shapes for kind in kinds])
    with concurrent.futures.ThreadPoolExecutor(1) as helper:
        each = helper.map if matrix.nnz >= _SHARED else map
        by_rows = each(_filled, plans, arrays[::2], arrays[1::2])
        transpose = _filled(_pieces(matrix.tocsc(), height, skip=0), rows, values)
        head, *rest = by_rows
    if rest:
        counts: Any = np.maximum((lengths - 1) // width, 0).astype(np.int32)
        starts: Any = np.cumsum(counts, dtype=np.int32) - counts
        tail = Tail(rest[0].columns, rest[0].values, starts, counts, rest[0].rows)
    with jax.ensure_compile_time_eval():  # under `jit` too, the host may go on to read it
        return jax.device_put(Sparse(head.columns, head.values, tail, d, transpose))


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


def _grain(matrix: _Compressed) -> int:
    """How many entries a layout may waste, so that similar matrices have the same shapes."""
    return min(1 << int(matrix.nnz).bit_length(), _CHEAP)


def _shape(matrix: _Compressed, count: int, width: int) -> tuple[int, int]:
    """That of a block with room for so many pieces."""
    unit = max(1 << (_grain(matrix) // width).bit_length() >> 1, 1)
    return unit * round_up(max(-(-count // unit), 1)), width


def _best_width(lengths: np.ndarray, grain: int) -> int:
    """The width that stores fewest entries, counting a piece's upkeep as four.

    A tail must save more than it costs, and so must a width that is no power of two.
    """
    counts = np.bincount(lengths)
    sizes = np.flatnonzero(counts)
    widths = _WIDTHS[: np.searchsorted(_WIDTHS, 2 * sizes[-1]) + 1]
    pieces = np.maximum((sizes - 1) // widths[:, None], 0) @ counts[sizes]
    costs = len(lengths) * widths + pieces * (widths + 4)
    costs = np.where(pieces, 1.25 * costs + max(grain // 2, 1024), costs)
    return int(widths[np.argmin(costs + grain // 2 * (widths & (widths - 1) > 0))])


def _pieces(matrix: _Compressed, width: int, skip: int) -> _Stretches:
    """Cut up each row of a CSR matrix, or column of a CSC one, after its first `skip` entries."""
    firsts, ends = matrix.indptr[:-1].astype(np.int64) + skip, matrix.indptr[1:]
    counts = np.maximum(-((firsts - ends) // width), 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    starts = (firsts - width * (np.cumsum(counts) - counts))[owners]
    starts += np.arange(0, width * len(owners), width)
    shape = _shape(matrix, len(owners), width)
    rows = np.full(shape[0], np.argmin(counts), np.int32)  # least likely to be in a working set
    rows[: len(owners)] = owners
    return _Stretches(matrix, starts, ends[owners] - starts, shape, rows)


def _filled(plan: _Stretches, indices: np.ndarray, values: np.ndarray) -> Block:
    """Copy the pieces into the first rows of two arrays on the host."""
    matrix, starts, lengths, (count, width), owners = plan
    indices, values = indices[:count], values[:count]
    short = np.flatnonzero(lengths < width)
    spare = width - lengths[short].astype(np.int64)
    padding = np.repeat((short + 1) * width - np.cumsum(spare), spare)
    padding += np.arange(len(padding))
    # A window is copied whole, which is far quicker than placing its entries one by one.
    inside = int(np.searchsorted(starts, matrix.nnz - width, side="right"))
    for block, source in ((indices, matrix.indices), (values, matrix.data)):
        entries = source[: matrix.nnz].astype(block.dtype, copy=False)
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
    return Block._make((owners, indices, values))


def _windows(entries: np.ndarray, width: int) -> np.ndarray:
    """A view whose item i is the `width` entries from i on."""
    entries = np.ascontiguousarray(entries)
    item = np.dtype((np.void, width * entries.itemsize))
    return np.ndarray((len(entries) - width + 1,), item, entries, strides=(entries.itemsize,))
