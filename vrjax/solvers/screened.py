"""Run a job while safe rules shrink its problem."""

from typing import Any

from vrjax.solvers.job import Job
from vrjax.solvers.result import Result


def run_screened(job: Job, *, progress: bool = False, checkpoint: Any = None) -> Result:
    """Refuse: there are no screening rules."""
    raise NotImplementedError("screening=True is not available.")
