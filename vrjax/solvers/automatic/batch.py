"""Give each run of a sweep, a path or a cross-validation what `solve` would do after it."""

import dataclasses
import operator
from collections.abc import Callable
from typing import TypeAlias, cast

import jax
import numpy as np

from vrjax.backend.host import interrupt_deferred
from vrjax.engine.job import Given, Job
from vrjax.engine.result import Result, Status, Trace
from vrjax.engine.rounds import run_job
from vrjax.problems.base import Problem
from vrjax.problems.glm import GLM
from vrjax.solvers.automatic.driver import first_passes, follow_up, unless_separable, within_reach
from vrjax.solvers.automatic.trial import opening

Place: TypeAlias = tuple[int | np.intp, ...]


def first_attempt(job: Job[Given]) -> Job[Given]:
    """What to run on a whole batch of `auto`'s problems, if `mend` is to follow."""
    return job if within_reach(job) is None else opening(job, first_passes(job))


def in_doubt(results: Result, automatic: bool) -> np.ndarray:
    """Which runs have no gap, and so perhaps no single optimum, or may get a second attempt."""
    gap, status = np.asarray(results.gap), np.asarray(results.status)
    failed = status != Status.CONVERGED
    return (np.isinf(gap) | (failed & automatic)) & (status != Status.UNFINISHED)


def mend(results: Result, job_at: Callable[[Place], Job[Problem]], automatic: bool) -> list[Place]:
    """Follow up each run that is `in_doubt`.

    Args:
        results: NumPy arrays, which are changed in place.
        job_at: The whole job of the run at a place along their leading axes.
        automatic: Whether `auto` chose the method. Any other gets no second attempt.

    Returns:
        The places that were changed.
    """
    changed: list[Place] = []
    for place in map(tuple, np.argwhere(in_doubt(results, automatic))):
        job, first = job_at(place), jax.tree.map(operator.itemgetter(place), results)
        found = follow_up(run_job, cast(Job[GLM], job), first) if automatic else first
        found = unless_separable(job.problem, found, float(job.limits.tol))
        if found is not first:
            trace = _ended_with(first.trace, jax.device_get(found.trace))
            leaves = jax.tree.leaves(dataclasses.replace(found, trace=trace))
            with interrupt_deferred():
                for whole, part in zip(jax.tree.leaves(results), leaves, strict=True):
                    whole[place] = part
            changed.append(place)
    return changed


def _ended_with(trace: Trace, longer: Trace) -> Trace:
    """The trace with another's last entry in the place of its padding, or else of its own last."""
    passes = np.asarray(trace.passes)
    kept = np.arange(len(passes)) <= min(np.sum(passes < passes[-1]), len(passes) - 2)
    return jax.tree.map(lambda own, other: np.where(kept, own, other[-1]), trace, longer)
