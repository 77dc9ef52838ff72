"""What one pass over the whole problem tells a search."""

from typing import Any, NamedTuple

from jax import Array

from vrjax._types import Params
from vrjax.engine.result import Result
from vrjax.problems.base import Certificate
from vrjax.screening.rules import Screening, distances, prove


class Look(NamedTuple):
    """One pass over the whole problem."""

    params: Params
    gradient: Params
    certificate: Certificate
    screening: Screening
    distances: Any


class Stretch(NamedTuple):
    """Results along a path, the last look and its strength, and the passes that gave no result."""

    results: list[Result]
    look: Look
    strength: float
    passes: float


def look_at(problem: Any, params: Params, norms: Array) -> Look:
    """Take the pass at some params, or with None, at the start."""
    params = problem.initial_params() if params is None else problem.restore(params)
    evaluation = problem.evaluate(params)
    found = prove(problem, evaluation, norms), distances(problem, evaluation, norms)
    return Look(params, evaluation.gradient, problem.certify(evaluation), *found)
