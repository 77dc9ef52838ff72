"""What one pass over the whole problem tells a search."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from vrjax._types import NDArray, Params, Scalar
from vrjax.engine.result import Result, Status, Trace
from vrjax.problems.base import Certificate, Problem
from vrjax.screening.restriction import Screenable
from vrjax.screening.rules import Screening, distances, prove


class Look(NamedTuple):
    """One pass over the whole problem."""

    params: Params
    gradient: Params
    certificate: Certificate
    screening: Screening
    distances: NDArray


class Stretch(NamedTuple):
    """Results along a path, the last look and its strength, and the passes that gave no result."""

    results: list[Result]
    look: Look
    strength: float
    passes: float


def look_at(problem: Screenable, params: Params | None, norms: Array) -> Look:
    """Take the pass at some params, or with None, at the start."""
    whole: Problem = problem
    params = whole.initial_params() if params is None else whole.restore(params)
    evaluation = whole.evaluate(params)
    found = prove(problem, evaluation, norms), distances(problem, evaluation, norms)
    return Look(params, evaluation.gradient, problem.certify(evaluation), *found)


def host_result(
    params: Params,
    objective: NDArray,
    gap: NDArray,
    status: Status,
    trace: Trace,
    method: str,
    tol: Scalar,
) -> Result:
    """A result whose arrays are still NumPy's, so that many are stacked with no dispatch."""
    verdict = np.bool_(status == Status.CONVERGED), np.int32(status)
    fields: Any = objective, gap, *verdict, trace.passes[-1], trace, np.zeros_like(objective)
    return Result(params, *fields, method, np.asarray(tol, objective.dtype))  # type: ignore[call-arg]
