"""Follow a coordinate method through `solve`, by epochs of d steps and by CPU time."""

import time
import warnings
from typing import NamedTuple

import jax
import numpy as np

import vrjax


class Curve(NamedTuple):
    """One run on a least-squares problem. `error` is the objective's excess over the optimum."""

    epochs: np.ndarray
    seconds: np.ndarray
    error: np.ndarray
    extras: dict


def optimum_of(problem):
    """A certified lower bound on the least objective, which is all but equal to it."""
    result = vrjax.solve(problem, "coordinate_descent", tol=1e-12, max_passes=100_000)
    return float(result.objective - result.gap)


def follow(problem, optimum, epochs, method, *, full_gradients=False, **options):
    """Run for some epochs, with a check after each. The error is relative to that at the start.

    A step costs 1/d of a pass, or with `full_gradients` a whole one. Steps take equal times, so
    the CPU time of the compiled run is shared out evenly among them.
    """
    epoch = problem.num_features if full_gradients else 1

    def run(passes):
        limits = {"tol": 0, "max_passes": passes, "check_every": epoch}
        with warnings.catch_warnings(action="ignore", category=vrjax.ConvergenceWarning):
            return jax.device_get(vrjax.solve(problem, method, **limits, **options).trace)

    run(1e-9)  # one step, to compile
    began, first = time.process_time(), options.get("initial_gradient", False)
    trace = run(epochs * epoch + first)
    seconds, done = time.process_time() - began, np.maximum(trace.passes - first, 0) / epoch
    error = np.maximum(trace.objective - optimum, 0) / (trace.objective[0] - optimum)
    return Curve(done, seconds * done / done[-1], error, trace.extras)


def draw(axes, curves, extra, label):
    """Fill three axes: the error by epochs, the error by time, and one of the trace's extras."""
    for number, (name, curve) in enumerate(curves.items()):
        # Some curves coincide, so every second one is drawn above the rest, in dashes.
        style = {"color": f"C{number}", "label": name, "zorder": 2 + number % 2}
        style["linestyle"] = "--" if number % 2 else "-"
        axes[0].semilogy(curve.epochs, np.maximum(curve.error, 1e-12), **style)
        axes[1].loglog(curve.seconds[1:], np.maximum(curve.error[1:], 1e-12), **style)
        if extra in curve.extras:
            axes[2].semilogy(curve.epochs, curve.extras[extra], **style)
    axes[0].set(xlabel="epochs (steps / d)", ylabel="relative error")
    axes[1].set(xlabel="CPU seconds", ylabel="relative error")
    axes[2].set(xlabel="epochs (steps / d)", ylabel=label)
    axes[0].legend(fontsize="small")


def summary(curves, extra):
    """A row for each curve: its last error, its mean extra, and its CPU time over the first's."""
    unit = next(iter(curves.values())).seconds[-1]
    return [
        [
            name,
            float(curve.error[-1]),
            float(np.mean(curve.extras[extra][1:])) if extra in curve.extras else "",
            float(curve.seconds[-1] / unit),
        ]
        for name, curve in curves.items()
    ]
