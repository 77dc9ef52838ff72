"""The error against the work done, with a curve for each method."""

from collections.abc import Iterator, Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from vrjax._checks import check_choice, check_real
from vrjax._types import Numbers
from vrjax.engine.lanes import STRENGTHS
from vrjax.engine.result import Result, Status
from vrjax.plot.drawing import DASHES, axes_for, band, by_lane, error_axis
from vrjax.plot.measures import Runs, errors_of, labelled
from vrjax.solvers.grid.axes import text
from vrjax.solvers.grid.result import Sweep

_APART = ("method", *STRENGTHS)
"""The axes along which runs are neither rivals for the best setting nor repeats of one run."""


def compare(
    results: Runs,
    *,
    y: str | None = None,
    x: str = "passes",
    by: str | None = None,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each method at its best setting, as the median of its seeds in a band of them all.

    Args:
        results: From `vrjax.sweep`; or a list of such, or a dict from label to one.
        y: As for `convergence`, like `x`, `optimum` and `ax`.
        by: What the best setting minimises, as for `Sweep.best`.

    Example:
        >>> import numpy as np, vrjax
        >>> problem = vrjax.glm(np.eye(2), np.array([1.0, 3.0]), l2=0.5)
        >>> runs = vrjax.sweep(problem, "svrg", learning_rate=[0.01, 0.5, 2], tol=0, max_passes=9)
        >>> vrjax.plot.compare(runs).get_legend().get_texts()[0].get_text()
        'svrg, learning_rate=0.5'
    """
    curves = [
        curve
        for label, result in labelled(results)
        for curve in _split(label, result.best(by=by) if isinstance(result, Sweep) else result)
    ]
    return _draw(curves, y, x, optimum, None, ax)


def convergence(
    results: Runs,
    *,
    y: str | None = None,
    x: str = "passes",
    optimum: float | None = None,
    seconds: Numbers | Mapping[str, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the error of each run against its passes or its time.

    Args:
        results: A `Result`, a list of them, or a dict from label to result. One with leading
            axes, as from `sweep(..., seeds=)`, is drawn as a median in a band of all its lanes. A
            sweep over methods is drawn as by `compare`.
        y: "gap", "objective", "excess" for `objective - optimum`, or the name of a metric. The
            default is the excess if `optimum` is given, else the gap if every run has one, else
            the objective.
        x: "passes", or "seconds" for the times that a sweep took. A compiled program has no
            clock, so a run's time is spread evenly over its passes.
        optimum: The least objective. For "excess", the default is the least that any run reached
            with the same `l1` and `l2`.
        seconds: How long each run took, in the same form as `results`, to replace the passes.
        ax: Where to draw.

    Example:
        >>> import numpy as np, vrjax
        >>> result = vrjax.solve(vrjax.glm(np.eye(2), np.array([1.0, 3.0]), l2=0.5), "svrg")
        >>> vrjax.plot.convergence({"SVRG": result}).get_ylabel()
        'duality gap'
    """
    curves: list[tuple[str, Result]] = []
    for label, result in labelled(results):
        several = isinstance(result, Sweep) and "method" in result.axes
        curves += _split(label, result.best()) if several else [(label, result)]  # type: ignore[attr-defined]
    return _draw(curves, y, x, optimum, _durations(seconds, [label for label, _ in curves]), ax)


def _split(label: str, result: Result) -> Iterator[tuple[str, Result]]:
    """A result for each method and strength, labelled with its settings."""
    if not isinstance(result, Sweep):
        yield label, result
        return
    for places in np.ndindex(*(len(v) if n in _APART else 1 for n, v in result.axes.items())):
        pairs = zip(result.axes, places, strict=True)
        part = result[tuple(place if name in _APART else slice(None) for name, place in pairs)]
        settings = {name: text(np.ravel(values)[0]) for name, values in part.settings.items()}
        names = [label] * (label != result.method or "method" not in settings)
        names += [settings["method"]] if "method" in settings else []
        names += [f"{n}={value}" for n, value in settings.items() if n not in ("method", "seeds")]
        yield ", ".join(names), part


def _draw(
    curves: list[tuple[str, Result]],
    y: str | None,
    x: str,
    optimum: float | None,
    durations: np.ndarray | None,
    ax: Axes | None,
) -> Axes:
    check_choice("x", x, ("passes", "seconds"))
    y, errors = errors_of([result for _, result in curves], y, optimum)
    ax = axes_for(ax)
    for number, (label, result) in enumerate(curves):
        work = by_lane(result.trace.passes)
        if durations is not None:
            work = work * durations[number] / max(work.max(), np.finfo(float).tiny)
        elif x == "seconds":
            work = by_lane(in_seconds(result))
        dashes = DASHES[number // len(plt.rcParams["axes.prop_cycle"]) % len(DASHES)]
        diverged = np.ravel(result.status) == Status.DIVERGED
        if diverged.any():
            label += " (diverged)" if diverged.all() else f" ({diverged.sum()} diverged)"
        band(ax, work, by_lane(errors[number]), label=label, linestyle=dashes)
    error_axis(ax, y, errors)
    ax.set_xlabel("passes over the data" if durations is None and x == "passes" else "seconds")
    ax.legend()
    return ax


def in_seconds(result: Result) -> np.ndarray:
    """The time at each check of a sweep's lanes."""
    seconds, passes = getattr(result, "seconds", None), np.asarray(result.trace.passes, float)
    if seconds is None:
        raise ValueError("Only a sweep outside jit knows its time. For any other, give seconds=.")
    return passes * np.asarray(seconds)[..., None] / np.maximum(passes[..., -1:], 1e-30)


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
