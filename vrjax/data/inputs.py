"""Check what the user passed and turn it into arrays.

Values that are known are handled by NumPy, so that bad input is refused before anything compiles.
Traced values can be checked only for their shapes.
"""

import concurrent.futures
import os
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import DTypeLike

from vrjax._checks import (
    check_finite,
    check_real,
    check_shape,
    on_device,
    refuse_traced,
    refuse_unless,
)
from vrjax._tree import is_traced
from vrjax._types import DType, Examples, NDArray, Numbers, SparseMatrix, Tree
from vrjax.backend.meshes import untyped
from vrjax.data import packing, sparse
from vrjax.data.dense import Dense
from vrjax.data.memory import aligned_empty
from vrjax.data.rounding import warn_of_rounding

Design = Dense | sparse.Sparse

_INGESTED_BLOCK = 1 << 16
"""How many entries are copied at a time, to be still in the cache when they are squared."""


def working_dtype(dtype: DTypeLike) -> DType:
    """The dtype that sums over data of this dtype are taken in."""
    if not jnp.issubdtype(dtype, jnp.floating):
        return jax.dtypes.canonicalize_dtype(float)
    return jax.dtypes.canonicalize_dtype(np.float64 if np.dtype(dtype).itemsize > 4 else np.float32)


def as_numbers(name: str, array: Examples) -> NDArray:
    """A traced array as it is; anything else as a NumPy array of real numbers."""
    if is_traced(array):
        return jnp.asarray(array)
    if scipy.sparse.issparse(array):
        raise TypeError(f"{name} must be dense: convert the sparse matrix with its toarray().")
    refuse_masked(name, array)
    try:
        array = np.asarray(cast(Any, array).to_numpy(float) if _is_mixed_frame(array) else array)
        if array.dtype == object:
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf" and array.dtype != jnp.bfloat16:
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def refuse_masked(name: str, array: object) -> None:
    """NumPy would drop the mask, and leave the placeholders beneath it."""
    if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
        raise ValueError(f"{name} has masked entries: drop their rows, or fill them in.")


def _is_mixed_frame(table: Any) -> bool:
    """Whether it is a frame of numbers, of each of which pandas would make a Python object."""
    if not (hasattr(table, "iloc") and table.ndim == 2):
        return False
    numeric = all(dtype.kind in "biuf" for dtype in set(table.dtypes))
    return numeric and np.asarray(table.iloc[:1]).dtype == object


def as_design(X: Any, sample_weight: Numbers | None = None) -> tuple[Design, Array]:
    """Read the `X` argument. Also return the weighted mean square of each column."""
    if type(X).__name__ in ("BCOO", "BCSR"):
        X = _jax_sparse_to_scipy(X)
    given = X
    if not scipy.sparse.issparse(X):
        X = as_numbers("X", X)
    message = f"X must be a matrix with one row for each example, not shape {X.shape}."
    check_shape(X, (None, None), message)
    if 0 in X.shape:
        raise ValueError(f"X has no {'columns' if X.shape[0] else 'rows'}: its shape is {X.shape}.")
    dtype = working_dtype(X.dtype)
    roots = None
    if sample_weight is not None:
        weights = _scaled_weights(sample_weight, X.shape[0], dtype)
        if is_traced(weights):
            design = as_design(given)[0]
            shares = jax.lax.stop_gradient(jnp.asarray(weights)) / len(weights)
            return design, design.squares_rmatvec(shares)
        roots = np.sqrt(weights) if np.ptp(weights) else None
    if scipy.sparse.issparse(X):
        return _sparse_design(X, dtype, roots)

    stored = X.dtype if X.dtype == jnp.bfloat16 else dtype
    if is_traced(X):
        scaled = X.astype(dtype) if roots is None else roots[:, None] * X.astype(dtype)
        return Dense(jnp.asarray(X, stored)), jnp.mean(scaled**2, axis=0)
    keep = isinstance(given, jax.Array) and given.dtype == stored
    warn_of_rounding("X", X, dtype)
    X, squares = _ingest(X, stored, dtype, roots, copy=not keep)
    if not np.isfinite(squares).all():
        check_finite("X", X)
        _refuse_overflow(dtype)
    return Dense(untyped(given) if keep else jax.device_put(X)), jax.device_put(squares)


def _ingest(
    X: np.ndarray, stored: DType, dtype: DType, roots: np.ndarray | None, copy: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Copy a matrix, so that its owner may change it, and take its columns' mean squares.

    For those, each row is first multiplied by the root of its weight.
    JAX adopts an aligned array as it is, and is eight times slower than NumPy to make its own.
    """
    own = aligned_empty(X.shape, stored) if copy else X
    rows = max(_INGESTED_BLOCK // X.shape[1], 1)

    def stretch(starts: np.ndarray) -> np.ndarray:
        total = np.zeros(X.shape[1])
        with np.errstate(over="ignore", invalid="ignore"):
            for start in starts:
                block = own[start : start + rows]
                if copy:
                    block[...] = X[start : start + rows]
                if roots is not None:
                    block = roots[start : start + rows, None] * block
                total += np.einsum("ij,ij->j", block, block, dtype=dtype, casting="unsafe")
        return total

    starts = np.arange(0, len(X), rows)
    workers = min(os.cpu_count() or 1, len(starts) // 16, 8)
    if workers < 2:
        return own, (stretch(starts) / len(X)).astype(dtype)
    with concurrent.futures.ThreadPoolExecutor(workers) as pool:
        total = np.sum(list(pool.map(stretch, np.array_split(starts, workers))), axis=0)
    return own, (total / len(X)).astype(dtype)


def _refuse_overflow(dtype: DType) -> None:
    raise ValueError(f"X holds values whose squares overflow {np.dtype(dtype)}: rescale it.")


def _sparse_design(
    given: SparseMatrix, dtype: DType, roots: np.ndarray | None
) -> tuple[Design, Array]:
    X = scipy.sparse.csr_array(given)
    as_numbers("X", X.data)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    warn_of_rounding("X", X, dtype)
    with np.errstate(over="ignore", invalid="ignore"):
        data, design = X.data.astype(dtype, copy=False), packing.from_scipy(X, dtype)
        assert design.transpose is not None
        owners, rows, values = map(np.asarray, design.transpose)
        values = values if roots is None else roots[rows] * values
        totals = np.bincount(owners, np.einsum("ij,ij->i", values, values), X.shape[1])
        squares = (totals / X.shape[0]).astype(dtype)
    if not np.isfinite(squares).all():
        for first in np.flatnonzero(~np.isfinite(data))[:1]:
            where = [int(np.searchsorted(X.indptr, first, "right")) - 1, int(X.indices[first])]
            kind = "NaN" if np.isnan(data[first]) else "inf"
            raise ValueError(f"X must be finite, but holds {kind} at index {where}.")
        _refuse_overflow(dtype)
    return design, jax.device_put(squares)


def _jax_sparse_to_scipy(X: Any) -> scipy.sparse.coo_array:
    refuse_traced(X, "A sparse X cannot be traced: build the problem outside jit, and pass it in.")
    if X.ndim != 2 or X.n_batch or X.n_dense:
        raise ValueError("A BCOO or BCSR X must be a matrix with no batch or dense dimensions.")
    X = X.to_bcoo() if hasattr(X, "to_bcoo") else X
    data, (rows, columns) = np.asarray(X.data), np.asarray(X.indices).T
    real = (rows < X.shape[0]) & (columns < X.shape[1])  # JAX pads with indices out of range
    return scipy.sparse.coo_array((data[real], (rows[real], columns[real])), shape=X.shape)


def check_length(name: str, array: NDArray, n: int) -> None:
    """Require a vector with one entry for each row."""
    shape = array.shape
    check_shape(array, (None,), f"{name} must be a vector, not shape {shape}: use {name}.ravel().")
    check_shape(array, (n,), f"{name} has length {shape[0]}, but the data has {n} rows.")


def as_weights(sample_weight: Numbers | None, n: int, dtype: DType) -> Array:
    """Read the `sample_weight` argument, and scale it to a mean of 1."""
    if sample_weight is None:
        return jax.device_put(np.ones(n, dtype))
    return on_device(_scaled_weights(sample_weight, n, dtype))


def _scaled_weights(sample_weight: Numbers, n: int, dtype: DType) -> NDArray:
    weights = as_numbers("sample_weight", sample_weight)
    check_length("sample_weight", weights, n)
    if not is_traced(weights):
        weights = weights.astype(float)
    check_real("sample_weight", weights, scalar=False)
    refuse_unless(np.any, "sample_weight is zero for every row.", weights)
    if not is_traced(weights):  # a power of two changes no digit, and their sum cannot overflow
        weights = np.ldexp(weights, -np.frexp(weights.max())[1])
    return (weights / weights.mean()).astype(dtype)


def as_params(name: str, params: Tree, dtype: DType | None = None) -> Tree:
    """Turn each leaf into a finite floating-point array, of `dtype` if one is given."""

    def convert(leaf: Numbers) -> Array:
        leaf = as_numbers(name, leaf)
        leaf = leaf.astype(dtype or working_dtype(leaf.dtype))
        check_finite(name, leaf)
        return on_device(leaf)

    if not jax.tree.leaves(params):
        raise ValueError(f"{name} holds no arrays.")
    return jax.tree.map(convert, params)
