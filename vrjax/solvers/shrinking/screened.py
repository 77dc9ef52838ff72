"""Run a job while safe rules shrink its problem, or under `jit` mask it."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import any_lane
from vrjax.engine import loop
from vrjax.engine.checkpoint import Folder
from vrjax.engine.job import Job
from vrjax.engine.monitor import RUNNING
from vrjax.engine.result import Result
from vrjax.methods.stages import Stages
from vrjax.penalties.penalty import coefficients
from vrjax.problems.base import Problem
from vrjax.problems.quadratic_duals import parts
from vrjax.screening.region import column_norms
from vrjax.screening.restriction import Screenable, masked
from vrjax.screening.rules import prove, require_screenable
from vrjax.solvers.shrinking.search import Search


def run_screened(
    job: Job[Screenable], *, progress: bool = False, checkpoint: Folder | None = None
) -> Result:
    """Run a concrete job. `trace.extras["active"]` counts the features not yet proven fixed."""
    if not can_shrink(job):
        return run_masked(job)
    search = Search(job.problem, progress=progress, checkpoint=checkpoint)
    return jax.device_put(search.solve(job)[0])


def rebuildable(job: Job[Problem]) -> Job[Screenable]:
    """Refuse a problem with no rule, and a method that is tied to the problem as it is."""
    require_screenable(job.problem)
    if isinstance(job.plan.method, Stages):
        raise TypeError(
            "Screening builds the method again on each smaller problem, so it cannot use one that "
            f"is already built. Pass the name {job.plan.name!r} or the factory."
        )
    return cast(Job[Screenable], job)


def can_shrink(job: Job[Problem]) -> bool:
    """Whether shapes may change: not if an option is an array that has one."""
    return not any(np.ndim(x) for x in job.inputs if x is not None)


_Carry = tuple[loop.Run, tuple[Array, Array, Array, Array]]


@jax.jit
def run_masked(job: Job[Screenable]) -> Result:
    """One program, in which a variable is held once it is proven fixed and has come to its value.

    The method is built again on the masked problem after each round, and keeps its state. The
    checks are those of the whole problem.
    """
    problem, norms = job.problem, column_norms(job.problem)
    zeros = jnp.zeros_like(coefficients(parts(problem).glm.params_shape()))

    def stages_for(fixed: Array, pinned: Array, value: Array, push: Array) -> Stages:
        stages = dataclasses.replace(job, problem=masked(problem, pinned, value, push)).stages()
        own = stages.diagnostics or (lambda inner: {})
        active = jnp.sum(~jnp.all(fixed.reshape(len(fixed), -1), axis=1), dtype=jnp.int32)
        return dataclasses.replace(
            stages, problem=problem, diagnostics=lambda inner: own(inner) | {"active": active}
        )

    def one_round(carry: _Carry) -> _Carry:
        run, (fixed, pinned, value, push) = carry
        run = loop.resume(stages_for(*carry[1]), run, job.limits, 1.25 * run.state.passes + 4)
        evaluation = problem.evaluate(cast(Array, run.monitor.last.params))
        found = prove(problem, evaluation, norms)
        fixed, value = fixed | found.fixed, jnp.where(fixed, value, found.value)
        pinned |= fixed & (coefficients(evaluation.params) == value)
        push = jnp.maximum(push, 2 * jnp.max(jnp.abs(coefficients(evaluation.gradient))))
        # As with a check, the pass is not the method's work when there is no tolerance to meet.
        room = (job.limits.tol > 0) & (run.state.passes + run.overhead + 1 < job.limits.max_passes)
        state = run.state._replace(passes=run.state.passes + room)
        return run._replace(state=state), (fixed, pinned, value, push)

    mask = zeros != 0, zeros != 0, zeros, jnp.zeros((), problem.dtype)
    first = loop.start(stages_for(*mask), job.params), mask
    run, _ = jax.lax.while_loop(
        lambda c: any_lane(c[0].monitor.status == RUNNING), one_round, first
    )
    return loop.result_of(run.monitor, job.plan.name, job.limits)
