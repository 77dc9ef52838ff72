"""`tune` beside the full sweep: 32 step sizes and 60 passes over 10,000 rows of Fashion-MNIST.

The table gives each one's time after compiling, and how many grid points lie between their winners.
"""

import time
import warnings

import numpy as np

import vrjax
from experiments import common

RATES = np.geomspace(0.01, 100, 32)

CASES = {
    "svrg": {"method": "svrg"},
    "svrg, batches of 32": {"method": "svrg", "batch_size": 32},
    "saga, batches of 32": {"method": "saga", "batch_size": 32},
    "sgd, batches of 32": {"method": "sgd", "batch_size": 32},
}


def timed(function, problem, passes, **options):
    """The outcome of a second call, and its seconds. The first has no budget, and only compiles."""
    function(problem, learning_rate=RATES, tol=0, max_passes=0, **options)
    began = time.perf_counter()
    outcome = function(problem, learning_rate=RATES, tol=0, max_passes=passes, **options)
    return outcome, time.perf_counter() - began


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    X, y = common.load("fashion", None if args.quick else args.data)
    problem = vrjax.glm(np.float32(X[:10_000]), y[:10_000], "logistic", l2=1e-5)
    rows = []
    for label, options in list(CASES.items())[: 1 if args.quick else None]:
        with warnings.catch_warnings(action="ignore"):  # of the steps that diverge
            runs, whole = timed(vrjax.sweep, problem, 60, **options)
            tuned, part = timed(vrjax.tune, problem, 60, **options)
            winners = runs.best().settings["learning_rate"], tuned.best["learning_rate"]
        apart = int(np.ptp(np.searchsorted(RATES, winners)))
        work = float(tuned.runs.passes.sum() / runs.passes.sum())
        rows.append([label, whole, part, part / whole, work, apart])
    header = ["method", "sweep, s", "tune, s", "ratio", "share of the passes", "points apart"]
    common.print_table(header, rows)
    return rows


if __name__ == "__main__":
    main()
