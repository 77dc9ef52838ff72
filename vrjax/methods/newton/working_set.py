"""Narrow a Newton step to the columns that are likely to move, when those are few."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import ratio
from vrjax.data.dense import Dense
from vrjax.data.sparse import Block, Sparse
from vrjax.methods.newton.descent import Corners
from vrjax.problems.glm import GLM

_FEWEST_COLUMNS = 1024
_NEAR = 0.8
"""A zero is about to move if its gradient is this share of its l1 strength."""


class WorkingSet(NamedTuple):
    """Some columns of X.

    Attributes:
        fits: Whether there is room for the columns that must be among them.
        gather: `() ->` their indices and their design matrix. Call it only if they fit.
        accuracy: How far conjugate gradients should shrink the residual, given their lower price.
    """

    fits: Array
    gather: Callable[[], tuple[Array, Any]]
    accuracy: float


def working_set(problem: GLM, x: Array, gradient: Array, corners: Corners) -> WorkingSet | None:
    """The working set at x; None if the problem is too narrow to gain from one."""
    X, d = problem.X, problem.num_features
    if d < _FEWEST_COLUMNS:
        return None

    def by_column(entries: Array) -> Array:
        return jnp.max(entries[:d].reshape(d, -1), axis=1)

    used = by_column(~corners.holds(x))
    if isinstance(X, Dense):
        pull = by_column(jnp.abs(corners.residual(x, gradient)))
        return _dense(X, used, ratio(pull, jnp.sqrt(problem.column_squares)))
    near = corners._replace(l1=_NEAR * corners.l1).residual(x, gradient) != 0
    return None if X.transpose is None else _sparse(X, X.transpose, used | by_column(near))


def _dense(X: Dense, used: Array, pull: Array) -> WorkingSet:
    """Copy the columns in use, and fill up with those that are pulled hardest."""
    n, d = X.shape
    size = min(max(n + n // 4, 128), d // 8)

    def gather() -> tuple[Array, Dense]:
        rank = jnp.where(used, jnp.inf, pull).astype(jnp.float32)
        kept = jnp.sort(jax.lax.top_k(rank, size)[1])
        return kept, Dense(X.values[:, kept])

    return WorkingSet(jnp.sum(used) <= 0.9 * size, gather, 0.03)


def _sparse(X: Sparse, transpose: Block, wanted: Array) -> WorkingSet:
    """Copy the pieces of the wanted columns. The others that fill up the set count as empty."""
    owned = transpose.owned(wanted)
    size, room = len(wanted) // 8, -(-3 * len(owned) // 8)  # columns in use tend to be long

    def gather() -> tuple[Array, _Subset]:
        kept, places = _marked_first(wanted, size)
        pieces = _marked_first(owned, room)[0]
        owners, rows, values = (array[pieces] for array in transpose)  # type: ignore[index]
        values = jnp.where(owned[pieces, None], values, 0)
        block = Block(jnp.minimum(places[owners], size - 1), rows, values)
        return kept, _Subset(X, kept, dataclasses.replace(X, num_columns=size, transpose=block))

    return WorkingSet((jnp.sum(wanted) <= size) & (jnp.sum(owned) <= room), gather, 0.1)


def _marked_first(marks: Array, size: int) -> tuple[Array, Array]:
    """Put the marked entries first. Return the first `size` indices, and each entry's new place."""
    indices, seen = jnp.arange(len(marks), dtype=jnp.int32), jnp.cumsum(marks, dtype=jnp.int32)
    places = jnp.where(marks, seen - 1, seen[-1] + indices - seen)
    return jnp.zeros(size, jnp.int32).at[places].set(indices, mode="drop"), places


class _Subset(NamedTuple):
    """The products with some columns of a sparse matrix.

    Laying them out by rows would cost more than it saves, so `matvec` reads the whole matrix.

    Attributes:
        narrow: Only its `transpose` is of the kept columns.
    """

    whole: Sparse
    kept: Array
    narrow: Sparse

    @property
    def shape(self) -> tuple[int, int]:
        return self.narrow.shape

    @property
    def size(self) -> int:
        """How many entries a product reads, on average."""
        assert self.narrow.transpose is not None
        return (self.whole.size + min(self.narrow.transpose.values.size, self.whole.size)) // 2

    def matvec(self, w: Array) -> Array:
        zeros = jnp.zeros(self.whole.shape[1:] + w.shape[1:], w.dtype)
        return self.whole.matvec(zeros.at[self.kept].set(w))

    def rmatvec(self, u: Array) -> Array:
        return self.narrow.rmatvec(u)

    def squares_rmatvec(self, u: Array) -> Array:
        return self.narrow.squares_rmatvec(u)
