"""The lasso and elastic net on a working set, from its Gram matrix.

Along a path the working set seldom changes, so one matrix serves many strengths and no step reads
the data. A sweep of coordinate descent settles the support and signs, and a linear solve on that
support then lands on the minimum. The gradient comes from the last look at the whole problem, so
rounding in the matrix can slow the search but cannot move its answer.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import Params, ratio
from vrjax.problems import losses
from vrjax.problems.dense import Dense, exact_dot
from vrjax.problems.glm import GLM
from vrjax.problems.penalty import Penalty, penalised
from vrjax.problems.terms import soft_threshold
from vrjax.solvers.job import Job
from vrjax.solvers.working_set import Look, Outcome, Round, WorkingSet

_SMALLEST, _LARGEST = 128, 2048
"""A smaller working set would not repay its compilation. A larger one goes to the job's method."""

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
        self.products = np.zeros((0, 0))

    def refine(self, job: Job, look: Look, task: Round) -> Outcome:
        problem, kept = job.problem, self.kept
        if len(kept) > _LARGEST:
            return super().refine(job, look, task)
        if self.built_for is not kept:
            self.moments, self.built_for = self._moments(problem), kept
        anchor = look.params, look.gradient, np.asarray(task.tol, problem.dtype)
        params, sweeps = _minimise(problem.penalty, kept, *self.moments, *anchor)
        return Outcome(params, min(int(sweeps) * len(kept) / self.count, task.budget))

    def _droppable(self, look: Look) -> np.ndarray:
        # The gradient is that of the look's own point, which must therefore stay as it is.
        return super()._droppable(look) & (penalised(look.params) == 0)

    def _moments(self, problem: GLM) -> tuple[Array, Array]:
        """The Gram matrix of the kept columns, centred if there is an intercept; their means."""
        if isinstance(problem.X, Dense):
            return _dense_moments(problem, self.kept)
        columns = self.source.by_column[:, self.kept].astype(np.float64)
        weighted = columns.copy()
        weighted.data *= np.asarray(problem.weights)[weighted.indices] / problem.num_examples
        means = weighted.sum(axis=0) * problem.fit_intercept
        # Most columns were in the last working set too, and their products are known.
        new = ~np.isin(self.kept, self.built_for)
        before = np.minimum(np.searchsorted(self.built_for, self.kept), len(self.built_for) - 1)
        gram = np.empty((len(new), len(new))) if new.all() else self.products[before][:, before]
        fresh = (weighted[:, new].T @ columns).toarray()
        gram[new], gram[:, new], self.products = fresh, fresh.T, gram
        gram = gram - np.outer(means, means) if problem.fit_intercept else gram
        return jax.device_put((np.asarray(gram, problem.dtype, "C"), means.astype(problem.dtype)))


@jax.jit
def _dense_moments(problem: GLM, kept: Array) -> tuple[Array, Array]:
    columns = problem.X.to_dense()[:, kept].astype(problem.dtype)
    means = problem.mean(columns) * problem.fit_intercept
    return exact_dot(problem.weighted(columns - means).T, columns - means), means


@jax.jit
def _minimise(
    penalty: Penalty, kept: Array, gram: Array, means: Array, params: Params, full: Params, tol: Any
) -> tuple[Params, Array]:
    """Minimise over the kept coefficients and any intercept. Also count the sweeps."""
    coef, has_intercept = penalised(params), penalised(params) is not params
    start, l1, eps = coef[kept], penalty.l1_for(coef)[kept], jnp.finfo(coef.dtype).eps
    first = penalised(full)[kept] - (means * full.intercept if has_intercept else 0)
    diagonal = jnp.maximum(jnp.diag(gram), 0) + penalty.l2

    def gradient_at(w: Array) -> Array:
        return first + exact_dot(gram, w - start) + penalty.l2 * w

    def violation(w: Array, gradient: Array) -> Array:
        return jnp.where(w == 0, soft_threshold(gradient, l1), gradient + l1 * jnp.sign(w))

    def improve(carry: Any) -> Any:
        count, old, gradient, _ = carry
        w, gradient = _sweep(gram, penalty.l2, diagonal, l1, old, gradient)
        w = _polish(gram, penalty.l2, diagonal, l1, w, gradient)
        return count + 1, w, gradient_at(w), jnp.any(w != old)

    def unfinished(carry: Any) -> Array:
        # Violations within this share of l1 leave a relative gap of at most twice that share.
        count, w, gradient, moved = carry
        noise = 8 * eps * (jnp.abs(first) + l1 + diagonal * jnp.abs(w))
        met = jnp.all(jnp.abs(violation(w, gradient)) <= tol / 4 * l1 + noise)
        return moved & ~met & (count < _MAX_SWEEPS)

    carry = jnp.int32(0), start, first + penalty.l2 * start, jnp.array(True)
    sweeps, w, _, _ = jax.lax.while_loop(unfinished, improve, carry)
    coef = coef.at[kept].set(w)
    if not has_intercept:
        return coef, sweeps
    intercept = params.intercept - full.intercept - jnp.sum(means * (w - start))
    return params._replace(coef=coef, intercept=intercept), sweeps


def _marked_first(marks: Array) -> Array:
    """The indices of the marked entries, in order, and then the others."""
    return jax.lax.top_k(marks.astype(jnp.float32), len(marks))[1]


def _sweep(
    gram: Array, l2: Array, diagonal: Array, l1: Array, old: Array, gradient: Array
) -> tuple[Array, Array]:
    """One step on each coordinate that is nonzero or wants to be."""
    wanted = (old != 0) | (jnp.abs(gradient) > l1)
    order = _marked_first(wanted)

    def step(number: Array, carry: Any) -> Any:
        w, gradient, own = carry
        j, following = order[number], order[jnp.minimum(number + 1, len(old) - 1)]
        new = ratio(soft_threshold(diagonal[j] * old[j] - own, l1[j]), diagonal[j])
        gradient = gradient + (new - old[j]) * gram[j]
        return w.at[j].set(new), gradient, gradient[following]

    w, gradient, _ = jax.lax.fori_loop(
        0, jnp.sum(wanted), step, (old, gradient, gradient[order[0]])
    )
    return w, gradient + l2 * (w - old)


def _polish(gram: Array, l2: Array, diagonal: Array, l1: Array, w: Array, gradient: Array) -> Array:
    """Head for the minimum that has the signs of `w`, and never raise the objective."""
    size, support, order = len(w), jnp.sum(w != 0), _marked_first(w != 0)
    slope = jnp.where(w == 0, 0, gradient + l1 * jnp.sign(w))

    def newton(rank: int) -> Array:
        chosen, used = order[:rank], jnp.arange(rank) < support
        # Repeated columns make the matrix singular, and a small ridge keeps the factor finite.
        ridge = jnp.where(used, l2 + 64 * jnp.finfo(w.dtype).eps * diagonal[chosen], 1)
        matrix = jnp.where(used & used[:, None], gram[chosen[:, None], chosen], 0) + jnp.diag(ridge)
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        move = jax.scipy.linalg.cho_solve((factor, True), jnp.where(used, -slope[chosen], 0))
        return jnp.pad(move, (0, size - rank))

    # A factor costs the cube of its size, so the support gets the smallest that holds it.
    ranks = [size] if size <= _SMALLEST else [size * 9 // 16, size * 3 // 4, size]
    branches = [functools.partial(newton, rank) for rank in ranks]
    move = jax.lax.switch(jnp.sum(support > jnp.array(ranks)), branches)
    move = jnp.zeros_like(w).at[order].set(move)

    # Either stop where the first coefficient reaches zero, or go on and leave each one there.
    reaches = jnp.where((w * move < 0) & (l1 > 0), ratio(-w, move), jnp.inf)
    lengths = jnp.stack([jnp.minimum(jnp.min(reaches), 1), 1])[:, None]
    points = jnp.where(reaches <= lengths, 0, w + lengths * move)
    moves = points - w
    rises = moves * (gradient + (exact_dot(moves, gram) + l2 * moves) / 2)
    rises = jnp.sum(rises + l1 * (jnp.abs(points) - jnp.abs(w)), axis=1)
    best = jnp.argmin(rises)
    return jnp.where(rises[best] < 0, points[best], w)
