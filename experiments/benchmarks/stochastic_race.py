"""The stochastic methods alone: the passes and seconds to a relative excess objective of 1e-6.

Each solver has its default step, and gets the least budget in a ladder, a factor √2 apart, that
reaches the accuracy as NumPy judges it. Figures are medians over three seeds, compiling left out.
vrjax counts the gradients that it computes, snapshots included; the others count their epochs.
"""

import functools
import json
import time
import warnings

import jax
import numpy as np
import sklearn.linear_model

import vrjax
from experiments import common
from experiments.benchmarks import peers, race

BUDGETS = np.round(8 * 2 ** (np.arange(12) / 2)).astype(int)


def ours(method, case, X, y, passes, seed):
    problem = vrjax.glm(X, y, case.loss, l1=case.l1, l2=case.l2)
    return np.asarray(vrjax.solve(problem, method, tol=0, max_passes=passes, key=seed).params)


def scikit_learn(case, X, y, passes, seed):
    strength = peers.logistic_strength(len(y) * (case.l1 + case.l2), case.l1 / (case.l1 + case.l2))
    options = {"solver": "saga", "tol": 0, "fit_intercept": False, "random_state": seed}
    return (
        sklearn.linear_model.LogisticRegression(**strength, **options, max_iter=passes)
        .fit(X, y)
        .coef_
    )


def cyanure(solver, case, X, y, passes, seed):
    return peers.cyanure(solver, case, X, y, 1e-16, max_iter=int(passes), random_state=seed)


def reach(fit, case, X, y):
    """The median passes and seconds, which are inf where the ladder ends too soon."""
    found, first = [], 0
    for seed in range(3):
        outcome = np.inf, np.inf
        for place in range(max(first - 1, 0), len(BUDGETS)):
            began, coef = time.perf_counter(), fit(case, X, y, BUDGETS[place], seed)
            seconds = time.perf_counter() - began
            if race.objective(case, X, y, coef) <= case.optimum * (1 + race.ACCURACY):
                outcome = BUDGETS[place], seconds
                break
        found, first = [*found, outcome], place
    return np.median(found, axis=0).tolist()


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--cases", nargs="*", default=["a9a-enet"], help="of logistic regression")
    args = parser.parse_args(argv)
    folder = None if args.quick else args.data
    listed = json.loads((folder / "optima.json").read_text()) if folder else {}
    cases = {name: peers.Case(**listed[name]) for name in args.cases} if folder else race.stand_in()
    methods = ("saga",) if args.quick else ("saga", "svrg", "dasvrda")
    fits = {f"vrjax {method}": functools.partial(ours, method) for method in methods}
    fits["scikit-learn saga"] = scikit_learn
    for solver in ("svrg", "acc-svrg", "catalyst-miso") * ("cyanure" not in peers.missing()):
        fits[f"cyanure {solver}"] = functools.partial(cyanure, solver)
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(action="ignore"):
        rows = [
            [name, solver, *reach(fit, case, *common.load(case.data, folder))]
            for name, case in cases.items()
            for solver, fit in fits.items()
        ]
    common.print_table(["case", "solver", "passes", "seconds"], rows)
    return rows


if __name__ == "__main__":
    main()
