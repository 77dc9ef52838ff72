"""Newton's method for a group norm or a constraint, by the method of multipliers.

A round minimises the loss plus the penalty's Moreau envelope at `x + T λ`, which is smooth: with
v that point, its gradient is `(v - prox(v)) / T`, and that is the next λ. T falls from round to
round, and the answer is `prox(v)`. See Li, Sun and Toh, "A Highly Efficient Semismooth Newton
Augmented Lagrangian Method for Solving Lasso Problems".
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import per_row, ratio
from vrjax._types import Params
from vrjax.engine.auto import CHEAP_HESSIAN
from vrjax.methods.newton.descent import Layout
from vrjax.methods.newton.hessian import gram, num_params
from vrjax.problems.base import Certificate
from vrjax.problems.glm import GLM
from vrjax.solvers.automatic.attempt import Found

_FIRST, _LAST, _FALL = 1e12, 1e-6, 8
"""T over the inverse of the loss's curvature, at first and at least, and its fall in a round."""

_STEPS = 15


def suits(problem: GLM) -> bool:
    """Whether the penalty needs this, and the Hessian is small enough."""
    penalty = problem.penalty
    return not (penalty.separable or penalty.opaque) and num_params(problem) <= CHEAP_HESSIAN


def solve_enveloped(problem: GLM, tol: float, max_passes: float) -> Found:
    """Minimise a problem with a smooth loss."""
    x = pull = np.zeros(num_params(problem))
    softness, passes = _FIRST, 0.0
    seen: list[tuple[Certificate, Params]] = []
    while not seen or (passes < max_passes and seen[-1][0].error > tol):
        x, pull, steps, proof, answer = jax.device_get(_round(problem, x, pull, softness))
        passes, softness = passes + 2 * steps + 2, max(softness / _FALL, _LAST)
        seen.append((proof, answer))
    return Found.best(seen, tol, float(passes))


class _Search(NamedTuple):
    x: Array
    steps: Array
    done: Array


@jax.jit
def _round(
    problem: GLM, x: Array, pull: Array, softness: Array
) -> tuple[Array, Array, Array, Certificate, Params]:
    layout, loss, y = Layout(problem), problem.loss, problem.y
    bound = problem.mean(problem.curvature_bounds())
    curvatures = layout.spread(bound * problem.column_squares, 0)
    steps = softness * ratio(1, layout.join(problem.penalty.tie(layout.split(curvatures))), 1)

    def unflat(x: Array) -> Params:
        return layout.split(x.reshape(steps.shape))

    def prox(x: Array) -> Array:
        v = unflat(x + steps.ravel() * pull)
        return layout.join(problem.penalty.tied_prox(v, layout.split(steps))).ravel()

    def next_pull(x: Array) -> Array:
        return pull + (x - prox(x)) / steps.ravel()

    def newton(search: _Search) -> _Search:
        x, at = search.x, problem.evaluate(unflat(search.x))
        margins = cast(Array, at.margins)
        gradient = layout.join(at.gradient).ravel() + next_pull(x)
        bends = loss.curvature(y, margins)
        bends = jnp.maximum(bends, 1e-12 * per_row(problem.curvature_bounds(), bends))
        shares, centre = problem.weights / len(y), jnp.zeros(problem.num_features)
        hessian = gram(problem, slice(None), shares, (margins, bends), centre, None)
        hessian += jax.jacfwd(next_pull)(x)
        ridge = jnp.where(jnp.diag(hessian) > 0, 1e-13 * jnp.diag(hessian), 1)
        unit = jax.lax.rsqrt(ridge)
        scaled = unit[:, None] * (hessian + jnp.diag(ridge)) * unit
        move = -unit * jnp.linalg.solve(scaled, unit * gradient)
        change, gain = problem.margins(unflat(move)), -gradient @ move

        def slope(t: Array) -> Array:
            terms = problem.weighted(loss.slope(y, margins + t * change) * change)
            return jnp.sum(terms) + next_pull(x + t * move) @ move

        x = jnp.where(gain > 0, x + _line_minimum(slope, gain) * move, x)
        unsettled = jnp.sum(steps.ravel() * (next_pull(x) - pull) ** 2)
        return _Search(x, search.steps + 1, ~(gain > 1e-4 * unsettled) | jnp.all(x == search.x))

    first = _Search(x, jnp.int32(0), jnp.array(False))
    x, count, _ = jax.lax.while_loop(lambda s: ~s.done & (s.steps < _STEPS), newton, first)
    answer = unflat(prox(x))
    proof = problem.certify(problem.evaluate(answer), problem.slopes(unflat(x)))
    return x, next_pull(x), count, proof, answer


def _line_minimum(slope: Callable[[Array], Array], gain: Array) -> Array:
    """Bisect [0, 1] until the slope, which starts at `-gain`, has nearly vanished."""

    def halve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, t, _ = carry
        found = slope(t)
        low, high = jnp.where(found < 0, t, low), jnp.where(found < 0, high, t)
        near = (jnp.abs(found) <= 0.05 * gain) | (high - low <= 1e-12 * high + 1e-30)
        return low, high, jnp.where(near, t, (low + high) / 2), near

    zero = jnp.zeros_like(gain)
    first: tuple[Array, ...] = zero, zero + 1, zero + 1, jnp.array(False)
    return jax.lax.while_loop(lambda carry: ~carry[3], halve, first)[2]
