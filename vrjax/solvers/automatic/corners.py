"""Losses with a corner, or nearly one, by Newton's method on wider and then narrower roundings.

In the variables w / c, a rounding of width c is the loss of width 1, so one program serves them
all. The hinge also gets a multiplier α_i in [0, 1] for each row, which moves its margin by c α_i;
the slopes of one round are the next α. See Yan and Li, "An Efficient Augmented Lagrangian Method
for Support Vector Machine".
"""

import dataclasses

import jax
import numpy as np
import optax

from vrjax._types import Params
from vrjax.engine.result import Status
from vrjax.losses.catalogue import smooth_hinge
from vrjax.losses.loss import with_offset
from vrjax.problems.base import Certificate
from vrjax.problems.glm import GLM
from vrjax.solvers.automatic.attempt import Found, Solve

_ROUND_PASSES, _NARROWEST = 80, 4.0**-10


def solve_hinge(solve: Solve, problem: GLM, tol: float, max_passes: float) -> Found:
    """Minimise a problem whose penalty is l1 and l2."""
    (y, offset), params = problem.loss.split(np.asarray(problem.y)), _zeros(problem)
    shares, width, passes = np.zeros(len(y)), 1.0, 0.0
    seen: list[tuple[Certificate, Params]] = []
    while not seen or (passes < max_passes and seen[-1][0].error > tol):
        labels = np.stack([y, offset / width + y * (1 - 1 / width - shares)], axis=-1)
        rounded = dataclasses.replace(
            _widened(problem, labels, width), loss=with_offset(smooth_hinge())
        )
        budget = min(_ROUND_PASSES, max_passes - passes)
        found = solve(rounded, _times(params, 1 / width), tol / 100, budget)
        params, passes = _times(found.params, width), passes + found.passes + 2
        slopes, proof, safe = jax.device_get(_review(problem, rounded, found.params, width, tol))
        seen.append((proof, safe))
        if found.status != Status.BUDGET:
            shares, width = -y * slopes, max(width / 4, _NARROWEST)
    return Found.best(seen, tol, passes)._replace(method=found.method)


def solve_huber(solve: Solve, problem: GLM, tol: float, max_passes: float) -> Found:
    """Beside large residuals, the quadratic part of Huber's loss is as good as a corner."""
    y, params, passes = np.asarray(problem.y), _zeros(problem), 0.0
    for width in 16.0 ** np.arange(int(np.log(np.abs(y).max() + 1) / np.log(16)), 0, -1):
        budget = min(_ROUND_PASSES, (max_passes - passes) / 2)
        found = solve(_widened(problem, y / width, width), _times(params, 1 / width), 1e-4, budget)
        params, passes = _times(found.params, width), passes + found.passes
    found = solve(problem, params, tol, max(max_passes - passes, 1))
    return found._replace(passes=passes + found.passes)


def _widened(problem: GLM, y: np.ndarray, width: float) -> GLM:
    labels, l2 = jax.device_put((y, np.asarray(problem.l2) * width))
    penalty = dataclasses.replace(problem.penalty, l2=l2)
    return dataclasses.replace(problem, y=labels, penalty=penalty)


def _zeros(problem: GLM) -> Params:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape), problem.params_shape())


def _times(params: Params, factor: float) -> Params:
    return jax.tree.map(lambda leaf: np.asarray(leaf) * factor, params)


@jax.jit
def _review(
    problem: GLM, rounded: GLM, found: Params, width: float, tol: float
) -> tuple[jax.Array, Certificate, Params]:
    """A little more length costs its share of the penalty, and clears the margins of the corner."""
    slopes, params = rounded.slopes(found), optax.tree.scale(width * (1 + tol / 8), found)
    return slopes, problem.certify(problem.evaluate(params), slopes), params
