"""The commands `fit` and `predict`."""

import argparse
import sys

import numpy as np

from vrjax.cli import model
from vrjax.cli.output import cell, check_destination, note, print_json
from vrjax.cli.task import method_of, outcome, read_task
from vrjax.datasets.libsvm import read_libsvm
from vrjax.penalties.penalty import penalised
from vrjax.solvers.solve import solve

_ADVICE = {
    "budget": "used up its budget before it converged. Raise --max-passes, --tol or --l2.",
    "stalled": "stalled at the precision of float64. Raise --tol, or scale the features.",
    "separable": "found that the classes are separable, so the loss has no minimum. Give --l2.",
}


def fit(arguments: argparse.Namespace) -> None:
    """Fit a linear model to a LIBSVM file."""
    if arguments.out:
        check_destination(arguments.out, arguments.file)
    task = read_task(arguments, arguments.l1, arguments.l2)
    given = {name: getattr(arguments, name) for name in ("learning_rate", "batch_size")}
    options = {name: value for name, value in given.items() if value is not None}
    for name in options:
        record = method_of(task.problem, arguments.method)
        if name not in (record.options or options):
            raise ValueError(
                f"{record.name} has no option {name!r}. Leave out --{name.replace('_', '-')}, or "
                "name another method, as in --method svrg."
            )
    result = solve(
        task.problem,
        arguments.method,
        tol=arguments.tol,
        max_passes=arguments.max_passes,
        key=arguments.seed,
        progress=sys.stderr.isatty(),
        **options,
    )
    report = outcome(result)
    diverged = report["status"] == "diverged"
    if arguments.out and not diverged:
        strengths = {"l1": arguments.l1, "l2": arguments.l2}
        model.save(arguments.out, task.model(result.params), report | strengths)
    report |= {
        "rows": task.problem.num_examples,
        "columns": task.width,
        "nonzeros": int(np.count_nonzero(penalised(result.params))),
    }
    if arguments.json:
        print_json(report)
    else:
        del report["converged"]
        for name, value in report.items():
            print(f"{name:<10} {cell(name, value)}")
    if diverged:
        raise ValueError(
            f"{result.method} diverged{', so no model was written' if arguments.out else ''}. "
            "Lower --learning-rate, or leave it out."
        )
    if report["status"] in _ADVICE and arguments.tol > 0:
        note(f"warning: {result.method} {_ADVICE[report['status']]}")


def predict(arguments: argparse.Namespace) -> None:
    """Print a saved model's prediction for each row of a LIBSVM file."""
    fitted = model.load(arguments.model)
    X, y, _ = read_libsvm(arguments.file, zero_based=fitted.index_base == 0)
    if unseen := np.count_nonzero(X.indices >= len(fitted.coef)):
        last = len(fitted.coef) - 1 + fitted.index_base
        note(f"warning: the model ends at index {last}; entries past it are ignored: {unseen}.")
    values = fitted.predict(X)
    score = _score(fitted, values, y)
    whole = len(fitted.classes) and all(label.is_integer() for label in fitted.classes * 1.0)
    predictions = list(map(int, values.tolist())) if whole else values.tolist()
    if arguments.json:
        print_json({"predictions": predictions, **score})
        return
    print("\n".join(map(str, predictions)), flush=True)
    for name, value in score.items():
        note(f"{name.replace('_', ' ')} {value:.6g} on {len(y)} rows.")


def _score(fitted: model.Model, values: np.ndarray, y: np.ndarray) -> dict[str, float]:
    if not len(fitted.classes):
        with np.errstate(over="ignore"):
            return {"mean_squared_error": float(np.mean((values - y) ** 2))}
    for stranger in y[~np.isin(y, fitted.classes)][:1]:
        note(f"warning: training saw no label {stranger:g}, so there is no accuracy to report.")
        return {}
    return {"accuracy": float(np.mean(values == y))}
