"""Pictures of results. Each function draws on `ax`, or on new matplotlib axes, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vrjax._checks import check_choice, check_real
from vrjax._types import Numbers
from vrjax.engine.result import Result, Status
from vrjax.penalties.penalty import penalised

try:
    import matplotlib.pyplot as plt
    from matplotlib import cm, colors, ticker
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("vrjax.plot needs matplotlib: run `pip install matplotlib`.") from error

__all__ = ["convergence", "path", "screening", "sweep"]

Runs = Result | Sequence[Result] | Mapping[str, Result]

_MEASURES = {"gap": "duality gap", "excess": "objective − optimum", "objective": "objective"}
_DIVERGED: dict[str, Any] = {"marker": "x", "color": "tab:red", "linestyle": "none", "zorder": 3}
_DASHES = ("-", "--", ":", "-.")


def convergence(
    results: Runs,
    *,
    y: str | None = None,
    optimum: float | None = None,
    seconds: Numbers | Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the error of each run against its passes or its time.

    Args:
        results: A `Result`, a list of them, or a dict from label to result. One with leading
            axes, as from `sweep(..., seeds=)`, is drawn as a median in a band of all its lanes.
        y: "gap", "objective", or "excess" for `objective - optimum`. The default is the excess if
            `optimum` is given, else the gap if every run has one, else the objective.
        optimum: The least objective. For "excess", the default is the least that any run reached.
        seconds: How long each run took, in the same form as `results`. Time then replaces passes,
            spread evenly over them, since a compiled program has no clock.
        ax: Where to draw.

    Example:
        >>> import numpy as np, vrjax
        >>> result = vrjax.solve(vrjax.glm(np.eye(2), np.array([1.0, 3.0]), l2=0.5), "svrg")
        >>> vrjax.plot.convergence({"SVRG": result}).get_ylabel()
        'duality gap'
    """
    runs = _labelled(results)
    y, errors = _errors([result for _, result in runs], y, optimum)
    durations = _durations(seconds, [label for label, _ in runs])
    ax = _axes(ax)
    for number, (label, result) in enumerate(runs):
        x = _lanes(result.trace.passes)
        if durations is not None:
            x = x * durations[number] / max(x.max(), np.finfo(float).tiny)
        dashes = _DASHES[number // len(plt.rcParams["axes.prop_cycle"]) % len(_DASHES)]
        diverged = np.ravel(result.status) == Status.DIVERGED
        if diverged.any():
            label += " (diverged)" if diverged.all() else f" ({diverged.sum()} diverged)"
        _band(ax, x, _lanes(errors[number]), label=label, linestyle=dashes)
    _error_axis(ax, y, errors)
    ax.set_xlabel("passes over the data" if durations is None else "seconds")
    ax.legend()
    return ax


def sweep(
    results: Result,
    *,
    kind: str | None = None,
    y: str | None = None,
    optimum: float | None = None,
    ax: Axes | None = None,
    **grid: Any,
) -> Axes:
    """Draw a sweep, with a red cross on each lane that diverged.

    Args:
        results: From `vrjax.sweep`.
        kind: "curves" of the error against passes, the default for one option; or a "heatmap" of
            the final error, the default for two.
        y: As for `convergence`, like `optimum`. A heat map can also show "passes".
        ax: Where to draw.
        **grid: The swept options, as they were given to `vrjax.sweep`, to label the lanes. An
            axis named `seeds` is summed up by its median.

    Example:
        >>> import numpy as np, vrjax
        >>> problem = vrjax.glm(np.eye(2), np.array([1.0, 3.0]), l2=0.5)
        >>> grid = {"learning_rate": [0.1, 0.2, 0.4], "seeds": 2}
        >>> ax = vrjax.plot.sweep(vrjax.sweep(problem, "svrg", **grid), **grid)
    """
    shape = np.shape(_checked(results).status)
    grid = grid or {f"lane of axis {axis}": np.arange(size) for axis, size in enumerate(shape)}
    sizes = tuple(int(v) if np.ndim(v) == 0 else len(v) for v in grid.values())
    if sizes != shape:
        raise ValueError(
            f"The options {list(grid)} make a grid of shape {sizes}, but results has shape "
            f"{shape}. Give every swept option, in the order that sweep got them."
        )
    options = {name: np.asarray(v, float) for name, v in grid.items() if name != "seeds"}
    if not options and "seeds" in grid:
        return convergence(results, y=y, optimum=optimum, ax=ax)
    kind = kind or ("curves" if len(options) == 1 else "heatmap")
    check_choice("kind", kind, ("curves", "heatmap"))
    if not 1 <= len(options) <= 2:
        raise ValueError(f"results must vary in one or two options, and seeds, not {len(options)}.")

    def arranged(array: Numbers) -> np.ndarray:
        """Give an array the axes (first option, second option, seeds, ...)."""
        array = np.asarray(array)
        if "seeds" in grid:
            array = np.moveaxis(array, list(grid).index("seeds"), len(shape) - 1)
        lengths = [*map(len, options.values()), 1][:2]
        return array.reshape(*lengths, -1, *array.shape[len(shape) :])

    diverged = arranged(results.status) == Status.DIVERGED
    if kind == "heatmap" and y == "passes":
        return _heatmap(_axes(ax), options, arranged(results.passes), diverged, y)
    y, (errors,) = _errors([results], y, optimum)
    if kind == "heatmap":
        return _heatmap(_axes(ax), options, arranged(errors)[..., -1], diverged, y)
    passes = arranged(results.trace.passes)
    return _curves(_axes(ax), options, passes, arranged(errors), diverged, y)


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
        l1: The strengths. The default is those that `vrjax.path` recorded, or else their order.
        names: One for each feature. The ten largest coefficients then get a legend.
        ax: Where to draw.
    """
    if np.ndim(_checked(results).status) != 1:
        raise ValueError("results must have one leading axis, as from vrjax.path.")
    coef = np.asarray(penalised(results.params))
    if l1 is None and "l1" in results.trace.extras:
        l1 = np.asarray(results.trace.extras["l1"])[:, -1]
    x = np.arange(len(coef)) if l1 is None else np.asarray(l1, float)
    if x.shape != coef.shape[:1]:
        raise ValueError(f"l1 has shape {x.shape}, but the path has {len(coef)} points.")
    if names is not None and len(names) != coef.shape[1]:
        raise ValueError(f"names has length {len(names)}, but there are {coef.shape[1]} features.")

    ax, order = _axes(ax), np.argsort(x)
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
    runs = _labelled(results)
    for label, result in runs:
        if "active" not in result.trace.extras:
            raise ValueError(f"The run {label!r} was not screened: solve with screening=True.")
    ax = _axes(ax)
    for label, result in runs:
        passes, active = _lanes(result.trace.passes), _lanes(result.trace.extras["active"])
        _band(ax, passes, active, label=label, drawstyle="steps-post")
    ax.set_yscale("log", nonpositive="clip")
    ax.set(xlabel="passes over the data", ylabel="variables still free")
    ax.grid(alpha=0.25)
    ax.legend()
    return ax


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def _checked(result: object) -> Result:
    if not isinstance(result, Result):
        raise TypeError(
            f"results must come from solve, sweep or path, not {type(result).__name__}."
        )
    return result


def _labelled(results: Runs) -> list[tuple[str, Result]]:
    if isinstance(results, Mapping):
        runs = [(str(label), _checked(result)) for label, result in results.items()]
    else:
        listed = results if isinstance(results, list | tuple) else [results]
        runs = [(result.method, result) for result in map(_checked, listed)]
    if not runs:
        raise ValueError("results is empty.")
    return runs


def _durations(
    seconds: Numbers | Mapping[str, float] | None, labels: list[str]
) -> np.ndarray | None:
    if seconds is None:
        return None
    if isinstance(seconds, Mapping):
        named = {str(label): value for label, value in seconds.items()}
        seconds = [named[label] for label in labels if label in named]
    if np.size(seconds) != len(labels):
        raise ValueError(f"seconds must hold one number for each of the runs {labels}.")
    check_real("seconds", seconds, scalar=False)
    return np.ravel(seconds)


def _lanes(column: Numbers) -> np.ndarray:
    return np.asarray(column, float).reshape(-1, np.shape(column)[-1])


def _errors(
    results: list[Result], y: str | None, optimum: float | None
) -> tuple[str, list[np.ndarray]]:
    """Settle what the vertical axis shows, and read it from each trace."""
    bounded = all(np.isfinite(result.trace.gap).any() for result in results)
    y = y or ("excess" if optimum is not None else "gap" if bounded else "objective")
    check_choice("y", y, _MEASURES)
    if y == "gap" and not bounded:
        raise ValueError("This problem has no duality gap: use y='objective' or y='excess'.")
    columns = [np.asarray(r.trace.gap if y == "gap" else r.trace.objective, float) for r in results]
    columns = [np.where(np.isfinite(column), column, np.inf) for column in columns]
    if y == "excess":
        least = min(column.min() for column in columns) if optimum is None else float(optimum)
        # An excess below the rounding of the objective, or of zero, is drawn at that level.
        floor = np.finfo(results[0].trace.objective.dtype).eps * abs(least)
        if optimum is None:  # the best point's own excess is unknown, and is not zero
            floor = min(np.min(c - least, where=c > least, initial=np.inf) for c in columns)
            floor = floor if np.isfinite(floor) else 0
        columns = [np.maximum(column - least, floor) for column in columns]
    return y, columns


def _band(ax: Axes, x: np.ndarray, y: np.ndarray, **style: Any) -> None:
    """Draw the median of some lanes and their range. A lane that has stopped keeps its value."""
    grid = np.unique(x)
    if (x != x[0]).any():
        # The lanes were checked at different times. Errors fall about geometrically in between.
        forward, back = (np.log, np.exp) if (y > 0).all() else (np.asarray, np.asarray)
        lanes = zip(x, forward(np.minimum(y, 1e300)), strict=True)
        y = back([np.interp(grid, times, values) for times, values in lanes])
    else:
        grid = x[0]
    y = np.minimum(y, 1e100)
    (line,) = ax.plot(grid, np.median(y, axis=0), **style)
    if len(y) > 1:
        ax.fill_between(grid, y.min(0), y.max(0), color=line.get_color(), alpha=0.2, linewidth=0)


def _error_axis(ax: Axes, y: str, errors: list[np.ndarray]) -> float:
    """Label and scale the vertical axis, so that no diverging run flattens the others.

    Return the highest value in view.
    """
    values = np.concatenate([error.ravel() for error in errors])
    starts = np.concatenate([error[..., 0].ravel() for error in errors])
    values, starts = values[np.isfinite(values)], starts[np.isfinite(starts)]
    ax.set_ylabel(_MEASURES[y])
    ax.grid(alpha=0.25)
    logarithmic = (values > 0).any() and (y != "objective" or values.min() > 0)
    if logarithmic:
        values = values[values > 0]
        ax.set_yscale("log", nonpositive="clip")
    if not starts.size:
        return 1.0
    low, start = values.min(), starts.max()
    top = 30 * start if logarithmic and y != "objective" else start + (start - low) / 2
    if values.size < sum(error.size for error in errors) or values.max() > top > low:
        ax.set_ylim(
            (low * (low / top) ** 0.05, top * (top / low) ** 0.03)
            if logarithmic
            else (low - (top - low) * 0.05, top + (top - low) * 0.03)
        )
    return top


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
        label = f"{second[0][0]} = {second[0][1][j]:.3g}" if second and i == 0 else None
        style = {"color": shades.to_rgba(values[i]), "linestyle": _DASHES[j % len(_DASHES)]}
        _band(ax, passes[i, j], errors[i, j], label=label, **style)
    top = _error_axis(ax, y, [errors])
    if diverged.any():
        # The cross goes where the lane leaves the picture, or else at its end.
        x, heights = passes[diverged], errors[diverged]
        out = heights > top
        place = np.arange(len(x)), np.where(out.any(axis=1), out.argmax(axis=1), -1)
        before = place[0], np.where(out.any(axis=1), np.maximum(place[1] - 1, 0), -1)
        start, end = (np.log(np.clip(heights[at], 1e-100, 1e100)) for at in (before, place))
        share = np.clip((np.log(max(top, 1e-100)) - start) / np.maximum(end - start, 1e-9), 0, 1)
        x = x[before] + share * (x[place] - x[before])
        ax.plot(x, np.minimum(heights[place], top), label="diverged", **_DIVERGED)
    if second or diverged.any():
        ax.legend()
    ax.set_xlabel("passes over the data")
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
        ax.plot(*np.nonzero(failed), label="diverged", **_DIVERGED)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), frameon=False, borderaxespad=0)
    ax.yaxis.set_major_locator(ticker.NullLocator())
    for axis, (name, values) in zip((ax.xaxis, ax.yaxis), options.items(), strict=False):
        places = np.arange(0, len(values), -(-len(values) // 8))
        axis.set_ticks(places, [f"{value:.2g}" for value in values[places]])
        axis.set_label_text(name)
    ax.figure.colorbar(image, ax=ax, label=f"final {_MEASURES[y]}" if y in _MEASURES else y)
    return ax
