"""Every lane of a sweep in one picture."""

import dataclasses
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import cm, colors, ticker
from matplotlib.axes import Axes

from vrjax._checks import check_choice
from vrjax._types import Numbers
from vrjax.engine.result import Result, Status
from vrjax.plot.curves import compare, convergence, in_seconds
from vrjax.plot.drawing import DASHES, DIVERGED, axes_for, band, error_axis
from vrjax.plot.measures import MEASURES, checked, errors_of
from vrjax.solvers.grid.axes import text
from vrjax.solvers.grid.result import Sweep


def sweep(
    results: Result,
    *,
    kind: str | None = None,
    y: str | None = None,
    x: str = "passes",
    optimum: Numbers | None = None,
    ax: Axes | None = None,
    **grid: Any,
) -> Axes:
    """Draw a sweep, with a red cross on each lane that diverged. Seeds give their median.

    Args:
        results: From `vrjax.sweep`.
        kind: "curves" of the error as the runs go on, the default for one option; a "heatmap" of
            the final error, the default for two; "final", that error against the step size, or
            the first number swept, with a line for each setting of the rest; or "best", as
            `compare` draws it, the default for several methods or more options.
        y: As for `convergence`, like `x` and `optimum`. A final error can also be "passes".
        ax: Where to draw.
        **grid: Each leading axis's values, for results that do not know them.

    Example:
        >>> import numpy as np, vrjax
        >>> problem = vrjax.glm(np.eye(2), np.array([1.0, 3.0]), l2=0.5)
        >>> runs = vrjax.sweep(problem, "svrg", learning_rate=[0.01, 0.5, 2], tol=0, max_passes=9)
        >>> vrjax.plot.sweep(runs, kind="final").get_xlabel()
        'learning_rate'
    """
    check_choice("x", x, ("passes", "seconds"))
    grid = _axes_of(checked(results), grid)
    options = {name: np.asarray(values) for name, values in grid.items() if name != "seeds"}
    numeric = [name for name, values in options.items() if values.dtype.kind in "iuf"]
    if not options and "seeds" in grid:
        return convergence(results, y=y, x=x, optimum=optimum, ax=ax)  # type: ignore[arg-type]
    if kind is None and isinstance(results, Sweep) and not len(numeric) == len(options) <= 2:
        kind = "best" if numeric else "curves"
    kind = kind or ("curves" if len(options) == 1 else "heatmap")
    check_choice("kind", kind, ("curves", "heatmap", "final", "best"))
    if kind == "best":
        return compare(results, y=y, x=x, optimum=optimum, ax=ax)  # type: ignore[arg-type]
    if kind == "curves" and not numeric and isinstance(results, Sweep) and options:
        return convergence(_one_by_one(results), y=y, x=x, optimum=optimum, ax=ax)  # type: ignore[arg-type]
    if not options or (kind != "final" and len(options) > 2) or (kind == "final" and not numeric):
        raise ValueError(
            f"results must vary in one or two options that are numbers, and seeds, not in "
            f"{list(options)}. Choose some lanes with sel or best."
        )
    if kind != "heatmap":
        first = "learning_rate" if kind == "final" and "learning_rate" in numeric else numeric[0]
        options = {first: options[first]} | options

    def arranged(array: Numbers) -> np.ndarray:
        """Give an array the axes (first option, the other options, seeds, ...)."""
        order = [list(grid).index(name) for name in (*options, "seeds") if name in grid]
        array = np.moveaxis(np.asarray(array), order, range(len(order)))
        lengths = len(array), -1, len(grid.get("seeds", [0]))
        return array.reshape(*lengths, *array.shape[len(order) :])

    diverged = arranged(results.status) == Status.DIVERGED
    if kind != "curves" and y == "passes":
        errors = np.asarray(results.passes)[..., None]
    else:
        y, (errors,) = errors_of([_with_strengths(results, grid)], y, optimum)
    ax = axes_for(ax)
    if kind == "curves":
        ax.set_xlabel("passes over the data" if x == "passes" else x)
        work = results.trace.passes if x == "passes" else in_seconds(results)
        return _curves(ax, options, arranged(work), arranged(errors), diverged, y)
    draw = _heatmap if kind == "heatmap" else _finals
    return draw(ax, options, arranged(errors)[..., -1], diverged, y)


def _axes_of(results: Result, given: dict[str, Any]) -> dict[str, Any]:
    shape = np.shape(results.status)
    unnamed = {f"lane of axis {axis}": range(size) for axis, size in enumerate(shape)}
    grid = {name: range(v) if np.ndim(v) == 0 else v for name, v in given.items()}
    grid = grid or getattr(results, "axes", unnamed)
    if (sizes := tuple(map(len, grid.values()))) != shape:
        raise ValueError(
            f"The options {list(grid)} make a grid of shape {sizes}, but results has shape "
            f"{shape}. Give every swept option, in the order that sweep got them."
        )
    return grid


def _with_strengths(results: Result, grid: dict[str, Any]) -> Result:
    """Record in the trace the strengths that only the caller's grid tells."""
    shape, extras = np.shape(results.trace.passes), dict(results.trace.extras)
    for name in grid.keys() & {"l1", "l2"}:
        along = [-1 if other == name else 1 for other in grid]
        extras[name] = np.broadcast_to(np.reshape(grid[name], [*along, 1]), shape)  # type: ignore[assignment]
    return dataclasses.replace(results, trace=results.trace._replace(extras=extras))


def _label(settings: dict[str, object]) -> str:
    return ", ".join(text(v) if n == "method" else f"{n}={text(v)}" for n, v in settings.items())


def _one_by_one(runs: Sweep) -> dict[str, Result]:
    axes = {name: values for name, values in runs.axes.items() if name != "seeds"}
    settings = (
        {name: values[i] for (name, values), i in zip(axes.items(), places, strict=True)}
        for places in np.ndindex(*map(len, axes.values()))
    )
    return {_label(chosen): runs.sel(**chosen) for chosen in settings}


def _finals(
    ax: Axes, options: dict[str, np.ndarray], finals: np.ndarray, diverged: np.ndarray, y: str
) -> Axes:
    (name, values), *others = options.items()
    order, failed = np.argsort(values), (diverged | ~np.isfinite(finals)).any(axis=2)
    shown = np.where(failed[..., None], np.nan, finals)
    for line, places in enumerate(np.ndindex(*(len(v) for _, v in others))):
        label = _label({n: v[i] for (n, v), i in zip(others, places, strict=True)}) or None
        x, ends = values[order], shown[order, line]
        (drawn,) = ax.plot(x, np.median(ends, axis=1), marker=".", label=label)
        colour = drawn.get_color()
        if ends.shape[1] > 1:
            ax.fill_between(x, ends.min(1), ends.max(1), color=colour, alpha=0.2, linewidth=0)
        if failed[:, line].any():  # along the top, a row for each line
            crossed = values[failed[:, line]]
            heights = np.full(len(crossed), 0.98 - 0.03 * line)
            ax.plot(crossed, heights, "x", color=colour, transform=ax.get_xaxis_transform())
    if failed.any():
        ax.plot([], [], "x", color="0.4", label="diverged")
    ends = shown[np.isfinite(shown)]
    wide = ends.size and ends.min() > 0 and (y in ("gap", "excess") or ends.max() > 10 * ends.min())
    ax.set(xscale="log" if values.min() > 0 else "linear", yscale="log" if wide else "linear")
    ax.set(xlabel=name, ylabel=y if y == "passes" else f"final {MEASURES.get(y, y)}")
    ax.update_datalim([(values.min(), 1), (values.max(), 1)], updatey=False)
    ax.autoscale_view()
    ax.grid(alpha=0.25)
    if others or failed.any():
        ax.legend()
    return ax


def _scale(values: np.ndarray) -> colors.Normalize:
    """A colour scale that is logarithmic if the values span more than a decade."""
    low, high = (values.min(), values.max()) if values.size else (0, 1)
    return (colors.LogNorm if 0 < 10 * low < high else colors.Normalize)(low, high)


def _curves(
    ax: Axes,
    options: dict[str, np.ndarray],
    passes: np.ndarray,
    errors: np.ndarray,
    diverged: np.ndarray,
    y: str,
) -> Axes:
    (name, values), *second = options.items()
    shades = cm.ScalarMappable(_scale(values), "viridis")
    for i, j in np.ndindex(diverged.shape[:2]):
        label = f"{second[0][0]} = {text(second[0][1][j])}" if second and i == 0 else None
        style = {"color": shades.to_rgba(values[i]), "linestyle": DASHES[j % len(DASHES)]}
        band(ax, passes[i, j], errors[i, j], label=label, **style)
    top = error_axis(ax, y, [errors])
    if diverged.any():
        # The cross goes where the lane leaves the picture, or else at its end.
        x, heights = passes[diverged], errors[diverged]
        out = heights > top
        place = np.arange(len(x)), np.where(out.any(axis=1), out.argmax(axis=1), -1)
        before = place[0], np.where(out.any(axis=1), np.maximum(place[1] - 1, 0), -1)
        start, end = (np.log(np.clip(heights[at], 1e-100, 1e100)) for at in (before, place))
        share = np.clip((np.log(max(top, 1e-100)) - start) / np.maximum(end - start, 1e-9), 0, 1)
        x = x[before] + share * (x[place] - x[before])
        ax.plot(x, np.minimum(heights[place], top), label="diverged", **DIVERGED)
    if second or diverged.any():
        ax.legend()
    ax.figure.colorbar(shades, ax=ax, label=name)
    return ax


def _heatmap(
    ax: Axes, options: dict[str, np.ndarray], finals: np.ndarray, diverged: np.ndarray, y: str
) -> Axes:
    failed = diverged.any(axis=2)
    cells = np.ma.masked_invalid(np.where(failed, np.nan, np.median(finals, axis=2)))
    shades = plt.get_cmap("viridis").with_extremes(bad="0.9")
    image = ax.imshow(cells.T, shades, _scale(cells.compressed()), aspect="auto", origin="lower")
    if failed.any():
        ax.plot(*np.nonzero(failed), label="diverged", **DIVERGED)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    ax.yaxis.set_major_locator(ticker.NullLocator())
    for axis, (name, values) in zip((ax.xaxis, ax.yaxis), options.items(), strict=False):
        places = np.arange(0, len(values), -(-len(values) // 8))
        axis.set_ticks(
            places, [f"{v:.2g}" if isinstance(v, float) else str(v) for v in values[places]]
        )
        axis.set_label_text(name)
    ax.figure.colorbar(image, ax=ax, label=y if y == "passes" else f"final {MEASURES.get(y, y)}")
    return ax
