"""Read from results the numbers that a picture shows."""

from collections.abc import Mapping, Sequence

import numpy as np

from vrjax._checks import check_choice
from vrjax._types import Numbers
from vrjax.engine.lanes import STRENGTHS
from vrjax.engine.result import Result

Runs = Result | Sequence[Result] | Mapping[str, Result]

MEASURES = {"gap": "duality gap", "excess": "objective − optimum", "objective": "objective"}


def checked(result: object) -> Result:
    """Require a result."""
    if not isinstance(result, Result):
        raise TypeError(
            f"results must come from solve, sweep or path, not {type(result).__name__}."
        )
    return result


def labelled(results: Runs) -> list[tuple[str, Result]]:
    """Each result, with its key or the name of its method."""
    if isinstance(results, Mapping):
        runs = [(str(label), checked(result)) for label, result in results.items()]
    else:
        listed = results if isinstance(results, list | tuple) else [results]
        runs = [(result.method, result) for result in map(checked, listed)]
    if not runs:
        raise ValueError("results is empty.")
    return runs


def errors_of(
    results: list[Result], y: str | None, optimum: Numbers | None
) -> tuple[str, list[np.ndarray]]:
    """Settle what the vertical axis shows, and read it from each trace."""
    bounded = all(np.isfinite(np.asarray(r.trace.gap)).any() for r in results)
    y = y or ("excess" if optimum is not None else "gap" if bounded else "objective")
    metrics = [n for n in results[0].trace.extras if all(n in r.trace.extras for r in results)]
    check_choice("y", y, [*MEASURES, *metrics])
    if y == "gap" and not bounded:
        raise ValueError("This problem has no duality gap: use y='objective' or y='excess'.")

    def column(result: Result) -> np.ndarray:
        own = result.trace.gap if y == "gap" else result.trace.objective
        values = np.asarray(own if y in MEASURES else result.trace.extras[y], float)
        return np.where(np.isfinite(values), values, np.inf)

    columns = list(map(column, results))
    return y, _excesses(results, columns, optimum) if y == "excess" else columns


def _excesses(
    results: list[Result], objectives: list[np.ndarray], optimum: Numbers | None
) -> list[np.ndarray]:
    """Measure each lane against the optimum of its own strengths."""
    strengths = list(map(_strengths, results))
    distinct = np.unique(np.concatenate([s.reshape(-1, 2) for s in strengths]), axis=0)
    if optimum is not None:
        if len(distinct) > 1 and np.ndim(optimum) == 0:
            raise ValueError(
                "These runs differ in l1 or l2, so they have no one optimum. Give an array with an "
                "entry for each lane, or leave optimum out."
            )
        least = np.asarray(optimum, float)[..., None]
        # An excess below the rounding of the objective is drawn at that level.
        floor = np.finfo(results[0].trace.objective.dtype).eps * np.abs(least)
        return [np.maximum(column - least, floor) for column in objectives]
    excesses = [np.full_like(column, np.inf) for column in objectives]
    for pair in distinct:
        lanes = [(s == pair).all(axis=-1) for s in strengths]
        values = np.concatenate([c[own].ravel() for c, own in zip(objectives, lanes, strict=True)])
        gaps = [np.asarray(r.gap)[own] for r, own in zip(results, lanes, strict=True)]
        lowest = values.min()
        # The best point's own excess is unknown, and is not zero.
        level = np.min(values - lowest, where=values > lowest, initial=np.inf)
        level = np.fmin(level, np.fmin.reduce(np.concatenate(gaps)))
        for excess, column, own, result in zip(excesses, objectives, lanes, results, strict=True):
            least = _least_possible(values, result)[own][..., None]
            excess[own] = np.maximum(column[own] - least, level if np.isfinite(level) else 0)
    return excesses


def _least_possible(values: np.ndarray, result: Result) -> np.ndarray:
    """For each lane, the least value that its gap allows. A lower one is of another problem."""
    objective, gap = (np.asarray(field, float) for field in (result.objective, result.gap))
    with np.errstate(invalid="ignore"):
        floor = np.nan_to_num(objective - gap, nan=-np.inf)
    ordered = np.sort(values)
    return np.asarray(ordered[np.minimum(np.searchsorted(ordered, floor), len(ordered) - 1)])


def _strengths(result: Result) -> np.ndarray:
    """Each lane's l1 and l2 along a last axis, where a sweep or a path varied them; else -1."""
    known = {name: np.asarray(column)[..., -1] for name, column in result.trace.extras.items()}
    known |= getattr(result, "settings", {})
    pair = [np.broadcast_to(known.get(name, -1.0), np.shape(result.status)) for name in STRENGTHS]
    return np.stack(pair, axis=-1).astype(float)
