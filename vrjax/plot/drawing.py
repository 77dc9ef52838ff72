"""The strokes that the pictures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from vrjax._types import Numbers
from vrjax.plot.measures import MEASURES

DIVERGED: dict[str, Any] = {"marker": "x", "color": "tab:red", "linestyle": "none", "zorder": 3}
DASHES = ("-", "--", ":", "-.")


def axes_for(ax: Axes | None) -> Axes:
    """The given axes, or new ones."""
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def by_lane(column: Numbers) -> np.ndarray:
    """A column of a trace, with one row for each lane."""
    return np.asarray(column, float).reshape(-1, np.shape(column)[-1])


def band(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """Draw the median of some lanes and their range. A lane that has stopped keeps its value."""
    grid = np.unique(x)
    if (x != x[0]).any():
        # The lanes were checked at different times. Errors fall about geometrically in between.
        y, positive = np.minimum(y, 1e300), (y > 0).all()
        lanes = zip(x, np.log(y) if positive else y, strict=True)
        y = np.array([np.interp(grid, times, values) for times, values in lanes])
        y = np.exp(y) if positive else y
    else:
        grid = x[0]
    y = np.minimum(y, 1e100)
    if np.ptp(grid) == 0:  # a line would not show
        style = {"marker": "."} | style
    (line,) = ax.plot(grid, np.median(y, axis=0), **style)
    if len(y) > 1:
        ax.fill_between(grid, y.min(0), y.max(0), color=line.get_color(), alpha=0.2, linewidth=0)


def error_axis(ax: Axes, y: str, errors: list[np.ndarray]) -> float:
    """Label and scale the vertical axis, so that no diverging run flattens the others.

    Return the highest value in view.
    """
    values = np.concatenate([error.ravel() for error in errors])
    starts = np.concatenate([error[..., 0].ravel() for error in errors])
    values, starts = values[np.isfinite(values)], starts[np.isfinite(starts)]
    ax.set_ylabel(MEASURES.get(y, y))
    ax.grid(alpha=0.25)
    logarithmic = (values > 0).any() and (y in ("gap", "excess") or values.min() > 0)
    logarithmic &= y in MEASURES or values.max(initial=0) > 10 * values.min(initial=np.inf)
    if logarithmic:
        values = values[values > 0]
        ax.set_yscale("log", nonpositive="clip")
    if not starts.size:
        return 1.0
    low, start = values.min(), starts.max()
    if start <= low and y not in MEASURES:  # a metric that rises, such as an accuracy
        return values.max()
    top = 30 * start if logarithmic and y in ("gap", "excess") else start + (start - low) / 2
    if values.size < sum(error.size for error in errors) or values.max() > top > low:
        ax.set_ylim(
            (low * (low / top) ** 0.05, top * (top / low) ** 0.03)
            if logarithmic
            else (low - (top - low) * 0.05, top + (top - low) * 0.03)
        )
    return top
