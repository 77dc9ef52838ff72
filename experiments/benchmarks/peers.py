"""The compiled solvers that vrjax races, each as `(case, X, y, tol) -> coefficients`.

All but scikit-learn's come with the extra `benchmark`.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import sklearn.linear_model

_ITERATIONS = 100_000


class Case(NamedTuple):
    """An entry of optima.json. With `group`, l1 is on the norms of that many features at a time."""

    data: str
    loss: str
    l1: float
    l2: float
    optimum: float
    group: int = 0


Fit = Callable[[Case, Any, np.ndarray, float], np.ndarray]

PACKAGES = ("sklearn", "cyanure", "skglm", "celer", "glum")


def missing() -> list[str]:
    """The peers' packages that are not installed."""
    return [package for package in PACKAGES if importlib.util.find_spec(package) is None]


def logistic_strength(alpha: float, l1_ratio: float = 0.0) -> dict[str, Any]:
    """The penalty of a `LogisticRegression`, as the installed scikit-learn spells it."""
    known = sklearn.linear_model.LogisticRegression().get_params()
    if "alpha" in known:
        return {"alpha": alpha, "l1_ratio": l1_ratio}
    C = 1 / alpha if alpha else np.inf
    if known["penalty"] == "deprecated":
        return {"C": C, "l1_ratio": l1_ratio}
    if l1_ratio in (0, 1):
        return {"C": C, "penalty": "l1" if l1_ratio else "l2"}
    return {"C": C, "penalty": "elasticnet", "l1_ratio": l1_ratio}


def peers(case: Case) -> dict[str, Fit]:
    """Those installed that can solve the case. The ones that tend to be quick come first."""
    found = _for_groups(case) if case.group else _for_entries(case)
    return {name: fit for name, fit in found.items() if name.split()[0] not in missing()}


def _for_groups(case: Case) -> dict[str, Fit]:
    if case.loss == "logistic":
        solvers = "GroupProxNewton", "GroupBCD"
        return {f"skglm {name}": functools.partial(_logistic_groups, name) for name in solvers}
    if case.group > 1:
        return {f"{p} GroupLasso": functools.partial(_group_lasso, p) for p in ("skglm", "celer")}
    packages = "sklearn.linear_model", "skglm"  # celer's raises an AttributeError
    return {f"{p.split('.')[0]} MultiTaskLasso": functools.partial(_tasks, p) for p in packages}


def _for_entries(case: Case) -> dict[str, Fit]:
    found: dict[str, Fit] = {}
    if case.loss != "multinomial" and case.l1:
        found["skglm ProxNewton" if case.loss == "logistic" else "skglm AndersonCD"] = _skglm
    if case.loss != "multinomial" and not case.l2:
        found["celer"] = _celer
    if case.loss != "multinomial":
        found["glum"] = _glum
    for solver in ("qning-miso", "catalyst-miso", "acc-svrg"):
        found[f"cyanure {solver}"] = functools.partial(cyanure, solver)
    if case.loss == "squared":
        found["sklearn Lasso"] = functools.partial(_lasso, False)
        found["sklearn Lasso, Gram"] = functools.partial(_lasso, True)
    else:
        solvers = [] if case.l1 else ["newton-cholesky", "newton-cg", "lbfgs"]
        if case.l1 and "alpha" in logistic_strength(1):  # from 1.10 on
            solvers += ["newton-cd-gram", "newton-cd"]
        solvers += ["liblinear"] * (case.loss == "logistic" and not (case.l1 and case.l2))
        for solver in (*solvers, "saga"):
            found[f"sklearn {solver}"] = functools.partial(_logistic, solver)
    return found


def _logistic(solver: str, case: Case, X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    strength = case.l1 + case.l2
    model = sklearn.linear_model.LogisticRegression(
        **logistic_strength(len(y) * strength, case.l1 / strength),
        solver=solver,
        tol=tol,
        fit_intercept=False,
        max_iter=_ITERATIONS,
        random_state=0,
    )
    return model.fit(X, y).coef_.T


def _lasso(gram: bool, case: Case, X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    # scikit-learn uses a Gram matrix only for dense input.
    X = X.toarray() if gram and scipy.sparse.issparse(X) else X
    options = {"precompute": gram, "tol": tol, "max_iter": _ITERATIONS}
    return sklearn.linear_model.Lasso(case.l1, fit_intercept=False, **options).fit(X, y).coef_


def cyanure(solver: str, case: Case, X: Any, y: np.ndarray, tol: float, **more: int) -> np.ndarray:
    """Fit by one of cyanure's solvers."""
    from cyanure.estimators import Classifier, Regression

    options: dict[str, Any] = {"solver": solver, "tol": tol, "max_iter": 5000, "verbose": False}
    if case.l1 and case.l2:
        options |= {"penalty": "elasticnet", "lambda_1": case.l1, "lambda_2": case.l2}
    else:
        options |= {"penalty": "l1" if case.l1 else "l2", "lambda_1": case.l1 + case.l2}
    make = Regression if case.loss == "squared" else functools.partial(Classifier, "logistic")
    model = make(fit_intercept=False, **options | more)
    model.fit(X, y)
    return model.coef_


def _skglm(case: Case, X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    import skglm

    strength, logistic = case.l1 + case.l2, case.loss == "logistic"
    solver = skglm.solvers.ProxNewton if logistic else skglm.solvers.AndersonCD
    model = skglm.GeneralizedLinearEstimator(
        skglm.datafits.Logistic() if logistic else skglm.datafits.Quadratic(),
        skglm.penalties.L1_plus_L2(strength, case.l1 / strength),
        solver(tol=tol, fit_intercept=False, max_iter=200),
    )
    return model.fit(X, y).coef_


def _celer(case: Case, X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    import celer

    if case.loss == "squared":
        return celer.Lasso(case.l1, tol=tol, fit_intercept=False).fit(X, y).coef_
    return celer.LogisticRegression(C=1 / (len(y) * case.l1), tol=tol).fit(X, y).coef_


def _glum(case: Case, X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    import glum

    strength, logistic = case.l1 + case.l2, case.loss == "logistic"
    model = glum.GeneralizedLinearRegressor(
        alpha=strength,
        l1_ratio=case.l1 / strength,
        family="binomial" if logistic else "normal",
        fit_intercept=False,
        gradient_tol=tol,
        max_iter=1000,
    )
    return model.fit(X, (y > 0).astype(float) if logistic else y).coef_


def _group_lasso(package: str, case: Case, X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    make = importlib.import_module(package).GroupLasso
    return make(case.group, case.l1, tol=tol, fit_intercept=False).fit(X, y).coef_


def _tasks(package: str, case: Case, X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    make = importlib.import_module(package).MultiTaskLasso
    return make(case.l1, tol=tol, fit_intercept=False).fit(X, y).coef_.T


def _logistic_groups(solver: str, case: Case, X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    import skglm

    members, starts = skglm.utils.data.grp_converter(case.group, X.shape[1])
    model = skglm.GeneralizedLinearEstimator(
        skglm.datafits.LogisticGroup(starts, members),
        skglm.penalties.WeightedGroupL2(case.l1, np.ones(len(starts) - 1), starts, members),
        getattr(skglm.solvers, solver)(tol=tol, fit_intercept=False),
    )
    return model.fit(X, y).coef_
