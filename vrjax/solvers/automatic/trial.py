"""Where `auto` cannot tell which Newton method is the quicker, try the one with cheap steps first.

With many params for the size of the data, `newton_cg` is often ten times as fast as
`proximal_newton`. But collinear columns can hold it up for good, and no shape gives those away.
"""

import dataclasses

import jax
import numpy as np

from vrjax._types import Key, Params, Scalar
from vrjax.data.sparse import Sparse
from vrjax.engine.job import Given, Job
from vrjax.engine.result import Result, Status
from vrjax.methods.newton import direct
from vrjax.methods.newton.hessian import num_params
from vrjax.problems.base import Problem
from vrjax.problems.glm import GLM
from vrjax.solvers.automatic.attempt import Found, Run, Solve, plain_solver

_LEAST_PASSES = 200
"""No trial is shorter, since one that fails is followed by a second compilation."""

_FEWEST_SHARED = 128
"""With fewer params, a Hessian of all the outputs together costs little."""


def with_trial(run: Run, job: Job[GLM], passes: float, *, alone: bool = False) -> Result:
    """Run a job whose method `auto` chose, for that many passes. A failed trial's are counted.

    With `alone`, a failed trial is returned, for a caller that has a better way to go on.
    """
    trial = run(opening(job, passes))
    if trial.method == job.plan.name or trial.converged or alone:
        return trial
    spent = np.asarray(trial.passes)
    result = run(within(job, max(passes - float(spent), _LEAST_PASSES / 2)))
    total, column = jax.device_put(
        [spent + np.asarray(p) for p in (result.passes, result.trace[0])]
    )
    return dataclasses.replace(result, passes=total, trace=result.trace._replace(passes=column))


def opening(job: Job[Given], passes: float) -> Job[Given]:
    """The trial, if one is due; and else the job itself, for that many passes."""
    allowed = _trial_passes(job)
    return within(job.by("newton_cg"), allowed) if allowed else within(job, passes)


def after_trial(run: Run, key: Key, dear: Solve) -> Solve:
    """The solver `dear`, called only once a short trial has failed. That one's passes count."""
    cheap, failed = plain_solver(run, "newton_cg", key), False

    def solve(problem: GLM, start: Params | None, tol: float, passes: float) -> Found:
        nonlocal failed
        if failed or passes < 2 * _LEAST_PASSES:
            return dear(problem, start, tol, passes)
        trial = cheap(problem, start, tol, max(_LEAST_PASSES, passes / 3))
        if trial.status == Status.CONVERGED:
            return trial
        found, failed = dear(problem, start, tol, passes - trial.passes), True
        return found._replace(passes=trial.passes + found.passes)

    return solve


def _trial_passes(job: Job[Problem]) -> float:
    """About as many passes as take the time of the run that they may save; or 0, for no trial."""
    problem, limits = job.problem, job.limits
    if job.bulk != "grams" or not isinstance(problem, GLM):
        return 0
    # In the time of a dense entry's share of a pass: a whole run's Hessians, and one pass.
    p = num_params(problem)
    hessians = 0.8 * p**3
    one_pass = problem.X.size * (0.7 + 0.3 * (problem.num_classes or 1))
    if isinstance(problem.X, Sparse):
        one_pass *= 4
        dear = hessians >= max(5e7, 60 * one_pass)
    else:  # dense columns tend to be more alike, so more must be at stake
        # Least squares needs one Hessian and a few factors of it, unless that is singular.
        hessians /= 8 if problem.loss.quadratic and problem.num_examples > p else 1
        dear = hessians >= max(4e8, 130 * one_pass)
        dear |= p >= _FEWEST_SHARED and _shares_a_factor(problem)
    half = float(limits.max_passes) / 2
    wanted = dear and limits.tol > 0 and half >= _LEAST_PASSES
    return float(np.clip(hessians / one_pass, _LEAST_PASSES, half)) if wanted else 0


def _shares_a_factor(problem: GLM) -> bool:
    """Whether it is a ridge with several outputs, which `newton_cg` solves from one factor."""
    if problem.num_classes is None or direct.price(problem) is None:
        return False
    plain = problem.penalty.term is None and not np.asarray(problem.l1).any()
    return plain and bool(np.asarray(problem.l2) > 0)


def within(job: Job[Given], passes: Scalar) -> Job[Given]:
    """The job with another budget."""
    limits = job.limits._replace(max_passes=np.asarray(passes, job.problem.dtype))
    return dataclasses.replace(job, limits=limits)
