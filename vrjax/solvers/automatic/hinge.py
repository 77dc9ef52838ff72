"""The hinge loss by the method of multipliers, whose pace no scale of a column changes.

With a multiplier α_i in [0, 1] for each row, a round minimises the hinge rounded over a width c, at
margins moved by c α. Its slopes are the next α. In the variables w / c, that is `smooth_hinge` with
an offset, so one Newton program serves every round. See Yan and Li, "An Efficient Augmented
Lagrangian Method for Support Vector Machine".
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
import optax

from vrjax._types import Params
from vrjax.engine.result import Result, Status
from vrjax.losses.catalogue import smooth_hinge
from vrjax.losses.loss import with_offset
from vrjax.problems.base import Certificate
from vrjax.problems.glm import GLM

Solve = Callable[[GLM, Params, float, float], Result]
"""`(problem, start, tol, max_passes) -> result`."""

_ROUND_PASSES, _NARROWEST = 80, 4.0**-10


def solve_hinge(solve: Solve, problem: GLM, tol: float, max_passes: float) -> Result:
    """Minimise a problem whose penalty is l1 and l2. The result's trace is the last round's."""
    y, l2 = np.asarray(problem.y), np.asarray(problem.l2)
    params = jax.tree.map(lambda leaf: np.zeros(leaf.shape), problem.params_shape())
    shares, width, passes, best = np.zeros(len(y)), 1.0, 0.0, None
    while best is None or (passes < max_passes and not best.converged):
        rounded = dataclasses.replace(
            problem,
            y=jax.device_put(np.stack([y, y * (1 - 1 / width - shares)], axis=-1)),
            loss=with_offset(smooth_hinge()),
            penalty=dataclasses.replace(problem.penalty, l2=jax.device_put(l2 * width)),
        )
        budget = min(_ROUND_PASSES, max_passes - passes)
        found = solve(rounded, _times(params, 1 / width), tol / 100, budget)
        params, passes = _times(found.params, width), passes + float(found.passes) + 2
        solved = found.status != Status.BUDGET
        slopes, safe, now = jax.device_get(_review(problem, rounded, found.params, width, tol))
        if best is None or now.gap < best.gap:
            status = Status.CONVERGED if now.error <= tol else Status.BUDGET
            fields = {"params": safe, "objective": now.objective, "gap": now.gap}
            best = dataclasses.replace(found, status=status, converged=now.error <= tol, **fields)  # type: ignore[arg-type]
        if solved:
            shares, width = -y * slopes, max(width / 4, _NARROWEST)
    return dataclasses.replace(best, passes=passes)  # type: ignore[arg-type]


def _times(params: Params, factor: float) -> Params:
    return jax.tree.map(lambda leaf: np.asarray(leaf) * factor, params)


@jax.jit
def _review(
    problem: GLM, rounded: GLM, found: Params, width: float, tol: float
) -> tuple[jax.Array, Params, Certificate]:
    """A little more length costs its share of the penalty, and clears the margins of the corner."""
    slopes, params = rounded.slopes(found), optax.tree.scale(width * (1 + tol / 8), found)
    return slopes, params, problem.certify(problem.evaluate(params), slopes)
