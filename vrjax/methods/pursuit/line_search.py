"""Minimise a convex function of one number from its values alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_GOLDEN = (3 - 5**0.5) / 2
_MAX_ROUNDS = 40
_SHORTFALL = 0.01


class _Bracket(NamedTuple):
    """Three steps in rising order, the function's values there, and the rounds spent."""

    steps: Array
    values: Array
    rounds: Array


def line_search(function: Callable[[Array], Array], reach: Array) -> tuple[Array, Array]:
    """Find a step that gains 99% of what the best would, and is never worse than a step of 0.

    It tries `-reach` and `reach` first, and also returns the reach for the next search.
    """
    limits = jnp.finfo(reach.dtype)

    def value(step: Array) -> Array:
        found = jnp.asarray(function(step), reach.dtype)
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    steps = reach * jnp.array([-1, 0, 1], reach.dtype)
    first = _Bracket(steps, jax.lax.map(value, steps), jnp.int32(0))
    start = first.values[1]
    noise = 4 * limits.eps * jnp.abs(start)

    def unsettled(bracket: _Bracket) -> Array:
        (left, right), middle = jnp.diff(bracket.steps), bracket.values[1]
        rises = bracket.values[::2] - middle
        # A convex function lies above each chord's extension, which bounds what is left to gain.
        left_over = jnp.maximum(rises[0] * right / left, rises[1] * left / right)
        wanted = jnp.any(rises < 0) | (left_over > _SHORTFALL * (start - middle) + noise)
        return wanted & (bracket.rounds < _MAX_ROUNDS)

    def probe(bracket: _Bracket) -> _Bracket:
        step = _next_step(bracket)
        steps, values = jnp.append(bracket.steps, step), jnp.append(bracket.values, value(step))
        order = jnp.argsort(steps)
        steps, values = steps[order], values[order]
        keep = jnp.arange(3) + (jnp.min(values[2:]) < jnp.min(values[:2]))
        return _Bracket(steps[keep], values[keep], bracket.rounds + 1)

    last = jax.lax.while_loop(unsettled, probe, first)
    best = jnp.argmin(last.values)
    step = jnp.where(last.values[best] < start, last.steps[best], 0)
    unresolved = jnp.all(jnp.abs(first.values - start) <= 16 * noise)
    reach = jnp.where(unresolved, 4 * reach, jnp.maximum(2 * jnp.abs(step), reach / 2))
    return step, jnp.clip(reach, limits.tiny**0.25, limits.max**0.25)


def _next_step(bracket: _Bracket) -> Array:
    """Look further out while an end is lowest; then take turns at a parabola and a golden cut."""
    low, middle, high = bracket.steps
    left, right = middle - low, high - middle
    before, after = bracket.values[::2] - bracket.values[1]
    vertex = (before * right**2 - after * left**2) / (2 * (before * right + after * left))
    useful = (bracket.rounds % 2 == 0) & (jnp.abs(vertex) > 0.01 * jnp.minimum(left, right))
    useful &= (-left < vertex) & (vertex < right)
    inside = middle + jnp.where(useful, vertex, _GOLDEN * jnp.where(right > left, right, -left))
    outside = jnp.where(after < before, high + 2 * right, low - 2 * left)
    return jnp.where(jnp.minimum(before, after) < 0, outside, inside)
