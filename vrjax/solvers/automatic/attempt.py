"""What the ways of making a second attempt have in common."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from vrjax._types import Key, Params
from vrjax.engine.job import Job, make_job
from vrjax.engine.result import Result, Status
from vrjax.problems.base import Certificate
from vrjax.problems.glm import GLM

Run = Callable[[Job[GLM]], Result]

Solve = Callable[[GLM, Params | None, float, float], "Found"]
"""`(problem, start, tol, max_passes) -> Found`."""


class Found(NamedTuple):
    """What a second attempt ends with."""

    params: Params
    gap: float
    status: Status
    passes: float
    method: str = "proximal_newton"

    @classmethod
    def of(cls, result: Result) -> "Found":
        end = jax.device_get(result)
        status = Status(int(end.status))
        return cls(end.params, float(end.gap), status, float(end.passes), end.method)

    @classmethod
    def best(cls, seen: list[tuple[Certificate, Params]], tol: float, passes: float) -> "Found":
        """The point of least error, among pairs of a certificate and a point."""
        proof, params = min(seen, key=lambda pair: np.nan_to_num(pair[0].error, nan=np.inf))
        status = Status.CONVERGED if proof.error <= tol else Status.BUDGET
        return cls(params, float(proof.gap), status, passes)


def plain_solver(run: Run, method: str, key: Key) -> Solve:
    """One run of one method."""
    return lambda problem, start, tol, passes: Found.of(
        run(make_job(problem, method, {}, start, tol, passes, key))
    )
