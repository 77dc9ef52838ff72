"""What the comparisons of variance-reduced methods share: the optimum, tuning, and a table."""

import contextlib
import dataclasses
import warnings

import numpy as np

import vrjax
from experiments import common
from vrjax.backend.releases import enable_x64

SEEDS, FLOOR = 5, 1e-13
"""Relative errors are cut off near the accuracy of the reference optimum."""


@contextlib.contextmanager
def fixed_budgets():
    """Work in float64, with no warning about the steps that diverge."""
    with enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore", vrjax.ConvergenceWarning)
        yield


def optimum(problem):
    """The least objective, certified to ten digits at least."""
    result = vrjax.solve(problem, tol=1e-12, max_passes=5000)
    if not result.gap <= 1e-10 * result.objective:
        raise RuntimeError(f"The reference solution is not accurate enough: {result}.")
    return float(result.objective)


def largest_smoothness(problem):
    """L, the largest smoothness of a row's term."""
    return float(np.max(problem.example_smoothness()) + problem.l2)


def tuned(problem, method, steps=None, *, by=None, **options):
    """Run five seeds at the setting that a sixth found best. `steps` are in units of 1 / L."""
    if steps is not None:
        options["learning_rate"] = np.asarray(steps) / largest_smoothness(problem)
    if any(np.size(value) > 1 for value in options.values()):
        best = vrjax.sweep(problem, method, key=SEEDS, tol=0, **options).best(by=by)
        options |= {name: [value.item()] for name, value in best.settings.items()}
    runs = vrjax.sweep(problem, method, seeds=SEEDS, tol=0, **options)
    return runs[:, *[0] * (len(runs.shape) - 1)]


def against(runs, work):
    """The same runs, with another measure of work in the place of the passes."""
    return dataclasses.replace(runs, trace=runs.trace._replace(passes=work))


def median_at(runs, values, work):
    """The median over the seeds of a column of the trace, interpolated on a logarithmic scale."""
    lanes = zip(np.atleast_2d(runs.trace.passes), np.atleast_2d(values), strict=True)
    return float(np.exp(np.median([np.interp(work, x, np.log(y)) for x, y in lanes])))


def error_at(runs, least, work):
    """The median of `objective / least - 1` after that much work."""
    return median_at(runs, np.maximum(np.asarray(runs.trace.objective) / least - 1, FLOOR), work)


def show(axis, title, runs, least, marks, unit="passes"):
    """Draw labelled runs. Print and return their relative errors at some amounts of work."""
    vrjax.plot.convergence(runs, optimum=least, ax=axis)
    axis.set(title=title, xlabel=unit, xlim=(0, marks[-1]))
    errors = {name: [error_at(run, least, mark) for mark in marks] for name, run in runs.items()}
    print(f"\n{title}\n")
    header = ["method", *(f"{mark:g} {unit}" for mark in marks)]
    common.print_table(header, [[name, *row] for name, row in errors.items()])
    return errors
