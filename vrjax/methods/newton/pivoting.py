"""Minimise a quadratic with corners by pivots, each of which moves one entry on or off its corner.

That is slow to settle many entries, but it is not held up by columns that are nearly alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import like, ratio, stored
from vrjax._types import Scalar
from vrjax.methods.newton.corners import Corners


class _Tableau(NamedTuple):
    """A point whose basic entries are at their best, given the others.

    Attributes:
        matrix: H, swept on the basic entries. The row of any other entry holds what its move takes
            from each basic one, and what it adds to the gradient of the rest.
        promised: Twice the gain of the last move, had no corner stopped it.
        gained: About twice that of all the moves.
    """

    matrix: Array
    basic: Array
    x: Array
    gradient: Array
    promised: Array
    gained: Array
    pivots: Array


def pivoted(
    hessian: Array, x: Array, gradient: Array, corners: Corners, damping: Scalar = 0
) -> Array:
    """Go to the minimiser, from a point and the quadratic's gradient there.

    The entry that promises most moves, and the basic ones follow. If it reaches its minimum it
    becomes basic, but a basic one that reaches a corner first is dropped instead. So the basic
    columns stay independent. The matrix is updated as in Goodnight, "A Tutorial on the SWEEP
    Operator". `damping` is the share of its diagonal that H needs added to be definite.
    """
    eps, places = jnp.finfo(x.dtype).eps, jnp.arange(len(x), dtype=jnp.int32)
    # To undo a pivot magnifies the rounding by one over its size, so none is smaller than this.
    floor = jnp.maximum(eps ** (2 / 3), damping) * jnp.diag(hessian)

    def step(now: _Tableau) -> _Tableau:
        matrix, basic, x, gradient = now[:4]
        residual = jnp.where(basic, 0, corners.residual(x, gradient))
        bends = jnp.maximum(matrix[places, places], floor)
        j = jnp.argmax(ratio(residual**2, bends))
        j, bend, length, row = stored((j, bends[j], -ratio(residual[j], bends[j]), matrix[j]))
        move = length * jnp.where(basic, -row, places == j)
        lower, upper = corners.face(jnp.where(x == 0, -gradient, x))
        wall = jnp.where(move < 0, lower, upper)
        room = ratio(wall - x, move, jnp.inf)
        t, promised = jnp.minimum(jnp.min(room), 1), bend * length**2
        x = jnp.where(room <= t, wall, x + t * move)
        gradient += jnp.where(basic, 0, t * length * row)

        # If the moving entry itself ends on a corner, nothing turns.
        k = jnp.where(t < 1, jnp.argmin(room), j)
        turned = (places == k) & (basic | (t == 1))
        pivot = jnp.where(basic[k], matrix[k, k], bend * (t == 1))
        row = jnp.where(turned, jnp.where(basic, 1, -1), matrix[k])
        turned, row, shares = stored((turned, row, ratio(row, pivot)))
        matrix = jnp.where(turned[:, None] | turned, 0, matrix) - shares[:, None] * row
        counts = promised, now.gained + t * promised, now.pivots + 1
        return like(_Tableau(matrix, basic ^ turned, x, gradient, *counts), now)

    def unfinished(now: _Tableau) -> Array:
        return (now.promised > eps * now.gained) & (now.pivots < 10 * len(x))

    none, zero = jnp.zeros(len(x), bool), jnp.zeros((), x.dtype)
    first = _Tableau(hessian + jnp.diag(floor), none, x, gradient, zero + 1, zero, jnp.int32(0))
    return jax.lax.while_loop(unfinished, step, first).x
