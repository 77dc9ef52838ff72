"""Solve the `glm` problems that an estimator's parameters stand for."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import sklearn.exceptions

from vrjax._checks import warn
from vrjax._types import Params
from vrjax.backend.precision import float64_on_host
from vrjax.backend.strictness import lenient
from vrjax.data.dense import Dense
from vrjax.data.inputs import as_weights
from vrjax.engine import result
from vrjax.engine.auto import CHEAP_HESSIAN
from vrjax.engine.job import Job, make_job
from vrjax.engine.plan import MethodLike, Options
from vrjax.engine.rounds import run_job
from vrjax.losses.catalogue import LossLike
from vrjax.methods.newton.hessian import num_params
from vrjax.penalties import group_lasso, nonnegative
from vrjax.penalties.penalty import coefficients, penalised
from vrjax.problems.glm import GLM, glm
from vrjax.sklearn.design import Checked, Design, design
from vrjax.solvers.automatic.driver import run_automatic, unless_separable

Start: TypeAlias = tuple[np.ndarray, np.ndarray | float]

_POLISH = 6
"""The passes of three Newton steps."""

_LEAP = 1e8
"""Only a factorisation divides the gap by this much in one step."""

_SOLVED = 1e-13
"""After an exact Newton step on least squares, a relative gap this small is rounding alone."""


class ConvergenceWarning(result.ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """Caught by a filter for either library's warning."""


class Task(NamedTuple):
    """One `glm` on the estimator's X.

    Attributes:
        start: `(coef, intercept)`, or None for zero.
        shared: Whether `l1` is on the norm of each feature's row of coefficients.
    """

    y: np.ndarray
    weights: np.ndarray
    loss: LossLike
    l1: float
    l2: float
    start: Start | None = None
    offset: np.ndarray | None = None
    shared: bool = False


class Fit(NamedTuple):
    """A solved task. Several are stacked along a leading axis."""

    coef: np.ndarray
    intercept: np.ndarray
    gap: np.ndarray
    passes: np.ndarray
    method: np.ndarray


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver:
    """What the tasks of one fit have in common.

    Attributes:
        name: The estimator's, for warnings.
        constant: If given, the intercept is the penalised coefficient of a column of this value.
        l1_weights: If given, each feature's factor on `l1`.
    """

    name: str
    method: MethodLike
    tol: float
    budget: int
    key: int | None
    progress: bool
    fit_intercept: bool
    positive: bool
    constant: float | None
    l1_weights: np.ndarray | None

    @lenient
    def solve(self, X: Checked, tasks: Sequence[Task]) -> Fit:
        """Solve each task. The coefficients take the dtype of X."""
        live = np.any([task.weights > 0 for task in tasks], axis=0)
        newton = self.method == "auto" and tasks[0].loss != "hinge"
        with float64_on_host():
            data = design(X, live, self.constant, newton=newton)
            fits = [self._solve_one(data, X.shape[1], task) for task in tasks]
        fit = Fit._make(map(np.array, zip(*fits, strict=True)))
        return fit._replace(coef=fit.coef.astype(X.dtype), intercept=fit.intercept.astype(X.dtype))

    def _solve_one(self, data: Design, features: int, task: Task) -> Fit:
        problem = self._problem(data, task)
        coef = np.zeros(coefficients(problem.params_shape()).shape)
        intercept = np.zeros(coef.shape[1:])
        if task.start is not None:
            coef[:features], intercept[...] = task.start
        if self.constant:
            coef[features] = intercept / self.constant

        found = self._run(problem, problem.pack(*jax.device_put((coef, intercept))))
        params = jax.device_get(found.params)
        coef, intercept = penalised(params), np.zeros_like(intercept) + problem.intercept(params)
        if self.constant:
            intercept = coef[features] * self.constant
        # A step that has begun is finished, but as in scikit-learn the count ends at the budget.
        count = min(math.ceil(float(found.passes)), self.budget)
        return Fit._make(
            map(np.asarray, (coef[:features], intercept, found.gap, count, found.method))
        )

    def _problem(self, data: Design, task: Task) -> GLM:
        (height, width), n = data.matrix.shape, len(task.y)
        weights = np.pad(task.weights, (0, height - n))
        # A label is no placeholder, and a class with no weight must keep its column.
        y = task.y[data.rows if task.y.dtype.kind == "f" else np.arange(height) % n]
        # `glm` refuses one class against the rest if it has no weight, but that has an optimum.
        one_sided = y.dtype == bool and np.ptp(y[weights > 0].astype(int)) == 0
        penalty = nonnegative() if self.positive else None
        problem = glm(
            data.matrix,
            y,
            task.loss,
            l1=0.0 if task.shared else self._each_l1(task.l1, width),
            l2=task.l2,
            penalty=group_lasso(task.l1, np.arange(width)) if task.shared else penalty,
            fit_intercept=self.fit_intercept and not self.constant,
            sample_weight=None if one_sided else weights,
            num_classes=int(y.max()) + 1 if y.dtype.kind == "i" else None,
            offset=None if task.offset is None else task.offset[data.rows],
        )
        if one_sided:
            return dataclasses.replace(problem, weights=as_weights(weights, height, problem.dtype))
        return problem

    def _each_l1(self, l1: float, width: int) -> np.ndarray | float:
        if self.l1_weights is None:
            return l1
        factors = np.pad(self.l1_weights, (0, width - len(self.l1_weights)), constant_values=1)
        return np.multiply(factors, l1, out=factors, where=np.isfinite(factors))

    def _run(self, problem: GLM, start: Params) -> result.Result:
        """Solve, and warn in the estimator's own terms."""
        job = make_job(problem, self.method, {}, start, self.tol, self.budget, self.key)
        found = run_automatic(self._polished, job) if self.method == "auto" else self._polished(job)
        found = unless_separable(problem, found, self.tol)
        if not found.converged:
            advice = result.advice(result.Status(int(found.status)), problem.dtype, found.method)
            gap = f" The gap is {float(found.gap):.2g}." * bool(found.gap < np.inf)
            message = f"{found.method} {advice.replace('max_passes', 'max_iter')}{gap}"
            warn(f"{self.name} did not converge: {message}", ConvergenceWarning)
        return found

    def _polished(self, job: Job[GLM]) -> result.Result:
        """A gap fixes only half as many digits of the coefficients, so a few more steps follow.

        Three of Newton's double the digits. A group penalty takes as many passes again, and so
        does `newton_cg` on a dense ridge, of which users expect a direct solver's digits. Dense
        least squares with few columns has those at once, if its Hessian is exact.
        """
        problem, newton = job.problem, job.plan.name == "proximal_newton"
        squares = problem.loss.quadratic and isinstance(problem.X, Dense)
        few = isinstance(self.method, str) and num_params(problem) <= CHEAP_HESSIAN
        direct = newton and squares and few
        options: Options = {"batch_size": problem.num_examples} if direct else {}
        found = run_job(job.by(job.plan.name, **options) if direct else job, progress=self.progress)
        ridge, spent = squares and not np.asarray(problem.l1).any(), float(found.passes)
        last = np.asarray(found.trace.gap)[-2:]
        exact = direct or (ridge and last[0] > _LEAP * last[-1])
        if exact and last[-1] <= _SOLVED * float(found.objective):
            return found
        again = (ridge and found.method == "newton_cg") or not problem.penalty.separable
        more = _POLISH if newton else spent * again
        if not (found.converged and 0 < 2 * more <= float(job.limits.max_passes) - spent):
            return found
        finer = run_job(make_job(problem, found.method, options, found.params, 0.0, more, job.key))
        passes = jax.device_put(np.asarray(found.passes) + np.asarray(finer.passes))
        gaps, objectives = jax.device_get(
            [(found.gap, finer.gap), (found.objective, finer.objective)]
        )
        kept = finer if gaps[1] <= 2 * gaps[0] and np.isfinite(objectives[1]) else found
        fields = {name: getattr(kept, name) for name in ("params", "objective", "gap")}
        return dataclasses.replace(found, passes=passes, **fields)
