"""Find out whether an interpolation problem has any feasible point.

Where it has none, the multipliers of a randomised method grow without end, but too slowly and too
noisily to prove it. So once they look suspicious, conjugate gradients minimise the squared
distance from `X @ θ` to the sets. With r the residual of any margins z, and Π the projection,
every feasible θ has `r·Xθ <= r·Π(z)`. If the distance cannot reach zero, `Xᵀr` vanishes while
`r·Π(z)` stays negative, and no θ of a size that floating point could check is feasible.
"""

from typing import Any, NamedTuple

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


class Probe(NamedTuple):
    """The conjugate gradient iteration, and what it has found.

    Attributes:
        settled: Whether the question is answered, either way.
        passes: What it spent at the start of this stage.
    """

    margins: Array
    gradient: Array
    direction: Array
    settled: Array
    refuted: Array
    passes: Array


def new_probe(problem: Interpolation) -> Probe:
    """A probe at θ = 0."""
    zeros, no = jnp.zeros_like(problem.params_shape()), jnp.array(False)
    margins = jnp.zeros(problem.margins_shape, problem.dtype)
    return Probe(margins, zeros, zeros, no, no, jnp.zeros((), problem.dtype))


def watch(
    problem: Interpolation, probe: Probe, alpha: Array, v: Array, smoothness: Array, stage: Array
) -> Probe:
    """Take as many iterations as a method's multipliers call for: none, in a healthy run."""
    touching = problem.sets.project(per_row(smoothness, alpha) * alpha)
    promised = -jnp.sum(alpha * touching) / problem.num_examples
    delivered = jnp.abs(jnp.sum(v * problem.mirror.link(v)))
    suspicion = ratio(promised, _SUSPICION * delivered, jnp.where(promised > 0, jnp.inf, 0))
    wanted = jnp.where(stage >= _PATIENCE, jnp.minimum(suspicion, _MOST_ITERATIONS), 0)

    def unfinished(probe: Probe) -> Array:
        return ~probe.settled & (probe.passes + 1 <= wanted)

    return jax.lax.while_loop(
        lambda probe: any_lane(unfinished(probe)),
        lambda old: optax.tree.where(unfinished(old), like(_iterate(problem, old), old), old),
        probe._replace(passes=jnp.zeros_like(probe.passes)),
    )


def _iterate(problem: Interpolation, probe: Probe) -> Probe:
    """One step of Polak and Ribière's method, on columns scaled to a mean square of 1."""
    eps, margins = float(jnp.finfo(problem.dtype).eps), probe.margins
    units = per_row(ratio(1, jnp.sqrt(problem.column_squares)), probe.gradient)
    nearest = problem.sets.project(margins)
    residuals = margins - nearest
    gradient = units * problem.combine(residuals)

    # In these units a feasible θ is at least `shortfall / |gradient|` long.
    shortfall = -jnp.sum(residuals * nearest) / problem.num_examples
    size = _root_mean_square(problem.residuals(jnp.zeros_like(margins)))
    distance = _root_mean_square(residuals)
    feasible = distance <= 64 * eps * (size + _root_mean_square(margins))
    slope = jnp.linalg.norm(gradient) + eps * distance
    refuted = ~feasible & (shortfall > min(eps**-0.7, 1e8) * size * slope)

    turn = ratio(jnp.sum(gradient * (gradient - probe.gradient)), jnp.sum(probe.gradient**2))
    direction = jnp.maximum(turn, 0) * probe.direction - gradient
    change = problem.margins(units * direction)
    margins = margins + _line_search(problem, margins, change) * change
    return Probe(margins, gradient, direction, feasible | refuted, refuted, probe.passes + 1)


def _line_search(problem: Interpolation, margins: Array, change: Array) -> Array:
    """The step that brings the margins nearest to the sets, by secants. It does not read X."""

    def slope(step: Any) -> Array:
        return jnp.sum(problem.residuals(margins + step * change) * change)

    def secant(_: Any, carry: Any) -> Any:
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
