"""What the comparisons of variance-reduced methods share: the optimum, tuning and curves."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

import vrjax
from experiments import common
from vrjax.backend.releases import enable_x64

FLOOR = 1e-13
"""Relative errors are cut off here, near the accuracy of the reference optimum."""


class Curve(NamedTuple):
    """A run's relative error against its work, with its step times L and that step's grid."""

    work: np.ndarray
    error: np.ndarray
    step: float | None = None
    grid: Sequence[float] = ()

    def at(self, work: float) -> float:
        """The error after that much work, interpolated between checks on a logarithmic scale."""
        return float(np.exp(np.interp(work, self.work, np.log(self.error))))

    def describe_step(self) -> str:
        """The step, with a star if the grid has none beyond it."""
        if self.step is None:
            return ""
        at_edge = len(self.grid) > 1 and self.step in (min(self.grid), max(self.grid))
        return f"{self.step:.3g}" + "*" * at_edge


@contextlib.contextmanager
def fixed_budgets() -> Iterator[None]:
    """Work in float64, with no warning about runs that use their whole budget or diverge."""
    with enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", vrjax.ConvergenceWarning)
        yield


def label(method: str, options: dict[str, Any]) -> str:
    """A method's name with its options, for a table."""
    return ", ".join([method, *(f"{name}={value!r}" for name, value in options.items())])


def optimum(problem: Any) -> float:
    """The least objective, certified to ten digits at least."""
    result = vrjax.solve(problem, tol=1e-12, max_passes=5000)
    if not result.gap <= 1e-10 * result.objective:
        raise RuntimeError(f"The reference solution is not accurate enough: {result}.")
    return float(result.objective)


def relative_error(objective: Any, best: float) -> np.ndarray:
    """`objective / best - 1`, kept above the floor."""
    return np.maximum(np.asarray(objective) / best - 1, FLOOR)


def largest_smoothness(problem: Any) -> float:
    """L, the largest smoothness of a row's term."""
    return float(np.max(problem.example_smoothness()) + problem.l2)


def tune(
    problem: Any,
    method: str,
    steps: Sequence[float],
    best: float,
    *,
    work: Callable[[Any], Any] = lambda trace: trace.passes,
    judged_at: float = np.inf,
    **options: Any,
) -> Curve:
    """Sweep the learning rates `steps / L`, and keep the one with the least error.

    Args:
        problem: A GLM.
        method: A method's name.
        steps: The grid, in units of 1 / L.
        best: The optimal objective.
        work: Gives the horizontal axis from a trace.
        judged_at: The work at which errors are compared. The default is the end of the run.
        **options: For `vrjax.sweep`. With `seeds`, a curve is the median over them, taken at the
            checks of the first.
    """
    rates = np.asarray(steps) / largest_smoothness(problem)
    results = jax.device_get(vrjax.sweep(problem, method, learning_rate=rates, tol=0, **options))
    shape = len(steps), -1, results.trace.passes.shape[-1]
    works = np.reshape(work(results.trace), shape)
    errors = relative_error(results.trace.objective, best).reshape(shape)
    curves = []
    for step, status, xs, ys in zip(steps, results.status, works, errors, strict=True):
        if not np.any(status == vrjax.Status.DIVERGED):
            seeds = [np.interp(xs[0], x, np.log(y)) for x, y in zip(xs, ys, strict=True)]
            curves.append(Curve(xs[0], np.exp(np.median(seeds, axis=0)), step, tuple(steps)))
    if not curves:
        raise RuntimeError(f"{method} diverged at every step of {steps}.")
    # Among runs that reach the floor, the one that got there first has the least area.
    return min(curves, key=lambda c: (c.at(judged_at), np.trapezoid(np.log(c.error), c.work)))


def show(
    axis: Any, title: str, curves: dict[str, Curve], marks: Sequence[float], unit: str = "passes"
) -> None:
    """Plot the curves, and print their errors at some amounts of work."""
    for name, curve in curves.items():
        axis.semilogy(curve.work, curve.error, label=name)
    axis.set(title=title, xlabel=unit, ylabel="objective / optimum - 1", xlim=(0, marks[-1]))
    axis.legend(fontsize="small")
    print(f"\n{title}\n")
    common.print_table(
        ["method", "step × L (* ends its grid)", *(f"{mark:g} {unit}" for mark in marks)],
        [[name, c.describe_step(), *map(c.at, marks)] for name, c in curves.items()],
    )
