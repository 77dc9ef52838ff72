"""The lasso and elastic net on a working set, from its Gram matrix.

Along a path the working set seldom changes, so one matrix serves many strengths and no step reads
the data. A sweep of coordinate descent settles the support and signs, and a linear solve on that
support then lands on the minimum. The gradient comes from the last look at the whole problem, so
rounding in the matrix can slow the search but cannot move its answer.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax import losses
from vrjax._tree import like, ratio
from vrjax._types import NDArray, Params, Scalar
from vrjax.backend.compiling import Program
from vrjax.backend.products import exact_dot
from vrjax.data.dense import Dense
from vrjax.data.memory import aligned_empty
from vrjax.engine.job import Job, newton_tuning
from vrjax.engine.result import Result, Status, Trace
from vrjax.methods.newton.corners import Corners
from vrjax.methods.newton.quadratic import coordinate_sweeps, minimise_quadratic
from vrjax.penalties.penalty import LinearModel, Penalty, coefficients
from vrjax.problems.base import SumProblem
from vrjax.problems.glm import GLM
from vrjax.screening.working_set import ColumnSource
from vrjax.solvers.null_model import extrapolate, with_strength
from vrjax.solvers.shrinking.look import Look, Stretch, host_result, look_at

_STRETCH = 64
"""The most strengths that one compiled call follows."""

_LOOSE, _SWEEPS = 1e-4, 16
"""From that tolerance up, this many sweeps are tried before a linear solve, and often suffice."""


class _Block(NamedTuple):
    """The kept columns, the Hessian on them (centred if there is an intercept), and their means."""

    kept: Array
    hessian: Array
    means: Array


def suits_gram(problem: SumProblem) -> bool:
    """Whether the problem is least squares with l1 and l2 alone."""
    squared = isinstance(problem, GLM) and problem.loss == losses.squared()
    return squared and problem.penalty.term is None


class Gram:
    """The Gram matrix of the latest working set, `kept`, and what can be solved from it."""

    SMALLEST = 128
    """A smaller set would not repay its compilation."""

    def __init__(self, source: ColumnSource, norms: Array) -> None:
        self.source, self.norms, self.built_for = source, norms, np.zeros(0, np.int32)
        self.products = np.zeros((0, 0))
        # Beyond this size, a factorisation takes longer than the passes that it saves.
        self.largest = 2048 if source.X.size >= 1e7 else 1024

    def refine(self, problem: GLM, kept: np.ndarray, look: Look, tol: float) -> tuple[Look, float]:
        """A look at the minimum over the kept columns, and what the solves cost in passes."""
        own = np.asarray(1 if problem.l1.ndim else problem.l1, problem.dtype)
        _, points, look = self._follow(problem, kept, look, own[None], 2 * tol)
        return look, int(points.rounds[0]) * len(kept) / problem.num_features

    def follow(
        self, job: Job[GLM], kept: np.ndarray, guess: Look, strengths: np.ndarray
    ) -> Stretch:
        """Certify strengths in turn, up to the first that needs other columns."""
        problem, limits, count = job.problem, job.limits, min(len(strengths), _STRETCH)
        certified, points, look = self._follow(problem, kept, guess, strengths[:count], limits.tol)
        passes = (1 + points.rounds * len(kept) / problem.num_features).astype(problem.dtype)

        def result(i: int) -> Result:
            coef, one = np.array(coefficients(guess.params)), slice(i, i + 1)
            coef[kept], objective, gap = points.coef[i], points.objective, points.gap
            trace = Trace(passes[one], objective[one], gap[one], {"active": points.active[one]})
            params, name = problem.pack(cast(Array, coef), points.intercept[i]), job.plan.name
            return host_result(
                params, objective[i], gap[i], Status.CONVERGED, trace, name, limits.tol
            )

        last, wasted = min(certified, count - 1), passes[certified] if certified < count else 0
        return Stretch([result(i) for i in range(certified)], look, strengths[last], float(wasted))

    def _follow(
        self, problem: GLM, kept: np.ndarray, look: Look, strengths: np.ndarray, tol: Scalar
    ) -> tuple[int, "_Point", Look]:
        """One strength takes the same program as many, so each size is compiled only once."""
        if self.built_for is not kept:
            self.block, self.built_for = self._build(problem, kept), kept
        given = self.block, look, self.norms, np.resize(strengths, _STRETCH)
        count, tol = np.int32(len(strengths)), np.asarray(tol, problem.dtype)
        return jax.device_get(_follow(problem, *given, count, tol))

    def _build(self, problem: GLM, kept: np.ndarray) -> _Block:
        if isinstance(problem.X, Dense):
            return _dense_block(problem, kept)
        columns = self.source.by_column[:, kept].astype(np.float64)
        weighted = columns.copy()
        weighted.data *= np.asarray(problem.weights)[weighted.indices] / problem.num_examples
        means = weighted.sum(axis=0) * problem.fit_intercept
        # Most columns were in the last working set too, and their products are known.
        new = ~np.isin(kept, self.built_for)
        before = np.minimum(np.searchsorted(self.built_for, kept), len(self.built_for) - 1)
        gram = np.empty((len(new), len(new))) if new.all() else self.products[before][:, before]
        fresh = (columns.T @ weighted[:, new]).toarray()
        gram[new], gram[:, new], self.products = fresh.T, fresh, gram
        hessian = aligned_empty(gram.shape, problem.dtype)
        hessian[...] = gram - np.outer(means, means) if problem.fit_intercept else gram
        hessian[np.diag_indices(len(new))] += np.asarray(problem.l2)
        return _Block(*jax.device_put((kept, hessian, means.astype(problem.dtype))))


@jax.jit
def _dense_block(problem: GLM, kept: Array) -> _Block:
    columns = problem.X.to_dense()[:, kept].astype(problem.dtype)
    means = problem.mean(columns) * problem.fit_intercept
    gram = exact_dot(problem.weighted(columns - means).T, columns - means)
    return _Block(kept, gram + problem.l2 * jnp.eye(len(kept), dtype=gram.dtype), means)


def _minimise(
    penalty: Penalty, block: _Block, params: Params, full: Params, tol: NDArray, guess: Array
) -> tuple[Params, Array]:
    """Minimise over the kept coefficients and any intercept, from a guess at the former.

    Also count the rounds that end in a linear solve.
    """
    (kept, hessian, means), coef = block, coefficients(params)
    start, l1, eps = coef[kept], penalty.l1_for(coef)[kept], jnp.finfo(coef.dtype).eps
    shift = means * full.intercept if isinstance(full, LinearModel) else 0
    first = coefficients(full)[kept] - shift
    corners = Corners(l1, jnp.full_like(l1, -jnp.inf), jnp.full_like(l1, jnp.inf))

    def enough(w: Array, gradient: Array) -> Array:
        # Violations within this share of l1 leave a relative gap of at most twice that share.
        noise = 8 * eps * (jnp.abs(first) + l1 + jnp.diag(hessian) * jnp.abs(w))
        return jnp.all(jnp.abs(corners.residual(w, gradient)) <= tol / 4 * l1 + noise)

    _, w, gradient = jax.lax.while_loop(
        lambda carry: (carry[0] < _SWEEPS) & (tol >= _LOOSE) & ~enough(*carry[1:]),
        lambda carry: (carry[0] + 1, *coordinate_sweeps(hessian, *carry[1:], corners, 1)),
        (jnp.int32(0), guess, first + start * penalty.l2 + exact_dot(hessian, guess - start)),
    )
    w, rounds = minimise_quadratic(hessian, gradient, w, corners, enough=enough)
    if not (isinstance(params, LinearModel) and isinstance(full, LinearModel)):
        return coef.at[kept].set(w), rounds
    intercept = params.intercept - full.intercept - jnp.sum(means * (w - start))
    return params._replace(coef=coef.at[kept].set(w), intercept=intercept), rounds


class _Point(NamedTuple):
    """What is kept of one strength's answer."""

    coef: Array
    intercept: Array
    objective: Array
    gap: Array
    rounds: Array
    active: Array


_Carry = tuple[Array, Array, _Point, Look]


@functools.partial(Program, tuning=functools.partial(newton_tuning, bulk="grams"))
def _follow(
    problem: GLM,
    block: _Block,
    look: Look,
    norms: Array,
    strengths: NDArray,
    count: NDArray | np.int32,
    tol: NDArray,
) -> tuple[Array, _Point, Look]:
    """Solve and certify `count` strengths in turn, up to the first that needs other columns.

    Return how many were certified, the answers, and the last look.
    """

    def step(carry: _Carry) -> _Carry:
        number, _, points, look = carry
        here = with_strength(problem, strengths[number])
        # Between its corners the path is straight.
        earlier, last = jnp.diff(jnp.asarray(strengths)[number + jnp.arange(-2, 1)])
        stride = jnp.where(number < 2, 0, jnp.clip(ratio(last, earlier), 0, 1))
        guess = extrapolate(stride, points.coef[number - 2], coefficients(look.params)[block.kept])
        params, rounds = _minimise(here.penalty, block, look.params, look.gradient, tol / 2, guess)
        look = look_at(here, params, norms)
        answer = coefficients(params)[block.kept], here.intercept(params)
        active = jnp.sum(~look.screening.fixed, dtype=jnp.int32)
        point = _Point._make([*answer, *look.certificate[:2], rounds, active])
        points = jax.tree.map(lambda column, value: column.at[number].set(value), points, point)
        certified = look.certificate.error <= tol
        return like((number + certified, certified, points, look), carry)

    shapes = _Point._make([block.means, tol, tol, tol, count, count])
    blank = jax.tree.map(lambda one: jnp.zeros((len(strengths), *one.shape), one.dtype), shapes)
    first = jnp.int32(0), jnp.array(True), blank, look
    number, _, points, look = jax.lax.while_loop(lambda c: c[1] & (c[0] < count), step, first)
    return number, points, look
