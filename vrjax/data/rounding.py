"""Notice a column whose values are so large and so near, as dates are, that a dtype blurs them."""

import numpy as np
import scipy.sparse
from jax.typing import DTypeLike

from vrjax._checks import warn

_BLURRED = 0.03
"""The share of a column's spread at which its rounding calls for a warning."""

_ROWS = 64
"""About how many rows are read."""


def warn_of_rounding(
    name: str, given: np.ndarray | scipy.sparse.csr_array, dtype: DTypeLike
) -> None:
    """Warn of the first such column of a matrix, or if a vector is one."""
    if np.can_cast(given.dtype, dtype):
        return
    matrix = given.reshape(len(given), -1) if isinstance(given, np.ndarray) else given
    with np.errstate(over="ignore", invalid="ignore"):
        columns, first, last = _ends(matrix)
        near = columns[np.abs(first - last) < 1000 * np.finfo(dtype).eps * np.abs(first)]
        if not len(near):
            return
        sample = matrix[:: max(matrix.shape[0] // _ROWS, 1)][:, near]
        rows = np.asarray(sample if isinstance(sample, np.ndarray) else sample.toarray(), float)
        errors, spreads = np.std([rows.astype(dtype) - rows, rows - rows[0]], axis=1)
    varies = spreads > 1e-14 * np.abs(rows[0])  # by more than float64's own rounding
    for place in np.flatnonzero(varies & (errors > _BLURRED * spreads))[:1]:
        where = f"column {near[place]} of {name}" if given.ndim > 1 else name
        warn(
            f"{np.dtype(dtype)} cannot tell apart the values near {rows[0, place]:.9g} in {where}, "
            "and the answer and its gap are those of the rounded data. Subtract a constant from "
            "them, or enable x64."
        )


def _ends(matrix: np.ndarray | scipy.sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns that both the first row and the last store, and their entries in each."""
    if isinstance(matrix, np.ndarray):
        return np.arange(matrix.shape[1]), matrix[0].astype(float), matrix[-1].astype(float)
    top, bottom = slice(*matrix.indptr[:2]), slice(*matrix.indptr[-2:])
    shared, above, below = np.intersect1d(
        matrix.indices[top], matrix.indices[bottom], assume_unique=True, return_indices=True
    )
    return shared, matrix.data[top][above].astype(float), matrix.data[bottom][below].astype(float)
