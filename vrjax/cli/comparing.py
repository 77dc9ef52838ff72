"""The commands that show several methods or settings side by side."""

import argparse
import importlib
import pathlib
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any, cast

import jax
import numpy as np

from vrjax.cli.output import Row, check_destination, note, print_json, print_table
from vrjax.cli.task import method_of, outcome, read_task
from vrjax.data.files import replacing
from vrjax.methods import registry
from vrjax.problems.glm import GLM, glm
from vrjax.solvers import sweep as sweeping
from vrjax.solvers.grid.result import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_USUAL = ("sgd", "fista", "svrg", "saga", "dasvrda")
_FIGURES = ("status", "passes", "objective", "gap")


def methods(arguments: argparse.Namespace) -> None:
    """List the methods."""
    columns = "name", "rate", "memory", "needs", "paper"
    rows = [{name: getattr(one, name) for name in columns} for one in registry.methods().values()]
    if arguments.json:
        print_json(rows)
    else:
        print_table(rows, ("name", "rate", "paper"))


def demo(arguments: argparse.Namespace) -> None:
    """Compare a few methods on scikit-learn's breast-cancer data."""
    from sklearn import datasets, preprocessing

    _prepare_plot(arguments.plot, None)
    X, y = datasets.load_breast_cancer(return_X_y=True)
    problem = glm(preprocessing.normalize(preprocessing.scale(X)), y, "logistic", l1=1e-3, l2=1e-4)
    if not arguments.json:
        print(
            f"Breast cancer (Wisconsin), {len(X)} rows × {X.shape[1]} columns: logistic loss, "
            "l1 = 0.001, l2 = 0.0001.\nThe gap is a proven bound on objective - optimum. A run "
            "has converged once\nthat is 1e-6 of the objective. Seconds leave out compiling.\n",
            flush=True,
        )
    _compare(arguments, problem, _usual(problem))


def compare(arguments: argparse.Namespace) -> None:
    """Run several methods on a LIBSVM file."""
    _prepare_plot(arguments.plot, arguments.file)
    problem = read_task(arguments, arguments.l1, arguments.l2).problem
    names = registry.methods(problem) if arguments.methods == ["all"] else arguments.methods
    limits = {"tol": arguments.tol, "max_passes": arguments.max_passes, "key": arguments.seed}
    _compare(arguments, problem, names or _usual(problem), **limits)


def sweep(arguments: argparse.Namespace) -> None:
    """Try a grid of step sizes or penalty strengths on a LIBSVM file, in one program."""
    _prepare_plot(arguments.plot, arguments.file)
    problem = read_task(arguments, arguments.l1[0], arguments.l2[0]).problem
    given = {name: getattr(arguments, name) for name in ("learning_rate", "l1", "l2")}
    grid = {name: values for name, values in given.items() if len(values) > 1}
    options = {} if arguments.batch_size is None else {"batch_size": arguments.batch_size}
    if not grid and not arguments.learning_rate:
        grid["learning_rate"] = _learning_rates(problem, arguments.method)
    elif not grid:
        grid["learning_rate"] = arguments.learning_rate
    elif len(arguments.learning_rate) == 1:
        options["learning_rate"] = arguments.learning_rate[0]
    if arguments.plot and len(grid) > 2:
        raise ValueError("--plot shows one or two swept options, not three.")
    if arguments.seeds:
        grid["seeds"] = list(range(arguments.seeds))

    limits = {"tol": arguments.tol, "max_passes": arguments.max_passes, "key": arguments.seed}
    runs = sweeping.sweep(problem, arguments.method, **limits, **options, **grid)
    _show(arguments, _rows(runs), (*(name.removesuffix("s") for name in grid), *_FIGURES))
    if arguments.plot:
        _save_plot(_plotting().sweep(runs), arguments.plot)


def _usual(problem: GLM) -> list[str]:
    """The well-known methods that suit a problem, and the one that "auto" picks."""
    suited = registry.methods(problem)
    return [*(name for name in _USUAL if name in suited), method_of(problem, "auto").name]


def _compare(
    arguments: argparse.Namespace, problem: GLM, names: Iterable[str], **limits: Any
) -> None:
    runs = sweeping.sweep(problem, list(dict.fromkeys(names)), **limits)
    _show(arguments, _rows(runs), ("method", "status", "passes", "seconds", "objective", "gap"))
    if arguments.plot:
        _save_plot(_plotting().compare(runs), arguments.plot)


def _rows(runs: Sweep) -> list[Row]:
    """Each lane's settings, outcome and time."""
    rows = []
    for lane in map(runs.__getitem__, np.ndindex(runs.shape)):
        settings = {
            name.removesuffix("s"): np.asarray(v).item() for name, v in lane.settings.items()
        }
        rows.append(settings | outcome(lane) | {"seconds": float(np.asarray(lane.seconds))})
    return rows


def _learning_rates(problem: GLM, method: str) -> list[float]:
    """Eight steps, each three times the last, around the inverse of the rows' mean smoothness."""
    record = method_of(problem, method)
    if record.options is not None and "learning_rate" not in record.options:
        raise ValueError(f"{record.name} has no step size: give --l1 or --l2 several values.")
    smoothness = float(np.mean(jax.jit(GLM.example_smoothness)(problem)))
    return [float(f"{10 ** (power / 2) / smoothness:.2g}") for power in range(-4, 4)]


def _show(arguments: argparse.Namespace, rows: list[Row], columns: Sequence[str]) -> None:
    if arguments.json:
        print_json(rows)
    else:
        print_table(rows, columns)
    if any(row["status"] == "unfinished" for row in rows):  # `sweep` kept what it had done
        raise KeyboardInterrupt


def _plotting() -> ModuleType:
    return importlib.import_module("vrjax.plot")


def _prepare_plot(path: pathlib.Path | None, source: pathlib.Path | None) -> None:
    """Find out before the runs whether the picture can be made."""
    if path is None:
        return
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--plot takes a file that ends in .png, .pdf or .svg, not {path}.")
    check_destination(path, source)
    _plotting()
    importlib.import_module("matplotlib").use("agg")


def _save_plot(axes: "Axes", path: pathlib.Path) -> None:
    with replacing(path) as file:
        cast("Figure", axes.figure).savefig(file, format=path.suffix[1:].lower(), dpi=150)
    note(f"wrote {path}.")
