"""Run the method that `auto` chose, and do more if its answer is not the one that was wanted."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from vrjax._types import Params
from vrjax.backend.devices import host_memory
from vrjax.engine.job import Job
from vrjax.engine.result import Result, Status
from vrjax.methods.newton.descent import as_glm
from vrjax.methods.stages.state import Bulk
from vrjax.problems.base import Problem
from vrjax.problems.glm import GLM, linear_model
from vrjax.problems.shard import gathered
from vrjax.problems.spread.sharded import Sharded
from vrjax.solvers.automatic import collinear
from vrjax.solvers.automatic.attempt import Run
from vrjax.solvers.automatic.least_norm import row_space
from vrjax.solvers.automatic.retry import retry
from vrjax.solvers.automatic.trial import with_trial, within

_FIRST_PASSES = 100, 500
"""Within these bounds, a first attempt gets half of the budget if a second may follow.

`proximal_newton` gets the least, since more of its steps seldom mend what so many could not.
"""


def run_automatic(run: Run, job: Job[GLM], first: Run | None = None) -> Result:
    """Solve the problem as it is posed. Raw data that defeats this is conditioned.

    `first`, if given, makes the first attempt, and no other method is tried before it.
    """
    if first is not None:
        return follow_up(run, job, first(within(job, first_passes(job))))
    problem = within_reach(job)
    # A wide problem's Hessian is singular, and is best left to the second attempt's float64.
    alone = problem is not None and collinear.is_wide(problem)
    return follow_up(run, job, with_trial(run, job, first_passes(job), alone=alone))


def within_reach(job: Job[Problem]) -> GLM | None:
    """The job's linear problem, if a second attempt on the host is possible."""
    given = job.problem
    sharded = isinstance(given, Sharded) and given.linear and not given.mesh.is_multi_process
    problem = as_glm(given) if sharded else given
    possible = isinstance(problem, GLM) and job.limits.tol != 0 and _may_copy(problem)
    return cast(GLM, problem) if possible else None


def first_passes(job: Job[Problem]) -> float:
    """The first attempt's share of the budget."""
    problem, budget = within_reach(job), float(job.limits.max_passes)
    if problem is None or not _improvable(problem, job.bulk):
        return budget
    return min(float(np.clip(0 if job.bulk == "grams" else budget / 2, *_FIRST_PASSES)), budget)


def follow_up(run: Run, job: Job[GLM], first: Result) -> Result:
    """Go on from a first attempt, if there are passes left and they may give a better answer."""
    problem, limits, sharded = within_reach(job), job.limits, isinstance(job.problem, Sharded)
    spent = float(first.passes) >= float(limits.max_passes)
    if problem is None or spent or (sharded and first.converged):
        return first
    if sharded:
        problem = gathered(cast(Sharded, job.problem))
        job = dataclasses.replace(job, problem=problem)
    if has_no_optimum(problem, first):
        return unless_separable(problem, first, float(limits.tol))
    space = row_space(problem) if _unpenalised(problem) else None
    if space is None and first.converged:
        return first
    cut_short = first.method != job.plan.name or first.status == Status.BUDGET
    # A tolerance at the dtype's rounding cannot be met, and this answer is near enough to that.
    eps, objective = np.finfo(problem.dtype).eps, abs(float(first.objective))
    futile = max(limits.tol, limits.fallback) < 3 * eps and first.gap <= 1000 * eps * objective
    if space is not None or ((cut_short or _improvable(problem, job.bulk)) and not futile):
        return retry(run, job, first, space)
    return first


def unless_separable(problem: Problem, result: Result, tol: float) -> Result:
    """The result, with the status `SEPARABLE` if it proves that there was no optimum to find."""
    if tol == 0 or not has_no_optimum(problem, result):
        return result
    status, converged = jax.device_put((np.int32(Status.SEPARABLE), np.False_))
    return dataclasses.replace(result, status=status, converged=converged)


def has_no_optimum(problem: Problem, result: Result) -> bool:
    """Whether no penalty holds the coefficients, and they put every row on its own side."""
    model = linear_model(problem)
    if model is None or model.loss.name not in ("logistic", "multinomial"):
        return False
    labelled = model.loss.labels in ("binary", "classes") and model.loss.unshifted is None
    return labelled and _unpenalised(model) and bool(_separates(problem, result.params))


@jax.jit
def _separates(problem: Problem, params: Params) -> jax.Array:
    """Whether each row's own class is more likely than not."""
    model = as_glm(problem)
    losses = model.loss.value(model.y, model.margins(params))
    return jnp.all((losses < 0.69) | (model.weights == 0))


def _unpenalised(problem: GLM) -> bool:
    strengths = map(np.asarray, (problem.l1, problem.l2))
    return problem.penalty.term is None and not any(s.any() for s in strengths)


def _may_copy(problem: GLM) -> bool:
    """Whether the host has room to spare for a few copies in float64."""
    return problem.X.size < 1 << 20 or 8 * problem.X.size <= host_memory() // 16


def _improvable(problem: GLM, bulk: Bulk | None) -> bool:
    """Whether the conditioned problem would be another one, or would get another method."""
    if not problem.loss.differentiable:
        return problem.penalty.term is None
    return (
        problem.dtype != np.float64
        or problem.fit_intercept
        or problem.loss.name == "huber"
        or not problem.penalty.separable
        or not np.asarray(problem.weights).all()
        or (bulk == "products" and collinear.way_round(problem) is not None)
    )
