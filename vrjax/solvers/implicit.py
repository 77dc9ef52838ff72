"""Gradients through a solution."""

from collections.abc import Callable

from vrjax.solvers.job import Job
from vrjax.solvers.result import Result


def differentiable(run: Callable[[Job], Result], job: Job) -> Result:
    """Run a job."""
    return run(job)
