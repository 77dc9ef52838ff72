"""A matrix with one atom in each row, stored whole or by its entries."""

import dataclasses
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import scipy.sparse
from jax import Array

from vrjax._checks import as_array, check_finite
from vrjax._types import DType, NDArray
from vrjax.backend.products import exact_dot

_SPARSE = 32
"""A product with a sparse matrix is the quicker one once it has this many zeros for each entry."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseAtoms:
    """Every number of the matrix."""

    values: NDArray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def dense(self, dtype: DType) -> Array:
        return jnp.asarray(self.values, dtype).reshape(len(self.values), -1)

    def squares(self, dtype: DType) -> Array:
        """Each atom's |z|²."""
        return jnp.sum(self.dense(dtype) ** 2, axis=1)

    def row(self, number: Array, dtype: DType) -> Array:
        return self.dense(dtype).at[number].get(mode="clip")

    def products(self, vector: Array, which: Array | slice = slice(None)) -> Array:
        """⟨vector, z⟩ for some of the atoms."""
        return exact_dot(vector, self.dense(vector.dtype)[which].T)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseAtoms:
    """The same operations on a list of entries. One outside the shape is padding, as in a BCOO."""

    values: NDArray
    rows: NDArray
    columns: NDArray
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def dense(self, dtype: DType) -> Array:
        places = jnp.zeros(self.shape, dtype).at[self.rows, self.columns]
        return places.add(jnp.asarray(self.values, dtype), mode="drop")

    def squares(self, dtype: DType) -> Array:
        # Entries that share a place add up before they are squared.
        stored = jnp.asarray(self.rows), jnp.asarray(self.columns), jnp.asarray(self.values, dtype)
        rows, columns, values = jax.lax.sort(stored, num_keys=2)
        new = (rows != jnp.roll(rows, 1)) | (columns != jnp.roll(columns, 1))
        place = jnp.cumsum(new.at[0].set(False))
        whole = jax.ops.segment_sum(values, place, len(values))[place]
        return jax.ops.segment_sum(values * whole, rows, self.shape[0])

    def row(self, number: Array, dtype: DType) -> Array:
        own = jnp.where(self.rows == number, jnp.asarray(self.values, dtype), 0)
        return jax.ops.segment_sum(own, self.columns, self.shape[1])

    def products(self, vector: Array, which: Array | slice = slice(None)) -> Array:
        terms = jnp.asarray(self.values, vector.dtype) * vector.at[self.columns].get(mode="clip")
        return jax.ops.segment_sum(terms, self.rows, self.shape[0])[which]


Dictionary: TypeAlias = DenseAtoms | SparseAtoms


def as_dictionary(atoms: Any) -> Dictionary:
    """Check a dense, SciPy, BCOO or BCSR matrix of atoms, which may be traced."""
    made: Dictionary
    if scipy.sparse.issparse(atoms) and atoms.ndim == 2:
        entries = atoms.tocoo()
        made = SparseAtoms(entries.data, entries.row, entries.col, entries.shape)
    elif type(atoms).__name__ in ("BCOO", "BCSR"):
        if atoms.ndim != 2 or atoms.n_batch or atoms.n_dense:
            raise ValueError("Sparse atoms must be a matrix with no batch or dense dimensions.")
        entries = atoms.to_bcoo() if hasattr(atoms, "to_bcoo") else atoms
        rows, columns = as_array(entries.indices).T
        made = SparseAtoms(entries.data, rows, columns, entries.shape)
    else:
        made = DenseAtoms(atoms if isinstance(atoms, jax.Array) else as_array(atoms))
    if not jnp.isdtype(made.values.dtype, ("bool", "integral", "real floating")):
        raise TypeError(f"atoms must hold real numbers, not {made.values.dtype}.")
    if len(made.shape) < 2 or 0 in made.shape:
        raise ValueError(
            f"atoms must be a matrix with one atom in each row, not of shape {made.shape}."
        )
    check_finite("atoms", as_array(made.values))
    if isinstance(made, SparseAtoms):
        size = made.shape[0] * made.shape[1]
        if not 0 < _SPARSE * len(made.values) < size:
            return DenseAtoms(atoms.toarray() if hasattr(atoms, "toarray") else atoms.todense())
    return made
