"""Follow a method that reads one column or row in a step, by epochs and by CPU time."""

import time
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

import vrjax
from experiments import common


class Curve(NamedTuple):
    """The median of some runs. `error` is the excess over the optimum, over that at the start."""

    epochs: np.ndarray
    seconds: np.ndarray
    error: np.ndarray
    extras: dict


def bag_of_words(folder, rows, words):
    """A random part of reuters with every nonzero entry set to 1, as the papers treat rcv1."""
    X, y = common.load("reuters", folder)
    rng = np.random.default_rng(0)
    kept = rng.permutation(len(y))[:rows]
    X = scipy.sparse.csc_matrix(X[kept] > 0, dtype=float)
    return X[:, rng.permutation(np.flatnonzero(X.getnnz(axis=0)))[:words]], y[kept]


def optimum_of(problem):
    """A certified lower bound on the least objective, which is all but equal to it."""
    result = vrjax.solve(problem, tol=1e-10, max_passes=20_000)
    return float(result.objective - result.gap)


def follow(problem, optimum, epochs, method, *, price=1, seeds=5, **options):
    """Run for some epochs of d steps, or of n, with a check after each.

    An epoch costs `price` passes, or with None a pass for each step. Steps take equal times, so
    the CPU time of a compiled run is shared out evenly among them.
    """
    steps = problem.num_examples if method.endswith("sgd") else problem.num_features
    epoch, first = price or steps, options.get("initial_gradient", False)

    def run(passes, key):
        limits = {"tol": 0, "max_passes": passes, "check_every": epoch, "key": key}
        return jax.device_get(vrjax.solve(problem, method, **limits, **options).trace)

    traces, times = [], []
    for key in range(seeds):
        began = time.process_time()
        traces.append(run(epochs * epoch + first, key))
        times.append(time.process_time() - began)  # the least of them leaves out compiling
    trace = jax.tree.map(lambda *columns: np.median(columns, axis=0), *traces)
    done = np.maximum(trace.passes - first, 0) / epoch
    error = np.maximum(trace.objective - optimum, 0) / (trace.objective[0] - optimum)
    return Curve(done, min(times) * done / done[-1], error, trace.extras)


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
    axes[0].set(xlabel="epochs", ylabel="relative error")
    axes[1].set(xlabel="CPU seconds", ylabel="relative error")
    axes[2].set(xlabel="epochs", ylabel=label)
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
