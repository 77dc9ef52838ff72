"""Where `auto` cannot tell which Newton method is the quicker, try the one with cheap steps first.

On sparse data with several hundred columns, `newton_cg` is often ten times as fast as
`proximal_newton`. But collinear columns can hold it up for good, and no shape gives those away.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from vrjax._types import Scalar
from vrjax.data.sparse import Sparse
from vrjax.engine.job import Job
from vrjax.engine.plan import make_plan
from vrjax.engine.result import Result
from vrjax.methods.newton.hessian import num_params
from vrjax.problems.glm import GLM

_PASSES = 200
"""The trial's budget. It takes about as long as the run that it may save."""


def with_trial(run: Callable[[Job[GLM]], Result], job: Job[GLM], passes: float) -> Result:
    """Run a job whose method `auto` chose, for that many passes. A failed trial's are counted."""
    if not _worth_a_trial(job):
        return run(_within(job, passes))
    plan = make_plan(job.problem, "newton_cg", {})[0]
    trial = run(_within(dataclasses.replace(job, plan=plan), _PASSES))
    if trial.converged:
        return trial
    spent = np.asarray(trial.passes)
    result = run(_within(job, max(passes - spent, _PASSES / 2)))
    total, column = jax.device_put(
        [spent + np.asarray(p) for p in (result.passes, result.trace[0])]
    )
    return dataclasses.replace(result, passes=total, trace=result.trace._replace(passes=column))


def _worth_a_trial(job: Job[GLM]) -> bool:
    problem, limits = job.problem, job.limits
    if job.plan.name != "proximal_newton" or not isinstance(problem, GLM):
        return False
    p = num_params(problem)
    dear = isinstance(problem.X, Sparse) and p >= 400 and p**3 >= 500 * problem.size
    return bool(dear and limits.tol > 0 and limits.max_passes >= 2 * _PASSES)


def _within(job: Job[GLM], passes: Scalar) -> Job[GLM]:
    limits = job.limits._replace(max_passes=np.asarray(passes, job.problem.dtype))
    return dataclasses.replace(job, limits=limits)
