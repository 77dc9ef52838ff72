"""The estimators' one copy of X: in float64, and of a shape that many data sets share."""

from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse

from vrjax.data.memory import aligned_empty
from vrjax.data.packing import round_up

Checked: TypeAlias = np.ndarray | scipy.sparse.csr_array
"""X, once scikit-learn has read it."""

_ROWS, _COLUMNS = (256, 1024), (16, 32, 64)
"""The shapes that small data is padded to, since compiling would take far longer than solving."""

_CHEAP, _DEAR = 1 << 21, 1 << 27
"""Up to the first number of entries, spare rows cost next to nothing. Beyond the second, they may
cost more than compiling."""

_BLOCK = 1 << 16


class Design(NamedTuple):
    """X as `glm` is given it. Columns past the caller's are empty.

    Attributes:
        rows: Which of the caller's rows each one repeats. That is never a row of weight zero, so
            whatever placeholder such a row holds is gone.
    """

    matrix: jax.Array | scipy.sparse.csr_array
    rows: np.ndarray


def design(X: Checked, live: np.ndarray, constant: float | None, *, newton: bool) -> Design:
    """Copy X, in a context that has float64.

    Args:
        X: The caller's data.
        live: Which rows have any weight.
        constant: The value of a column to add after the caller's, if any.
        newton: Whether a Newton method will run. Spare rows slow any other far more.
    """
    n, d = X.shape
    nonzeros = None if isinstance(X, np.ndarray) else X.nnz
    height, width = _shape(n, d + (constant is not None), nonzeros, newton)
    rows, kept = np.arange(height) % n, np.flatnonzero(live)
    dead = ~live[rows]
    rows[dead] = np.resize(kept, dead.sum())
    if nonzeros is not None and not _is_small(n, width, newton):
        X = scipy.sparse.csr_array(X[rows] if height > n or dead.any() else X, dtype=np.float64)
        if constant is not None:
            X = scipy.sparse.hstack([X, np.full((height, 1), float(constant))], format="csr")
        return Design(scipy.sparse.csr_array((X.data, X.indices, X.indptr), (height, width)), rows)

    X = X if isinstance(X, np.ndarray) else X.toarray()
    own, step = aligned_empty((height, width), np.float64), max(_BLOCK // d, 1)
    for first in range(0, height, step):
        own[first : first + step, :d] = X[rows[first : first + step]]
    own[:, d:] = 0
    if constant is not None:
        own[:, d] = constant
    return Design(jax.device_put(own), rows)  # JAX adopts it, and `glm` keeps a JAX array


def _is_small(n: int, d: int, newton: bool) -> bool:
    return newton and n <= _ROWS[-1] and d <= _COLUMNS[-1]


def _shape(n: int, d: int, nonzeros: int | None, newton: bool) -> tuple[int, int]:
    if _is_small(n, d, newton):
        return min(size for size in _ROWS if size >= n), min(size for size in _COLUMNS if size >= d)
    if nonzeros is not None:  # each fold of a pipeline may have a vocabulary of its own
        return (round_up(n), round_up(d)) if newton and nonzeros <= _DEAR // 16 else (n, d)
    if n * d > _DEAR:
        return n, d
    if newton and n * d <= _CHEAP:
        unit = 1 << max(n.bit_length() - 2, 0)  # two sizes to each doubling; round_up has four
        return -(-n // unit) * unit, d
    return round_up(n), d
