"""Time a 100-point lasso path on reuters, down to l1_max / 100, beside scikit-learn and celer.

All three are held to one gap: 1e-6 of the smallest objective on the path. Each answer's gap is
then worked out here, by one formula. vrjax should be at least as fast as scikit-learn.
"""

import importlib.util
import time

import jax
import numpy as np
import scipy.sparse
import sklearn.linear_model

import vrjax
from experiments import common

TOL = 1e-6


def largest_gap(X, y, strengths, coefs):
    """The largest duality gap along a path, from the rescaled residuals."""
    n, residuals = len(y), y[:, None] - X @ coefs.T
    duals = residuals * np.minimum(1, n * strengths / np.abs(X.T @ residuals).max(axis=0))
    primal = (residuals**2).mean(axis=0) / 2 + strengths * np.abs(coefs).sum(axis=1)
    return float(np.max(primal - (y @ duals - (duals**2).sum(axis=0) / 2) / n))


def main(argv=None):
    arguments = common.parser(__doc__).parse_args(argv)
    X, y = common.load("reuters", None if arguments.quick else arguments.data)
    X = scipy.sparse.csc_matrix(X)
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    strengths = (
        np.abs(X.T @ y).max() / len(y) * np.geomspace(1, 0.01, 5 if arguments.quick else 100)
    )
    repeats = 1 if arguments.quick else 5

    with jax.enable_x64(True):
        began = time.perf_counter()
        objectives = np.asarray(vrjax.path(vrjax.glm(X, y), l1=strengths).objective)
        first_call, gap = time.perf_counter() - began, TOL * objectives.min()
        tol = gap / (y @ y / len(y))  # the others measure the gap against the mean square of y

        def ours():
            return np.asarray(
                vrjax.path(vrjax.glm(X, y), l1=strengths, tol=gap / objectives[0]).params
            )

        def scikit_learn():
            options = {"alphas": strengths, "tol": tol, "max_iter": 100_000}
            return sklearn.linear_model.lasso_path(X, y, **options)[1].T

        def celer():
            from celer import celer_path

            return celer_path(X, y, "lasso", alphas=strengths, tol=tol, max_iter=1000)[1].T

        solvers = {"vrjax": ours, "scikit-learn": scikit_learn}
        if not arguments.quick and importlib.util.find_spec("celer"):
            solvers["celer"] = celer
        times = {name: common.seconds(solver, repeats) for name, solver in solvers.items()}
        gaps = {name: largest_gap(X, y, strengths, solver()) for name, solver in solvers.items()}

    rows = [
        [name, gaps[name], times[name], times[name] / times["scikit-learn"], "", ""]
        for name in solvers
    ]
    rows[0][-2:] = "at most 1", first_call - times["vrjax"]
    header = ["solver", "largest gap", "seconds", "over scikit-learn", "target", "compiling"]
    common.print_table(header, rows)
    return rows


if __name__ == "__main__":
    main()
