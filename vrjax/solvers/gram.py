"""The lasso and elastic net on a working set, from its Gram matrix.

Along a path the working set seldom changes, so one matrix serves many strengths and no step reads
the data. Coordinate steps settle the support and signs, and a linear solve on that support then
lands on the minimum. The gradient comes from the last look at the whole problem, so rounding in the
matrix can slow the search but cannot move its answer.

The small problem is solved on the host, in float64. Its support has a new size at nearly every
strength, which XLA would have to pad and to compile for.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from vrjax.problems import losses
from vrjax.problems.dense import Dense, exact_dot
from vrjax.problems.glm import GLM
from vrjax.problems.penalty import penalised
from vrjax.solvers.cholesky import BlockFactor
from vrjax.solvers.job import Job
from vrjax.solvers.working_set import Look, Outcome, Round, WorkingSet

_SMALLEST, _LARGEST = 128, 2048
"""A smaller working set would change too often. A larger one goes to the job's method."""

_MAX_SWEEPS = 50


def suits_gram(problem: Any) -> bool:
    """Whether the problem is least squares with l1 and l2 alone."""
    plain = isinstance(problem, GLM) and problem.penalty.term is None
    return plain and problem.loss == losses.squared()


class GramWorkingSet(WorkingSet):
    """A working set that keeps its Gram matrix."""

    growth = 1.2

    def __init__(self, problem: GLM) -> None:
        super().__init__(problem)
        self.least, self.built_for = _SMALLEST, self.kept
        self.products, self.l2 = np.zeros((0, 0)), float(problem.l2)
        # Repeated columns make the matrix singular, and a small ridge keeps the factor finite.
        self.eps = float(np.finfo(problem.dtype).eps)
        self.factor = BlockFactor(64 * self.eps)

    def refine(self, job: Job, look: Look, task: Round) -> Outcome:
        problem, kept = job.problem, self.kept
        if len(kept) > _LARGEST:
            return super().refine(job, look, task)
        if self.built_for is not kept:
            self.factor.relabel(self.built_for, kept)
            (self.hessian, self.means), self.built_for = self._moments(problem), kept
            np.fill_diagonal(self.hessian, np.maximum(self.hessian.diagonal(), 0) + self.l2)

        coef, l1 = np.array(penalised(look.params)), np.asarray(problem.l1, float)
        start = coef[kept].astype(float)
        gradient = penalised(look.gradient)[kept] + self.l2 * start
        if problem.fit_intercept:
            gradient -= self.means * look.gradient.intercept
        l1 = l1[kept] if l1.ndim else np.full(len(kept), l1)
        small = _Lasso(self.hessian, l1, self.eps, self.factor)
        coef[kept], sweeps = small.minimise(start, gradient, task.tol)

        params = coef
        if problem.fit_intercept:
            shift = look.gradient.intercept + np.sum(self.means * (coef[kept] - start))
            params = problem.pack(coef, np.asarray(look.params.intercept - shift, coef.dtype))
        return Outcome(params, min(sweeps * len(kept) / self.count, task.budget))

    def _droppable(self, look: Look) -> np.ndarray:
        # The gradient is that of the look's own point, which must therefore stay as it is.
        return super()._droppable(look) & (penalised(look.params) == 0)

    def _moments(self, problem: GLM) -> tuple[np.ndarray, np.ndarray]:
        """The Gram matrix of the kept columns, centred if there is an intercept; their means."""
        if isinstance(problem.X, Dense):
            gram, means = _dense_moments(problem, self.kept)
            return np.array(gram, float), np.array(means, float)
        columns = self.source.by_column[:, self.kept].astype(np.float64)
        weighted = columns.copy()
        weighted.data *= np.asarray(problem.weights)[weighted.indices] / problem.num_examples
        means = weighted.sum(axis=0) * problem.fit_intercept
        # Most columns were in the last working set too, and their products are known.
        new = ~np.isin(self.kept, self.built_for)
        before = np.minimum(np.searchsorted(self.built_for, self.kept), len(self.built_for) - 1)
        gram = np.empty((len(new), len(new))) if new.all() else _block(self.products, before)
        fresh = (columns.T @ weighted[:, new]).toarray()
        gram[new], gram[:, new], self.products = fresh.T, fresh, gram
        return gram - np.outer(means, means) if problem.fit_intercept else gram.copy(), means


@jax.jit
def _dense_moments(problem: GLM, kept: Array) -> tuple[Array, Array]:
    columns = problem.X.to_dense()[:, kept].astype(problem.dtype)
    means = problem.mean(columns) * problem.fit_intercept
    return exact_dot(problem.weighted(columns - means).T, columns - means), means


def _block(matrix: np.ndarray, places: np.ndarray) -> np.ndarray:
    return matrix.take(places, axis=0).take(places, axis=1)


class _Lasso(NamedTuple):
    """A quadratic plus `l1·|w|`, whose numbers are good to `eps`.

    `sweep` and `polish` change the point, and the quadratic's gradient there, in place.
    """

    hessian: np.ndarray
    l1: np.ndarray
    eps: float
    factor: BlockFactor

    def minimise(self, start: np.ndarray, first: np.ndarray, tol: float) -> tuple[np.ndarray, int]:
        """The minimum, from a point and the gradient there. Also count the sweeps."""
        w, gradient, l1 = start.copy(), first.copy(), self.l1
        # Violations within this share of l1 leave a relative gap of at most twice that share.
        allowed = tol / 4 * l1
        if np.all(self.violation(w, gradient) <= allowed):
            return w, 0
        allowed += 8 * self.eps * (np.abs(first) + l1)
        sweeps = misses = 0
        while sweeps < _MAX_SWEEPS:
            # While the linear solve can look after the support, only newcomers need a step.
            old, whole, pulled = w.copy(), misses > 1, np.abs(gradient) > l1
            self.sweep(w, gradient, pulled | (w != 0) if whole else pulled & (w == 0))
            sweeps, misses = sweeps + 1, 0 if self.polish(w, gradient) else misses + 1
            noise = 8 * self.eps * self.hessian.diagonal() * np.abs(w)
            met = np.all(self.violation(w, gradient) <= allowed + noise)
            if met or (whole and np.array_equal(w, old)):
                break
        return w, sweeps

    def violation(self, w: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """How far each coordinate is from its optimality condition, if it is positive."""
        return np.abs(gradient + self.l1 * np.sign(w)) - self.l1 * (w == 0)

    def sweep(self, w: np.ndarray, gradient: np.ndarray, wanted: np.ndarray) -> None:
        """One step on each wanted coordinate."""
        for j in np.flatnonzero(wanted).tolist():
            old, curvature = w.item(j), self.hessian.item(j, j)
            pull = curvature * old - gradient.item(j)
            excess = abs(pull) - self.l1.item(j)
            moves = excess > 0 and curvature > 0
            w[j] = new = math.copysign(excess / curvature, pull) if moves else 0.0
            if new != old:
                gradient += (new - old) * self.hessian[j]

    def polish(self, w: np.ndarray, gradient: np.ndarray) -> bool:
        """Head for the minimum with the signs of `w`, never uphill. Say whether it was reached."""
        if not w.any():
            return True
        if not self.factor.cover(self.hessian, w != 0):
            return False
        support = self.factor.order
        rows, own, l1 = self.hessian.take(support, axis=0), w[support], self.l1[support]
        move = self.factor.solve(-gradient[support] - l1 * np.sign(own))

        # Either stop where the first coefficient reaches zero, or go on and leave each one there.
        reaches = np.full_like(own, np.inf)
        np.divide(-own, move, out=reaches, where=(own * move < 0) & (l1 > 0))
        lowest, nearest, before = 0.0, reaches.min(), gradient.copy()
        for length in (nearest, 1) if nearest < 1 else (1,):
            point = np.where(reaches <= length, 0, own + length * move)
            change = np.einsum("i,ij->j", point - own, rows)  # too small to wake BLAS's threads for
            slope = before[support] + change[support] / 2
            rise = np.sum((point - own) * slope + l1 * (np.abs(point) - np.abs(own)))
            if rise < lowest:
                lowest, w[support], gradient[:] = rise, point, before + change
        return bool(lowest < 0 and nearest > 1)
