"""Time a 100-point lasso path on reuters, down to l1_max / 100, beside scikit-learn and celer.

All three are held to one gap: `tol` times the smallest objective on the path. Each answer's gap is
then worked out here, by one formula.
"""

import importlib.util
import time

import numpy as np
import scipy.sparse
import sklearn.linear_model

import vrjax
from experiments import common
from vrjax.backend.releases import enable_x64

TOLS = (1e-2, 1e-4, 1e-6, 1e-8)


def largest_gap(X, y, strengths, coefs):
    """The largest duality gap along a path, from the rescaled residuals."""
    n, residuals = len(y), y[:, None] - X @ coefs.T
    duals = residuals * np.minimum(1, n * strengths / np.abs(X.T @ residuals).max(axis=0))
    primal = (residuals**2).mean(axis=0) / 2 + strengths * np.abs(coefs).sum(axis=1)
    return float(np.max(primal - (y @ duals - (duals**2).sum(axis=0) / 2) / n))


def solvers(X, y, problem, strengths, gap, with_celer):
    """Each solver's call for one absolute gap. It returns the coefficients, a row a strength."""
    tol = gap / np.mean(y**2)  # the objective is at most half of that mean square
    options = {"alphas": strengths, "tol": tol, "max_iter": 100_000}
    calls = {
        "vrjax": lambda: np.asarray(vrjax.path(problem, l1=strengths, tol=2 * tol).params),
        "scikit-learn": lambda: sklearn.linear_model.lasso_path(X, y, **options)[1].T,
    }
    if with_celer and importlib.util.find_spec("celer"):
        import celer

        calls["celer"] = lambda: celer.celer_path(X, y, "lasso", **options)[1].T
    return calls


def best_times(calls, repeats):
    """Each call's least wall and CPU time. They take turns, so that all meet the same load."""
    best = dict.fromkeys(calls, np.inf)
    for _ in range(repeats):
        for name, call in calls.items():
            began = np.array([time.perf_counter(), time.process_time()])
            call()
            best[name] = np.minimum(best[name], [time.perf_counter(), time.process_time()] - began)
    return best


def main(argv=None):
    arguments = common.parser(__doc__).parse_args(argv)
    quick = arguments.quick
    X, y = common.load("reuters", None if quick else arguments.data)
    X = scipy.sparse.csc_matrix(X)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    strengths = np.abs(X.T @ y).max() / len(y) * np.geomspace(1, 0.01, 5 if quick else 100)

    rows = []
    with enable_x64(True):
        problem, began = vrjax.glm(X, y), time.perf_counter()
        smallest = float(np.min(np.asarray(vrjax.path(problem, l1=strengths).objective)))
        first_call = time.perf_counter() - began
        for tol in TOLS[2:3] if quick else TOLS:
            calls = solvers(X, y, problem, strengths, tol * smallest, not quick)
            times = best_times(calls, 1 if quick else 7)
            for name, call in calls.items():
                gap = largest_gap(X, y, strengths, call())
                over = float(times[name][0] / times["scikit-learn"][0])
                rows.append([tol, name, gap, *times[name].tolist(), over])
    header = ["tol", "solver", "largest gap", "seconds", "CPU seconds", "over scikit-learn"]
    common.print_table(header, rows)
    print(f"\nvrjax's first call, which compiles, took {first_call:.3g} s.")
    return rows


if __name__ == "__main__":
    main()
