"""Which of some runs is the best."""

from typing import NamedTuple

import numpy as np

from vrjax._checks import check_choice, warn
from vrjax.engine.result import Result, Status


class Score(NamedTuple):
    """How well runs did. Less is better, and each field only breaks the ties of the one before.

    Attributes:
        unfinished: Whether it failed or was cut short.
        passes: What it took to reach the goal; inf for a run that did not.
        value: Where it ended; inf for a run that failed.
    """

    unfinished: np.ndarray
    passes: np.ndarray
    value: np.ndarray

    def order(self) -> np.ndarray:
        """The places along the last axis, from the best to the worst."""
        return np.lexsort(self[::-1])


def score(runs: Result, by: str | None = None) -> Score:
    """Rank runs whose axes are (..., rival, seed), by their medians over the seeds.

    The goal is the tolerance. Where none of the rivals' objectives can be told from the least,
    coming that near counts too, since the last digits are noise.
    """
    status = np.asarray(runs.status)
    failed = np.isin(status, (Status.DIVERGED, Status.INFEASIBLE))
    passes = np.full(status.shape, np.inf)
    if by is not None:
        fields = {"objective": runs.objective, "gap": runs.gap, "passes": runs.passes}
        check_choice("by", by, [*fields, *runs.trace.extras])
        final = fields[by] if by in fields else np.asarray(runs.trace.extras[by])[..., -1]
        value = np.asarray(final, float)
        failed |= (by == "passes") & (status != Status.CONVERGED)
    elif np.any(np.asarray(runs.violation)[~failed] > 0):  # the objective may be below the optimum
        value = np.asarray(runs.violation, float)
    else:
        value = np.asarray(runs.objective, float)
        least = np.where(failed | np.isnan(value), np.inf, value).min((-2, -1), keepdims=True)
        level = least + 4 * np.finfo(runs.objective.dtype).eps * np.abs(least)
        near = np.asarray(runs.trace.objective) <= level[..., None]
        first = np.where(near, runs.trace.passes, np.inf).min(axis=-1)
        passes = np.where(value <= level, first, np.inf)
    if by is None:
        passes = np.where(status == Status.CONVERGED, runs.passes, passes)
    failed |= np.isnan(value)
    passes, value = (np.median(np.where(failed, np.inf, a), axis=-1) for a in (passes, value))
    cut = np.any(status == Status.UNFINISHED, axis=-1)
    return Score(cut | (value == np.inf), passes, value)


def edge(name: str, values: np.ndarray, winner: object) -> str | None:
    """The end of the axis at which the winner lies, if a better value may lie beyond it."""
    whole = values.dtype.kind in "iu" and name != "learning_rate"
    # Two sizes are a comparison, and not a search.
    if values.dtype.kind not in "iuf" or len(np.unique(values)) < 2 + whole:
        return None
    if winner == values.min() and winner != 0 and not (whole and winner == 1):
        return "smallest"
    return "largest" if winner == values.max() else None


def warn_of_edges(found: list[str]) -> None:
    """Warn once of all the winners that lie at an edge."""
    if found:
        listed = "; ".join(found[:4]) + (f"; and {len(found) - 4} more" if found[4:] else "")
        warn(f"The best run is at the edge of the grid, so widen it: {listed}.")
