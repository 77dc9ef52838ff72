"""The two atoms that a Frank-Wolfe step needs from each constraint set.

A point is a convex combination of atoms that can be read off its coordinates, so no list of past
atoms is kept. The atoms share the point's signs, which makes `l1·|w|` linear in their weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vrjax._tree import ratio
from vrjax.penalties.elastic_ball import ElasticNetBall
from vrjax.penalties.terms import Box, L1Ball, L2Ball, Simplex, Term, soft_threshold

SETS = (Simplex, L1Ball, ElasticNetBall, L2Ball, Box)


class Atoms(NamedTuple):
    """With the cost of a point x being `gradient·x + l1·|x|`:

    Attributes:
        toward: The cheapest point of the set.
        away: The dearest atom that has some weight in the present point.
        weight: That weight. In a box, which is a product of segments, each coordinate has its own.
        left: What each coordinate comes to when that weight is gone, where rounding must not blur
            it; else NaN.
    """

    toward: Array
    away: Array
    weight: Array
    left: Array


def atoms(term: Term, w: Array, gradient: Array, l1: Array) -> Atoms:
    """Find the atoms at a point `w` of the set."""
    if isinstance(term, Box):
        return _box(term, w, gradient, l1)
    if isinstance(term, Simplex | L1Ball):
        return _polytope(term, w, gradient, l1)
    ball = curved_ball(term)
    assert ball is not None
    return _curved(ball, w, gradient, l1)


def curved_ball(term: Term) -> ElasticNetBall | None:
    """An l2 or elastic-net ball as the latter; None for a polytope."""
    if isinstance(term, L2Ball):
        return ElasticNetBall(term.radius**2 / 2, 0.0)
    return term if isinstance(term, ElasticNetBall) else None


def onto_set(term: Term, w: Array) -> Array:
    """Undo the drift that rounding gives to a convex combination, leaving zeros as they are."""
    if isinstance(term, Simplex):
        return jnp.maximum(w, 0) * (term.radius / jnp.sum(jnp.maximum(w, 0)))
    if isinstance(term, L1Ball):
        return w * jnp.minimum(ratio(term.radius, jnp.sum(jnp.abs(w)), 1), 1)
    return term.prox(w, 0.0) if isinstance(term, Box) else w


def _only(index: Array, values: Array) -> Array:
    return jnp.where(jnp.arange(values.size).reshape(values.shape) == index, values, 0)


def _polytope(term: Simplex | L1Ball, w: Array, gradient: Array, l1: Array) -> Atoms:
    """The atoms are the vertices, and inside an l1 ball also the origin."""
    ball, radius = isinstance(term, L1Ball), jnp.asarray(term.radius, w.dtype)
    signs = -jnp.sign(gradient) if ball else jnp.ones_like(w)
    costs = signs * gradient + l1
    toward = _only(jnp.argmin(costs), radius * signs)
    held = jnp.where(w == 0, -jnp.inf, jnp.sign(w) * gradient + l1)
    away = _only(jnp.argmax(held), radius * jnp.sign(w))
    weight = jnp.sum(jnp.where(away == 0, 0, jnp.abs(w))) / radius
    if ball:
        toward = jnp.where(jnp.min(costs) < 0, toward, 0)
        spare = 1 - jnp.sum(jnp.abs(w)) / radius
        origin = (spare > 8 * jnp.finfo(w.dtype).eps) & (jnp.max(held) < 0)
        away, weight = jnp.where(origin, 0, away), jnp.where(origin, spare, weight)
    return Atoms(toward, away, weight, jnp.where(away == 0, jnp.nan, away * 0))


def _curved(term: ElasticNetBall, w: Array, gradient: Array, l1: Array) -> Atoms:
    """The atoms are the origin and the boundary point on the ray through `w`."""
    share = jnp.minimum(1 / term.fit(w), 1)
    uphill = jnp.sum(gradient * w + l1 * jnp.abs(w)) > 0
    origin = (1 - share > 8 * jnp.finfo(w.dtype).eps) & ~uphill
    away, weight = jnp.where(origin, 0, ratio(w, share)), jnp.where(origin, 1 - share, share)
    toward = term.maximiser(-soft_threshold(gradient, l1))
    return Atoms(toward, away, weight, jnp.full_like(w, jnp.nan))


def _box(term: Box, w: Array, gradient: Array, l1: Array) -> Atoms:
    """Each coordinate lies between two neighbours among its bounds and, under l1, zero."""
    lower, upper = term.bounds(w)
    corner = jnp.clip(jnp.zeros_like(w), lower, upper)
    toward = jnp.where(gradient > l1, lower, jnp.where(gradient < -l1, upper, corner))
    below = jnp.where((l1 > 0) & (w > corner), corner, lower)
    above = jnp.where((l1 > 0) & (w < corner), corner, upper)
    rising = gradient + l1 * jnp.sign(w) > 0
    away, left = jnp.where(rising, above, below), jnp.where(rising, below, above)
    on_knot = (w <= lower) | (w >= upper) | ((l1 > 0) & (w == corner))
    weight = jnp.where(on_knot, 1, ratio(w - left, away - left, 1))
    return Atoms(toward, jnp.where(on_knot, w, away), weight, jnp.where(on_knot, jnp.nan, left))
