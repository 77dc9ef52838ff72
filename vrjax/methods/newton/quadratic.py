"""Minimise a quadratic with a known matrix, plus an l1 penalty and bounds."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import any_lane, entries, like, only_if, ratio, stored
from vrjax.backend.devices import by_platform
from vrjax.backend.meshes import overwritten
from vrjax.backend.products import exact_dot
from vrjax.methods.newton.corners import Corners
from vrjax.methods.newton.pivoting import pivoted
from vrjax.penalties.terms import soft_threshold
from vrjax.screening.working_set import marked

Test = Callable[[Array, Array], Array]
_Point = tuple[Array, Array]


class _Search(NamedTuple):
    x: Array
    gradient: Array
    gained: Array
    damping: Array
    """The share of its diagonal that H needs added if it is to be factorised."""
    rounds: Array
    done: Array


def minimise_quadratic(
    hessian: Array,
    gradient: Array,
    start: Array,
    corners: Corners,
    *,
    accuracy: float = 1.0,
    enough: Test | None = None,
) -> tuple[Array, Array]:
    """Approach the minimiser of `g·s + s·H s / 2 + corners(start + s)`.

    Each round lets coordinate descent choose which entries leave or join a corner, then solves
    for the others at once, which no ill conditioning slows. With no corners that is one solve.
    It stops when what seems left to gain is `accuracy` times what it has gained, unless
    `enough(point, gradient)` is given to decide. Where the free columns are nearly dependent, a
    round may settle only one entry, so pivots finish what a few rounds have not.
    Return `start + s`, and the rounds taken.
    """
    diagonal = jnp.diag(hessian)
    inverse, noise = ratio(1, diagonal), 8 * jnp.finfo(start.dtype).eps
    smooth = ~corners.exist()
    sweeps = jnp.where(smooth, 0, 1 if enough else min(max(len(start) // 100, 3), 10))

    def one_round(search: _Search) -> _Search:
        x, slope = coordinate_sweeps(hessian, search.x, search.gradient, corners, sweeps)
        free = ~corners.holds(x) & (diagonal > 0)
        residual = jnp.where(free, slope + corners.l1 * jnp.sign(x), 0)
        direction = -_solve_block(hessian, search.damping * diagonal, free, residual)
        found, won = _projected_search(hessian, x, slope, residual, direction, corners)
        promised = -jnp.sum(residual * direction) / 2
        # Rounding can give H a negative curvature, down which the model would fall for ever.
        move = found[0] - start
        bend = jnp.sum((found[1] - gradient) * move + noise * jnp.abs(gradient * move))
        solved = jnp.isfinite(direction).all() & (bend >= 0)
        x, slope = optax.tree.where(solved, found, (x, slope))

        tolls = corners.l1 * (jnp.abs(x) - jnp.abs(start))
        gained = jnp.sum((gradient + slope) * (start - x) / 2 - tolls)
        if enough is None:
            # Of what seems left to gain, the first part is far too high and the second too low.
            left = (promised - won) / 2 + 10 * jnp.sum(corners.residual(x, slope) ** 2 * inverse)
            # A gradient's rounding makes a flat direction slope, and each round would go down it.
            futile = (search.rounds >= 3) & (gained <= noise * jnp.sum(jnp.abs(gradient * start)))
            near = (left <= accuracy * gained) | (gained <= search.gained)
            done = jnp.where(solved, smooth | near | futile, search.damping > 1e-2)
        else:
            done = enough(x, slope) | (solved & jnp.all(x == search.x))
        damping = jnp.where(solved, search.damping, 30 * search.damping)
        return like(_Search(x, slope, gained, damping, search.rounds + 1, done), search)

    def by_pivots(search: _Search) -> Array:
        x, slope = search[:2]
        found = pivoted(hessian, x, slope, corners, search.damping)
        move, tolls = found - x, corners.l1 * (jnp.abs(found) - jnp.abs(x))
        bend = jnp.sum(exact_dot(hessian, move) * move)
        return jnp.where((bend >= 0) & (jnp.sum(slope * move + tolls) + bend / 2 < 0), found, x)

    rounds = max(8, len(start) // 64)  # which take about as long as the pivots would
    damping, zero = jnp.asarray(noise), jnp.zeros_like(noise)
    done = enough(start, gradient) if enough else jnp.array(False)
    search = _Search(start, gradient, zero, damping, jnp.int32(0), done)
    search = jax.lax.while_loop(lambda s: ~s.done & (s.rounds < rounds), one_round, search)
    return only_if(~search.done, lambda: by_pivots(search), search.x), search.rounds


def coordinate_sweeps(
    hessian: Array, x: Array, slope: Array, corners: Corners, sweeps: Array | int
) -> tuple[Array, Array]:
    """Step, in each sweep, on every entry that is off its corner or is pulled away from it."""
    constants = jnp.stack([ratio(1, jnp.diag(hessian)), *corners], axis=1)

    def sweep(_: Array, both: _Point) -> _Point:
        order, count = marked(~corners.holds(both[0]) | (corners.residual(*both) != 0))

        def step(number: Array, both: _Point) -> _Point:
            (x, slope), j = both, order[number]
            length, l1, lower, upper = constants[j]
            new = jnp.clip(soft_threshold(x[j] - length * slope[j], length * l1), lower, upper)
            new, change = stored(jnp.stack([new, new - x[j]]))
            return overwritten(x, new, j), slope + change * hessian[j]

        return jax.lax.fori_loop(0, count, step, both)

    return jax.lax.fori_loop(0, sweeps, sweep, (x, slope))


def _solve_block(hessian: Array, ridge: Array, free: Array, residual: Array) -> Array:
    """Solve with the free rows and columns, their diagonal raised by `ridge`. NaN if that fails."""
    size, whole = len(free), functools.partial(_solve, hessian, ridge, free, residual)

    def in_least_room() -> Array:
        """A factor costs the cube of its size, so the block gets the smallest that holds it."""
        (order, count), ranks = marked(free), (size * 9 // 16, size * 3 // 4)

        def within(rank: int) -> Array:
            chosen = order[:rank]
            found = _solve(hessian[chosen][:, chosen], *entries((ridge, free, residual), chosen))
            return jnp.zeros_like(residual).at[chosen].set(found)

        branches = [*(functools.partial(within, rank) for rank in ranks), whole]
        # If each lane chose for itself, `vmap` would factorise at every size.
        return jax.lax.switch(jnp.sum(any_lane(count > jnp.array(ranks))), branches)

    # An accelerator takes seconds to compile each factorisation, and is slow to gather columns.
    return whole() if size <= 384 else by_platform(cpu=in_least_room, other=whole)


def _solve(hessian: Array, ridge: Array, free: Array, residual: Array) -> Array:
    block = jnp.where(free[:, None] & free, hessian, 0) + jnp.diag(jnp.where(free, ridge, 1))
    return factorised(block)(residual)


def factorised(matrix: Array) -> Callable[[Array], Array]:
    """What divides by a positive definite matrix. It gives NaN for any other."""
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)  # LAPACK's own order
    return functools.partial(jax.scipy.linalg.cho_solve, (factor, True))


def _projected_search(
    hessian: Array, x: Array, slope: Array, residual: Array, direction: Array, corners: Corners
) -> tuple[_Point, Array]:
    """Try several lengths, stopping each entry at its corner. Also say what that gains.

    With collinear columns, stopping a few entries spoils the whole move. So some tries cross zero.
    """
    lower, upper = corners.face(x)
    wall = jnp.where(direction < 0, lower, upper)
    room = ratio(wall - x, direction, jnp.inf)
    first = jnp.minimum(jnp.min(room), 1)
    powers = jnp.array([0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85], x.dtype)
    lengths = jnp.append(first**powers, first)[:, None]
    points = jnp.where(lengths >= room, wall, x + lengths * direction)
    crossing = x + jnp.array([[1], [0.5], [0.2], [0.05]], x.dtype) * direction
    points = jnp.concatenate([points, jnp.clip(crossing, corners.lower, corners.upper)])
    bends = exact_dot(points - x, hessian)
    tolls = jnp.where(points * x < 0, 2 * corners.l1 * jnp.abs(points), 0)
    gains = -jnp.sum((residual + bends / 2) * (points - x) + tolls, axis=1)
    best = jnp.argmax(gains)
    return (points[best], slope + bends[best]), gains[best]
