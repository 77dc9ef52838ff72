"""Narrow a Newton step to the columns that are likely to move, when those are few."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vrjax._tree import ratio
from vrjax.data.dense import Dense
from vrjax.data.sparse import Block, Sparse
from vrjax.methods.newton.corners import Kinks
from vrjax.methods.newton.descent import Layout
from vrjax.problems.glm import GLM
from vrjax.screening.working_set import Subset, cut_dense, cut_sparse, top_ranked

_FEWEST_COLUMNS = 1024
_NEAR = 0.8
"""A zero is about to move if its gradient is this share of its strength."""
_UNSETTLED = 0.1
"""A full set is kept while one of its columns is pulled with this share of the hardest pull."""


class Narrowing(NamedTuple):
    """The offer of a working set of X's columns.

    Attributes:
        fits: Whether there is room for the columns that must be among them.
        gather: `() ->` their indices and their design matrix. Call it only if they fit.
        accuracy: How far conjugate gradients should shrink the residual, given their lower price.
    """

    fits: Array
    gather: Callable[[], tuple[Array, Dense | Subset]]
    accuracy: float


def working_set(problem: GLM, x: Array, gradient: Array, corners: Kinks) -> Narrowing | None:
    """The working set at x; None if the problem is too narrow for one, or is in pieces."""
    X, d = problem.X, problem.num_features
    if d < _FEWEST_COLUMNS or not isinstance(X, Dense | Sparse):
        return None

    def by_column(entries: Array) -> Array:
        return jnp.max(entries[:d].reshape(d, -1), axis=1)

    used = by_column(~corners.holds(x))
    if isinstance(X, Dense):
        sizes = Layout(problem).spread(problem.column_squares, 0)
        pull = corners.pooled(x, ratio(corners.residual(x, gradient) ** 2, sizes))
        return _dense(X, used, jnp.sqrt(by_column(pull)))
    near = corners.weakened(_NEAR).residual(x, gradient) != 0
    return None if X.transpose is None else _sparse(X, X.transpose, used | by_column(near))


def _dense(X: Dense, used: Array, pull: Array) -> Narrowing:
    """Copy the columns in use, and fill up with those that are pulled hardest."""
    n, d = X.shape
    size = min(max(n + n // 4, 128), d // 8)

    def gather() -> tuple[Array, Dense]:
        kept = top_ranked(jnp.where(used, jnp.inf, pull), size)
        return kept, cut_dense(X, kept)

    # Correlated columns crowd into an early step. While those in use are far from settled, another
    # step on them will drop most, for far less than one on all the columns.
    unsettled = jnp.max(jnp.where(used, pull, 0)) >= _UNSETTLED * jnp.max(pull)
    # Otherwise the hardest pulled must get in, and a part of a group may not be able to move.
    needed = used | (~unsettled & (pull == jnp.max(pull)))
    return Narrowing(jnp.sum(needed) <= jnp.where(unsettled, size, 0.9 * size), gather, 0.03)


def _sparse(X: Sparse, transpose: Block, wanted: Array) -> Narrowing:
    """Copy the wanted columns, if there is room for them and for their pieces."""
    owned = transpose.owned(wanted)
    size, room = len(wanted) // 8, -(-3 * len(owned) // 8)  # columns in use tend to be long

    def gather() -> tuple[Array, Subset]:
        subset = cut_sparse(X, wanted, size, room)
        return subset.kept, subset

    return Narrowing((jnp.sum(wanted) <= size) & (jnp.sum(owned) <= room), gather, 0.1)
