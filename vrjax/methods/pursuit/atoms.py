"""A set of atoms: how one is chosen, and the constants that acceleration needs.

Here a point is one flat vector, with the leaves of the params laid end to end.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vrjax._checks import check_choice
from vrjax._tree import ratio
from vrjax._types import Matrix, Params
from vrjax.methods.pair import is_placeholder
from vrjax.methods.pursuit.dictionary import Dictionary, SparseAtoms, as_dictionary
from vrjax.sampling import draws

Atoms: TypeAlias = Matrix | Literal["coordinates"] | None
"""A matrix with one atom in each row. None stands for the coordinates too."""

Oracle: TypeAlias = Callable[[Any], Params]
"""`gradient ->` an atom shaped like the params, or the number of one of `atoms`."""

Sampler: TypeAlias = Callable[[Array], Params]
"""`key ->` the same."""

_LARGEST_FACTORED = 1 << 24
"""A sparse matrix that would have more numbers is never made dense to derive its constants."""


def flatten(tree: Params) -> tuple[Array, Callable[[Array], Params]]:
    """The leaves as one vector of at least single precision, and the function that undoes it."""
    vector, unravel = ravel_pytree(tree)
    if not jnp.issubdtype(vector.dtype, jnp.floating):
        raise TypeError(f"params and gradients must be real floats, not {vector.dtype}.")
    wide = vector.astype(jnp.promote_types(vector.dtype, jnp.float32))
    return wide, lambda flat: unravel(flat.astype(vector.dtype))


def no_remainder(params: Params) -> Array | None:
    """A zero for what rounding will keep from the params; None if no leaf has half precision."""
    narrow = any(jnp.finfo(jnp.result_type(leaf)).bits < 32 for leaf in jax.tree.leaves(params))
    return jnp.zeros_like(flatten(params)[0]) if narrow else None


def rounded(vector: Array, params: Params) -> Array:
    """What the params' dtypes keep of a flat vector. XLA may drop a cast there and back."""

    def keep(values: Array, leaf: Array) -> Array:
        limits = jnp.finfo(jnp.result_type(leaf))
        return jax.lax.reduce_precision(values, limits.nexp, limits.nmant)

    wide = jax.tree.map(lambda leaf: jnp.asarray(leaf, vector.dtype), params)
    return ravel_pytree(jax.tree.map(keep, ravel_pytree(wide)[1](vector), params))[0]


class Atom(NamedTuple):
    """A direction z, and its place in the set if it has one."""

    vector: Array
    number: Array | None

    def slope(self, gradient: Array) -> Array:
        """⟨∇f, z⟩."""
        return jnp.sum(gradient * self.vector)

    def square(self) -> Array:
        """|z|²."""
        return jnp.sum(self.vector**2)

    def add_to(self, weights: Array | None, amount: Array) -> Array | None:
        """Record a move by `amount` times this atom."""
        return None if weights is None else weights.at[self.number].add(amount)


class Geometry(NamedTuple):
    """What acceleration needs to know of atoms that are drawn uniformly, with P = E[z zᵀ]⁺.

    Attributes:
        leverages: Each atom's zᵀ P z, times its probability. They sum to the atoms' rank.
        greedy_nu: A value of ν that holds for every gradient: the rank times the largest |z|².
        random_nu: The least ν' that holds for every gradient.
    """

    leverages: Array
    greedy_nu: Array
    random_nu: Array


class AtomSet(NamedTuple):
    """The rows of a matrix or, with None, the coordinates; and the user's own ways to choose."""

    matrix: Dictionary | None
    oracle: Oracle | None
    sampler: Sampler | None

    def count(self, point: Array) -> int:
        """How many atoms there are."""
        return point.size if self.matrix is None else self.matrix.shape[0]

    def check_width(self, size: int) -> None:
        """Refuse atoms that do not fit params of that many numbers."""
        if self.matrix is not None and math.prod(self.matrix.shape[1:]) != size:
            raise ValueError(
                f"atoms has shape {self.matrix.shape}, but the params hold {size} numbers: "
                f"give one atom of width {size} in each row."
            )

    def no_weights(self, params: Params) -> Array | None:
        """A zero for each atom; None if the user's functions give atoms that have no number."""
        point, _ = flatten(params)
        if not is_placeholder(params):
            self.check_width(point.size)
        chosen = []
        if self.oracle is not None:
            chosen.append(jax.eval_shape(self.steepest, params))
        if self.sampler is not None:
            chosen.append(jax.eval_shape(lambda: self.sample(draws.seed(0), point)))
        numbered = all(atom.number is not None for atom in chosen)
        return jnp.zeros(self.count(point), point.dtype) if numbered else None

    def slopes(self, gradient: Array, numbers: Array | None = None) -> Array:
        """⟨∇f, z⟩ for the given atoms, or for all."""
        which = slice(None) if numbers is None else numbers
        self.check_width(gradient.size)
        return gradient[which] if self.matrix is None else self.matrix.products(gradient, which)

    def steepest(self, gradient: Params, among: Array | None = None) -> Atom:
        """The oracle (D.2), up to a sign on which no step depends."""
        flat, _ = flatten(gradient)
        if self.oracle is not None:
            return self._read("oracle", self.oracle(gradient), flat)
        best = argmax(jnp.abs(self.slopes(flat, among)))
        return self._atom(best if among is None else among[best], flat)

    def sample(self, seed: draws.Seed, point: Array) -> Atom:
        """A random atom."""
        if self.sampler is not None:
            return self._read("sampler", self.sampler(draws.as_key(seed)), point)
        return self._atom(draws.integers(seed, self.count(point)), point)

    def geometry(self, point: Array) -> Geometry:
        """The constants of Theorems D.3.2.2 and D.3.2.3. P itself is never formed.

        They are held fixed under `grad`, as an SVD has no derivative where its values repeat.
        """
        matrix, one = jax.lax.stop_gradient(self.matrix), jnp.ones((), point.dtype)
        if matrix is None:
            return Geometry(one, point.size * one, point.size * one)
        if isinstance(matrix, SparseAtoms) and math.prod(matrix.shape) > _LARGEST_FACTORED:
            largest = jnp.max(matrix.squares(point.dtype))  # and no leverage is above 1
            return Geometry(one, min(matrix.shape) * largest, matrix.shape[0] * largest)
        rows = matrix.dense(point.dtype)
        # The rank is judged on unit atoms, so that a short atom is not mistaken for rounding.
        norms = jnp.linalg.norm(rows, axis=1, keepdims=True)
        basis, spectrum, _ = jnp.linalg.svd(ratio(rows, norms), full_matrices=False)
        spanned = spectrum > spectrum[0] * max(rows.shape) * jnp.finfo(rows.dtype).eps
        basis *= spanned
        leverages = jnp.sum(jnp.linalg.qr(norms * basis)[0] ** 2 * spanned, axis=1)
        greedy = jnp.sum(leverages) * jnp.max(norms) ** 2
        # In that basis the denominator of ν' is the identity, which leaves an eigenvalue.
        scaled = jnp.sqrt(len(rows) * leverages)[:, None] * norms * basis
        random = jnp.linalg.norm(scaled, ord=2) ** 2
        return Geometry(leverages, *(jnp.where(nu > 0, nu, 1) for nu in (greedy, random)))

    def _atom(self, number: Array, point: Array) -> Atom:
        if self.matrix is None:
            return Atom(jax.nn.one_hot(number, point.size, dtype=point.dtype), number)
        self.check_width(point.size)
        return Atom(self.matrix.row(number, point.dtype), number)

    def _read(self, source: str, answer: Params, point: Array) -> Atom:
        vector, _ = ravel_pytree(answer)
        if vector.size == 1 and jnp.issubdtype(vector.dtype, jnp.integer):
            return self._atom(jnp.clip(vector[0], 0, self.count(point) - 1), point)
        if vector.size != point.size:
            raise ValueError(
                f"{source} must return an atom's number, or an atom of width {point.size} like "
                f"the params, but returned {vector.size} numbers."
            )
        return Atom(vector.astype(point.dtype), None)


def atom_set(atoms: Atoms, oracle: Oracle | None = None, sampler: Sampler | None = None) -> AtomSet:
    """Check the `atoms`, `oracle` and `sampler` options."""
    for name, function in {"oracle": oracle, "sampler": sampler}.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")
    if atoms is None or isinstance(atoms, str):
        check_choice("atoms", atoms, (None, "coordinates"))
        return AtomSet(None, oracle, sampler)
    if callable(atoms):
        raise TypeError("atoms must be a matrix or None. Pass a function as oracle= or sampler=.")
    return AtomSet(as_dictionary(atoms), oracle, sampler)


def argmax(values: Array) -> Array:
    """The first largest entry's place, by two plain reductions, which a CPU can vectorise."""
    places = jnp.arange(len(values), dtype=jnp.int32)
    return jnp.min(jnp.where(values < jnp.max(values), len(values) - 1, places))
