"""Minimise a convex function of one variable on an interval."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import ratio

_MAX_STEPS = 30


def line_minimum(derivative: Callable[[Array], Array], longest: Array) -> Array:
    """The minimiser on `[0, longest]`, by Newton's method inside a shrinking bracket.

    One step is exact for a quadratic. Otherwise it stops when the slope has fallen a thousandfold.
    """

    def measure(t: Array) -> tuple[Array, Array]:
        return jax.jvp(derivative, (t,), (jnp.ones_like(t),))

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, low, high, overshot, t, slope, curvature = carry
        newton = t - ratio(slope, curvature, jnp.inf * jnp.sign(slope))
        inside = (low < newton) & (newton < high)
        t = jnp.where(inside, newton, jnp.where(overshot, (low + high) / 2, high))
        slope, curvature = measure(t)
        falling = slope <= 0
        low, high = jnp.where(falling, t, low), jnp.where(falling, high, t)
        return count + 1, low, high, overshot | ~falling, t, slope, curvature

    def unsettled(carry: tuple[Array, ...]) -> Array:
        count, low, high, _, _, slope, _ = carry
        flat = jnp.abs(slope) <= 1e-3 * jnp.abs(first)
        return (first < 0) & (low < high) & ~flat & (count < _MAX_STEPS)

    zero = jnp.zeros_like(longest)
    first, curvature = measure(zero)
    start: tuple[Array, ...] = jnp.int32(0), zero, longest, jnp.array(False), zero, first, curvature
    count, low, _, _, t, _, _ = jax.lax.while_loop(unsettled, improve, start)
    return jnp.where(count < _MAX_STEPS, t, low)
