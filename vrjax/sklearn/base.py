"""What the estimators share: reading the data, running the solver, and taking margins."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse
import sklearn.exceptions
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from vrjax import penalties
from vrjax._checks import check_count, check_real
from vrjax._types import Params
from vrjax.backend.releases import enable_x64
from vrjax.data.inputs import as_weights, check_length
from vrjax.engine import result
from vrjax.engine.job import make_job
from vrjax.engine.plan import MethodLike
from vrjax.engine.rounds import run_job
from vrjax.penalties.penalty import coefficients, penalised
from vrjax.problems.glm import GLM, glm

Table: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
"""What scikit-learn takes as X: an array, a data frame or a sparse matrix."""

Checked: TypeAlias = np.ndarray | scipy.sparse.csr_array
"""X, once scikit-learn has read it."""

Seed: TypeAlias = int | np.random.RandomState | None
Start: TypeAlias = tuple[np.ndarray, np.ndarray | float]

TOL = 1e-8
MAX_ITER = 10_000

_ROWS, _COLUMNS = (256, 1024), (16, 32, 64)
"""The shapes that small data is padded to, since compiling would take far longer than solving."""

_POLISH = 6
"""The passes of three Newton steps."""


class ConvergenceWarning(result.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Caught by a filter for either library's warning."""


class Task(NamedTuple):
    """One `glm` on the estimator's X. Its start is `(coef, intercept)`, or None for zero."""

    y: np.ndarray
    weights: np.ndarray
    loss: str
    l1: float
    l2: float
    start: Start | None = None


class Fit(NamedTuple):
    """A solved task. Several are stacked along a leading axis."""

    coef: np.ndarray
    intercept: np.ndarray
    gap: np.ndarray
    passes: np.ndarray


class LinearEstimator(BaseEstimator):
    """A linear model whose subclasses turn their parameters into tasks."""

    coef_: np.ndarray
    intercept_: np.ndarray
    fit_intercept: bool
    max_iter: int | None
    method: MethodLike
    random_state: Seed
    tol: float

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(
        self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None, **checks: bool
    ) -> tuple[Checked, np.ndarray, np.ndarray]:
        """Check the arguments of `fit`, and the parameters that every estimator has."""
        check_real("tol", self.tol)
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter, 0)
        if self.fit_intercept not in (True, False):
            raise TypeError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        dtypes = [np.float64, np.float32]
        X, labels = validate_data(self, X, y, accept_sparse="csr", dtype=dtypes, **checks)
        if sample_weight is None or np.isscalar(sample_weight):
            sample_weight = np.full(len(labels), 1.0 if sample_weight is None else sample_weight)
        weights = check_array(
            sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
        check_length("sample_weight", weights, len(labels))
        check_real("sample_weight", weights, scalar=False)
        if not weights.any():
            raise ValueError("sample_weight is zero for every row.")
        return X, labels, weights

    def _margins(self, X: Table) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        return X @ self.coef_.T + self.intercept_

    def _previous(self, outputs: int, features: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Under `warm_start`, the last fit's coefficients and intercepts, if their shapes suit."""
        if not getattr(self, "warm_start", False) or not hasattr(self, "coef_"):
            return None
        coef = np.atleast_2d(self.coef_)
        suits = coef.shape == (outputs, features)
        return (coef, np.broadcast_to(self.intercept_, outputs)) if suits else None

    def _solve(self, X: Checked, tasks: Sequence[Task], *, constant: float | None = None) -> Fit:
        """Solve each task. Given a `constant`, the intercept is a penalised column of that."""
        dtype, constant = X.dtype, constant if self.fit_intercept else None
        X = X.astype(np.float64, copy=False)
        if constant is not None:
            check_real("intercept_scaling", constant, positive=True)
            stack = scipy.sparse.hstack if scipy.sparse.issparse(X) else np.hstack
            X = stack([X, np.full((X.shape[0], 1), constant, float)])
        with enable_x64(True):
            fits = []
            for task in tasks:
                if constant and task.start is not None:
                    coef, intercept = task.start
                    task = task._replace(start=(np.append(coef, intercept / constant), 0))
                fits.append(self._solve_one(X, task, self.fit_intercept and not constant))
        coef, intercept, gap, passes = map(np.array, zip(*fits, strict=True))
        if constant:
            coef, intercept = coef[:, :-1], coef[:, -1] * constant
        return Fit(coef.astype(dtype), intercept.astype(dtype), gap, passes)

    def _solve_one(self, X: Checked, task: Task, fit_intercept: bool) -> Fit:
        features = X.shape[1]
        if self.method == "auto" and task.loss != "hinge":  # idle rows slow a stochastic method
            X, task = _padded(X, task)
        penalty = penalties.nonnegative() if getattr(self, "positive", False) else None
        strengths: Any = {"l1": task.l1, "l2": task.l2, "penalty": penalty}
        problem = glm(X, task.y, task.loss, fit_intercept=fit_intercept, **strengths)
        # Set afterwards, because one class against the rest has an optimum even with no weight.
        weights = as_weights(task.weights, len(task.y), problem.dtype)
        problem = dataclasses.replace(problem, weights=weights)

        coef = np.zeros(coefficients(problem.params_shape()).shape)
        intercept = np.zeros(coef.shape[1:])
        if task.start is not None:
            coef[:features], intercept[...] = task.start
        found, passes = self._run(problem, problem.pack(*jax.device_put((coef, intercept))))
        params = jax.device_get(found.params)
        intercept = params.intercept if fit_intercept else np.zeros_like(intercept)
        return Fit(
            penalised(params)[:features],
            intercept,
            np.asarray(found.gap),
            np.asarray(math.ceil(passes)),
        )

    def _run(self, problem: GLM, start: Params) -> tuple[result.Result, float]:
        """Solve, and warn in the estimator's own terms. Also return the passes."""
        budget, key = MAX_ITER if self.max_iter is None else self.max_iter, None
        if self.random_state is not None:
            key = int(check_random_state(self.random_state).randint(2**31 - 1))

        def run(params: Params, tol: float, passes: float) -> result.Result:
            job = make_job(
                problem, self.method, {}, params=params, tol=tol, max_passes=passes, key=key
            )
            return run_job(job, progress=bool(getattr(self, "verbose", 0)))

        found = run(start, self.tol, budget)
        passes, status = float(found.passes), result.Status(int(found.status))
        if status != result.Status.CONVERGED:
            advice = result.advice(status, problem.dtype).replace("max_passes", "max_iter")
            message = f"{type(self).__name__} ({found.method}) {advice}"
            warnings.warn(f"{message} The gap is {float(found.gap):.2g}.", ConvergenceWarning, 5)
        elif found.method == "proximal_newton" and passes + 2 * _POLISH <= budget:
            # A gap fixes only half as many digits of the coefficients. Newton's doubles them.
            finer = run(found.params, 0.0, _POLISH)
            passes += float(finer.passes)
            if float(finer.gap) <= 2 * float(found.gap):
                found = finer
        return found, passes


def check_ratio(l1_ratio: Any) -> float:
    """Read the `l1_ratio` parameter."""
    check_real("l1_ratio", l1_ratio)
    if l1_ratio > 1:
        raise ValueError(f"l1_ratio must be between 0 and 1, not {l1_ratio}.")
    return float(l1_ratio)


def _padded(X: Checked, task: Task) -> tuple[Checked, Task]:
    """Give small data one of a few shapes: repeat rows with no weight, and add empty columns."""
    n, d = X.shape
    if n > _ROWS[-1] or d > _COLUMNS[-1]:
        return X, task
    rows = np.arange(min(size for size in _ROWS if size >= n)) % n
    X = X if isinstance(X, np.ndarray) else X.toarray()
    X = np.pad(X[rows], ((0, 0), (0, min(size for size in _COLUMNS if size >= d) - d)))
    return X, task._replace(y=task.y[rows], weights=np.pad(task.weights, (0, len(rows) - n)))
