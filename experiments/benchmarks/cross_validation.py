"""Five folds by twenty strengths on a9a, beside scikit-learn's LogisticRegressionCV.

Each solver gets the loosest tolerance in 1e-2, 1e-3, ... that brings all hundred objectives within
1e-6 (relative) of their optima, as judged by NumPy. Time runs from host arrays to host
coefficients, and includes the held-out losses and the refit.
"""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import PredefinedSplit

import vrjax
from experiments import common
from vrjax.backend.releases import enable_x64

FOLDS, ACCURACY = 5, 1e-6


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Print the table, and return the excess objective that each solver was timed at."""
    parser = common.parser(__doc__)
    parser.add_argument("--search", action="store_true", help="search every tolerance afresh")
    args = parser.parse_args(argv)
    X, y = common.load("a9a", None if args.quick else args.data)
    kept = len(y) // FOLDS * FOLDS  # equal folds, so that each C is the same l2 in all of them
    X, y, folds = X[:kept], y[:kept], np.random.default_rng(0).permutation(kept) % FOLDS
    Cs = np.logspace(-4, 4, 3 if args.quick else 20)
    l2 = 1 / (Cs * np.sum(folds != 0))

    def ours(tol: float) -> np.ndarray:
        cv = vrjax.cross_validate(vrjax.glm(X, y, "logistic"), l2=l2, folds=folds, tol=tol)
        return np.asarray(cv.results.params)

    def theirs(solver: str) -> Callable[[float], np.ndarray]:
        def fit(tol: float) -> np.ndarray:
            fixed: Any = {"fit_intercept": False, "scoring": "neg_log_loss", "max_iter": 10_000}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)
                warnings.simplefilter("ignore", ConvergenceWarning)
                splits = PredefinedSplit(folds)
                model = LogisticRegressionCV(Cs=Cs, cv=splits, solver=solver, tol=tol, **fixed)
                paths = model.fit(X, y).coefs_paths_
            return np.reshape(paths[1] if isinstance(paths, dict) else paths, (FOLDS, len(Cs), -1))

        return fit

    def objectives(coefs: np.ndarray) -> np.ndarray:
        rows = [folds != fold for fold in range(FOLDS)]
        margins = [y[r, None] * (X[r] @ w.T) for r, w in zip(rows, coefs, strict=True)]
        return np.logaddexp(0, -np.array(margins)).mean(axis=1) + l2 / 2 * (coefs**2).sum(axis=2)

    def race(fit: Callable[[float], np.ndarray], digits: int) -> tuple[float, float, float]:
        """The first tolerance from `10 ** -digits` that is accurate, its excess and its time."""
        for tol in 10.0 ** -np.arange(digits, 13):
            seconds, coefs = _timed(fit, tol)
            excess = float(np.max(objectives(coefs) / optima - 1))
            if excess <= ACCURACY:
                break
        return float(tol), excess, seconds

    with enable_x64(True):
        first, coefs = _timed(ours, 1e-9)
        optima = objectives(coefs)
        compiling = first - _timed(ours, 1e-9)[0]
        rows = {"vrjax": race(ours, 2)}
    # Unless asked, the peers skip the tolerances that are known to be too loose on a9a.
    known = args.data is not None and not args.quick and not args.search
    for solver, digits in {"lbfgs": 7, "newton-cholesky": 6}.items():
        rows[f"LogisticRegressionCV, {solver}"] = race(theirs(solver), digits if known else 2)

    base = rows["vrjax"][2]
    common.print_table(
        ["solver", "tol", "worst excess", "seconds", "time over vrjax's"],
        [[name, *row, row[2] / base] for name, row in rows.items()],
    )
    print(f"\nvrjax also compiles once, in {compiling:.1f} s.")
    return {name: row[1] for name, row in rows.items()}


def _timed(fit: Callable[[float], np.ndarray], tol: float) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    coefs = fit(float(tol))
    return time.perf_counter() - began, coefs


if __name__ == "__main__":
    main()
