"""Find out whether an interpolation problem has any feasible point.

Where it has none, the multipliers of a randomised method grow without end, but too slowly and too
noisily to prove it. So once they look suspicious, conjugate gradients minimise the squared
distance from `X @ θ` to the sets. With r the residual of any margins z, and Π the projection,
every feasible θ has `r·Xθ <= r·Π(z)`. If the distance cannot reach zero, `Xᵀr` vanishes while
`r·Π(z)` stays negative, and no θ of a size that floating point could check is feasible.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import any_lane, like, per_row, ratio
from vrjax.problems.interpolation import Interpolation

_PATIENCE = 8
"""The passes that a method takes before it is suspected."""
_SUSPICION = 8
"""How many times its value at an optimum `-mean σ(α) / v·θ` must be for one iteration."""
_MOST_ITERATIONS = 16
"""Between two passes of the method."""
_LONG_RUN = 128
"""A slight contradiction raises no suspicion, so after this many passes every fourth is probed."""


class Probe(NamedTuple):
    """The conjugate gradient iteration, and what it has found.

    Attributes:
        nearest: The projection of the margins onto the sets.
        residuals: The margins less that. Kept apart, they have digits that the margins lack.
        settled: Whether the question is answered, either way.
        passes: What it spent at the start of this stage.
    """

    nearest: Array
    residuals: Array
    gradient: Array
    direction: Array
    settled: Array
    refuted: Array
    passes: Array


def new_probe(problem: Interpolation) -> Probe:
    """A probe at θ = 0."""
    zeros, no = jnp.zeros_like(problem.params_shape()), jnp.array(False)
    nearest = problem.sets.project(jnp.zeros(problem.margins_shape, problem.dtype))
    return Probe(nearest, -nearest, zeros, zeros, no, no, jnp.zeros((), problem.dtype))


def watch(
    problem: Interpolation, probe: Probe, alpha: Array, v: Array, smoothness: Array, stage: Array
) -> Probe:
    """Take as many iterations as the multipliers call for: none, in a short and sound run."""
    touching = problem.sets.project(per_row(smoothness, alpha) * alpha)
    promised = -jnp.sum(alpha * touching) / problem.num_examples
    delivered = jnp.abs(jnp.sum(v * problem.mirror.link(v)))
    suspicion = ratio(promised, _SUSPICION * delivered, jnp.where(promised > 0, jnp.inf, 0))
    wanted = jnp.where(stage >= _PATIENCE, jnp.minimum(suspicion, _MOST_ITERATIONS), 0)
    wanted = jnp.maximum(wanted, (stage >= _LONG_RUN) & (stage % 4 == 0))

    def unfinished(probe: Probe) -> Array:
        return ~probe.settled & (probe.passes + 1 <= wanted)

    return jax.lax.while_loop(
        lambda probe: any_lane(unfinished(probe)),
        lambda old: optax.tree.where(unfinished(old), like(_iterate(problem, old), old), old),
        probe._replace(passes=jnp.zeros_like(probe.passes)),
    )


def _iterate(problem: Interpolation, probe: Probe) -> Probe:
    """One step of Polak and Ribière's method, on columns scaled to a mean square of 1."""
    eps, nearest, residuals = float(jnp.finfo(problem.dtype).eps), probe.nearest, probe.residuals
    units = per_row(ratio(1, jnp.sqrt(problem.column_squares)), probe.gradient)
    gradient = units * problem.combine(residuals)

    # In these units a feasible θ is at least `shortfall / |gradient|` long.
    shortfall = -jnp.sum(residuals * nearest) / problem.num_examples
    size = _root_mean_square(problem.residuals(jnp.zeros_like(nearest)))
    distance = _root_mean_square(residuals)
    feasible = distance <= 64 * eps * (size + _root_mean_square(nearest))
    slope = jnp.linalg.norm(gradient) + eps * distance
    refuted = ~feasible & (shortfall > min(eps**-0.7, 1e8) * size * slope)

    turn = ratio(jnp.sum(gradient * (gradient - probe.gradient)), jnp.sum(probe.gradient**2))
    direction = jnp.maximum(turn, 0) * probe.direction - gradient
    change = problem.margins(units * direction)
    moved = _moved(problem, probe, _line_search(problem, probe, change) * change)
    return Probe(*moved, gradient, direction, feasible | refuted, refuted, probe.passes + 1)


def _moved(problem: Interpolation, probe: Probe, change: Array) -> tuple[Array, Array]:
    """The nearest points and the residuals, after a change to the margins."""
    offsets = probe.residuals + change
    margins = probe.nearest + offsets
    nearest = problem.sets.project(margins)
    return nearest, jnp.where(nearest == margins, 0, offsets - (nearest - probe.nearest))


def _line_search(problem: Interpolation, probe: Probe, change: Array) -> Array:
    """The step that brings the margins nearest to the sets, by secants. It does not read X."""

    def slope(step: Array | int) -> Array:
        return jnp.sum(_moved(problem, probe, step * change)[1] * change)

    def secant(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        best, at_best, other, at_other = carry
        step = best - at_best * ratio(best - other, at_best - at_other)
        found = slope(step)
        better = jnp.abs(found) < jnp.abs(at_best)
        return optax.tree.where(better, (step, found, best, at_best), (best, at_best, step, found))

    at_zero = slope(0)
    safe = -ratio(at_zero, jnp.sum(change**2))  # exact for equalities, and never too long
    return jax.lax.fori_loop(0, 5, secant, (safe, slope(safe), jnp.zeros_like(safe), at_zero))[0]


def _root_mean_square(values: Array) -> Array:
    return jnp.sqrt(jnp.sum(values**2) / len(values))
