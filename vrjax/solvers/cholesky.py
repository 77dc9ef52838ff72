"""The Cholesky factor of a matrix's principal block, kept up while rows come and go."""

import math

import numpy as np
from scipy.linalg import blas, lapack, qr_delete

_MOST_UPDATES = 32
"""After more changes than this, a new factor is quicker."""


class BlockFactor:
    """R, with `RᵀR` the block on the rows `order` and its diagonal raised by the share `ridge`.

    R is packed by columns, so a new row of the block only lengthens it. An update costs the square
    of the block's size, and runs on one thread. LAPACK's own factorisation costs the cube, and on a
    busy machine its threads can wait for each other a hundred times as long as they work.
    """

    def __init__(self, ridge: float) -> None:
        self.ridge = ridge
        self.clear()

    def clear(self) -> None:
        self.order, self.packed = np.zeros(0, np.intp), np.zeros(0)

    def relabel(self, old: np.ndarray, new: np.ndarray) -> None:
        """Follow the rows into another matrix. Each matrix has a sorted label for each row."""
        labels = old[self.order]
        if np.isin(labels, new).all():
            self.order = np.searchsorted(new, labels)
        else:
            self.clear()

    def cover(self, matrix: np.ndarray, chosen: np.ndarray) -> bool:
        """Become the factor on the rows that a mask chooses. Say whether there is one."""
        missing = chosen.copy()
        missing[self.order] = False
        leaving, coming = np.flatnonzero(~chosen[self.order]), np.flatnonzero(missing)
        if len(leaving) + len(coming) > _MOST_UPDATES:
            return self._renew(matrix, np.flatnonzero(chosen))
        if len(leaving):
            self._remove(leaving)
        return all(self._append(matrix, row) for row in coming.tolist())

    def solve(self, vector: np.ndarray) -> np.ndarray:
        """The block's inverse times a vector, both being in `order`."""
        return lapack.dpptrs(len(vector), self.packed, vector[:, None])[0][:, 0]

    def _renew(self, matrix: np.ndarray, rows: np.ndarray) -> bool:
        self.clear()
        block = matrix[np.ix_(rows, rows)]
        block.flat[:: len(rows) + 1] *= 1 + self.ridge
        factor, failed = lapack.dpotrf(block.T, overwrite_a=True)
        if not failed:
            self.order, self.packed = rows, lapack.dtrttp(factor)[0]
        return not failed

    def _remove(self, places: np.ndarray) -> None:
        # Only the columns after the first to go are changed, and newcomers are the likeliest to go.
        size, first, order = len(self.order), int(places[0]), np.delete(self.order, places)
        packed = [self.packed[: first * (first + 1) // 2]]
        if first < len(order):
            inside = np.tri(size - first, size, first, dtype=bool)
            columns = np.zeros(inside.shape)
            columns[inside] = self.packed[len(packed[0]) :]
            corner = columns[:, first:].T
            for place in (places[::-1] - first).tolist():
                unit = np.eye(len(corner), order="F")
                corner = qr_delete(unit, corner, place, which="col", check_finite=False)[1][:-1]
            columns = np.hstack([np.delete(columns[:, :first], places - first, axis=0), corner.T])
            packed.append(columns[inside[: len(corner), : len(order)]])
        self.order, self.packed = order, np.concatenate(packed)

    def _append(self, matrix: np.ndarray, row: int) -> bool:
        column = matrix[row].take(self.order)
        if len(column):
            column = blas.dtpsv(len(column), self.packed, column, trans=1)
        square = matrix[row, row] * (1 + self.ridge) - column @ column
        if square > 0:
            self.order = np.concatenate([self.order, [row]])
            self.packed = np.concatenate([self.packed, column, [math.sqrt(square)]])
        return bool(square > 0)
