"""Which variables are in use: along a path, and as a screened run goes on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from vrjax._types import Numbers
from vrjax.engine.result import Result
from vrjax.penalties.penalty import penalised
from vrjax.plot.drawing import axes_for, band, by_lane
from vrjax.plot.measures import Runs, checked, labelled


def path(
    results: Result,
    l1: Numbers | None = None,
    *,
    names: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each coefficient that is ever nonzero, from the strongest penalty to the weakest.

    Args:
        results: From `vrjax.path`, or from a sweep over `l1`.
        l1: The strengths. The default is those that the results recorded, or else their order.
        names: One for each feature. The ten largest coefficients then get a legend.
        ax: Where to draw.
    """
    if np.ndim(checked(results).status) != 1:
        raise ValueError("results must have one leading axis, as from vrjax.path.")
    coef = np.asarray(penalised(results.params))
    if l1 is None and "l1" in results.trace.extras:
        l1 = np.asarray(results.trace.extras["l1"])[:, -1]
    l1 = getattr(results, "axes", {}).get("l1") if l1 is None else l1
    x = np.arange(len(coef)) if l1 is None else np.asarray(l1, float)
    if x.shape != coef.shape[:1]:
        raise ValueError(f"l1 has shape {x.shape}, but the path has {len(coef)} points.")
    if names is not None and len(names) != coef.shape[1]:
        raise ValueError(f"names has length {len(names)}, but there are {coef.shape[1]} features.")

    ax, order = axes_for(ax), np.argsort(x)
    columns = coef.reshape(len(coef), -1)
    sizes, classes = np.abs(columns).max(axis=0), columns.shape[1] // coef.shape[1]
    for rank, column in enumerate(np.argsort(-sizes)[: np.count_nonzero(sizes)]):
        style: dict[str, Any] = {"color": "0.7", "linewidth": 0.7, "zorder": 1}
        if rank < 10:
            name = None if names is None else str(list(names)[column // classes])
            style = {"label": f"{name}, class {column % classes}" if name and classes > 1 else name}
        ax.plot(x[order], columns[order, column], **style)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set(xlabel="point on the path" if l1 is None else "l1", ylabel="coefficient")
    if l1 is not None:
        ax.set_xscale("log" if x.min() > 0 else "linear")
        ax.xaxis.set_inverted(True)
    if names is not None and sizes.any():
        ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def screening(results: Runs, *, ax: Axes | None = None) -> Axes:
    """Draw how many variables are still free as a screened run goes on.

    Args:
        results: From `solve(..., screening=True)`: one, a list, or a dict from label to result.
        ax: Where to draw.
    """
    runs = labelled(results)
    for label, result in runs:
        if "active" not in result.trace.extras:
            raise ValueError(f"The run {label!r} was not screened: solve with screening=True.")
    ax = axes_for(ax)
    for label, result in runs:
        passes, active = by_lane(result.trace.passes), by_lane(result.trace.extras["active"])
        band(ax, passes, active, label=label, drawstyle="steps-post")
    ax.set_yscale("log", nonpositive="clip")
    ax.set(xlabel="passes over the data", ylabel="variables still free")
    ax.grid(alpha=0.25)
    ax.legend()
    return ax
