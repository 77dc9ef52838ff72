"""Minimise a quadratic with a known matrix, plus an l1 penalty and bounds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import like, ratio
from vrjax.methods.newton.descent import Corners
from vrjax.problems.dense import exact_dot
from vrjax.problems.terms import soft_threshold

_ROUNDS = 50
_SWEEPS = 3
_ACCURACY = 0.01
"""The search ends when what seems left to gain is this share of what it has gained."""


class _Search(NamedTuple):
    x: Array
    gradient: Array
    damping: Array
    rounds: Array
    done: Array


def minimise_quadratic(hessian: Array, gradient: Array, start: Array, corners: Corners) -> Array:
    """Approach the minimiser of `g·s + s·H s / 2 + corners(start + s)`; return `start + s`.

    Each round lets coordinate descent choose which entries leave or join a corner, then solves
    for the others at once, which no ill conditioning slows. With no corners that is one solve.
    """
    diagonal, smooth = (
        jnp.diag(hessian),
        ~jnp.any((corners.l1 > 0) | (corners.lower > -jnp.inf) | (corners.upper < jnp.inf)),
    )
    inverse = ratio(1, diagonal)

    def one_round(search: _Search) -> _Search:
        sweeps = jnp.where(smooth, 0, _SWEEPS)
        x, slope = _coordinate_sweeps(hessian, inverse, search.x, search.gradient, corners, sweeps)
        free = ~corners.holds(x) & (diagonal > 0)
        residual = jnp.where(free, slope + corners.l1 * jnp.sign(x), 0)
        block = jnp.where(free[:, None] & free, hessian, 0)
        block += jnp.diag(jnp.where(free, search.damping * diagonal, 1))
        factor = jax.lax.linalg.cholesky(block, symmetrize_input=False)
        direction = -jax.scipy.linalg.cho_solve((factor, True), residual)
        solved = jnp.isfinite(direction).all()
        direction = jnp.where(solved, direction, 0)
        x, slope, forgone = _projected_search(hessian, x, slope, residual, direction, corners)

        gained = -jnp.sum(
            (gradient + slope) * (x - start) / 2 + corners.l1 * (jnp.abs(x) - jnp.abs(start))
        )
        left = forgone + jnp.sum(corners.residual(x, slope) ** 2 * inverse) / 2
        done = solved & (smooth | (left <= _ACCURACY * gained) | (gained <= 0))
        damping = jnp.where(solved, search.damping, 30 * search.damping)
        return like(_Search(x, slope, damping, search.rounds + 1, done), search)

    damping = jnp.asarray(8 * jnp.finfo(start.dtype).eps)
    search = _Search(start, gradient, damping, jnp.int32(0), jnp.array(False))
    return jax.lax.while_loop(lambda s: ~s.done & (s.rounds < _ROUNDS), one_round, search).x


def _coordinate_sweeps(
    hessian: Array, inverse: Array, x: Array, slope: Array, corners: Corners, sweeps: Array
) -> tuple[Array, Array]:
    constants = jnp.stack([inverse, *corners], axis=1)

    def step(count: Array, both: Array) -> Array:
        j = count % len(x)
        length, l1, lower, upper = constants[j]
        old, pull = both[:, j]
        new = jnp.clip(soft_threshold(old - length * pull, length * l1), lower, upper)
        own = jnp.where(jnp.arange(len(x)) == j, new, both[0])
        return jnp.stack([own, both[1] + (new - old) * hessian[j]])

    x, slope = jax.lax.fori_loop(0, sweeps * len(x), step, jnp.stack([x, slope]))
    return x, slope


def _projected_search(
    hessian: Array, x: Array, slope: Array, residual: Array, direction: Array, corners: Corners
) -> tuple[Array, Array, Array]:
    """Try several lengths, stopping each entry at its corner. Also say what that forgoes."""
    lower, upper = corners.face(x)
    wall = jnp.where(direction < 0, lower, upper)
    room = ratio(wall - x, direction, jnp.inf)
    first = jnp.minimum(jnp.min(room), 1)
    lengths = (
        (first ** jnp.array([0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.85, 1], x.dtype))
        .at[-1]
        .set(first)[:, None]
    )
    points = jnp.where(lengths >= room, wall, x + lengths * direction)
    bends = exact_dot(points - x, hessian)
    gains = -jnp.sum((residual + bends / 2) * (points - x), axis=1)
    best = jnp.argmax(gains)
    return points[best], slope + bends[best], -jnp.sum(residual * direction) / 2 - gains[best]
