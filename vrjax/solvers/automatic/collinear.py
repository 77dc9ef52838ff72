"""Ways round the collinear columns that defeat `newton_cg`.

The Hessian is the surest. Where it is too large, an l1 penalty lets it be formed on a working set,
and an l2 penalty lets the columns be turned until they are orthogonal.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import numpy as np
import scipy.linalg

from vrjax._types import Key, Params
from vrjax.data.inputs import as_design
from vrjax.data.sparse import Sparse
from vrjax.engine.auto import CHEAP_HESSIAN, LARGEST_HESSIAN
from vrjax.engine.job import Job, make_job
from vrjax.engine.result import Status
from vrjax.penalties.penalty import coefficients
from vrjax.problems.base import Certificate
from vrjax.problems.glm import GLM
from vrjax.screening.region import why_not_screenable
from vrjax.screening.restriction import Screenable
from vrjax.solvers.automatic.attempt import Found, Run, Solve, plain_solver
from vrjax.solvers.automatic.conditioning import host_matrix
from vrjax.solvers.automatic.least_norm import RowSpace
from vrjax.solvers.null_model import with_penalty
from vrjax.solvers.shrinking.search import Search

_DEAR = 5e10
"""The most that n d min(n, d) may be if the columns are to be turned: some seconds' worth."""

_WORTH_SHEDDING = 256
"""Turning comes before the whole Hessian if it leaves this many columns fewer."""

_FALL = 3.0
"""The ratio of one l1 strength to the next."""

_MOST_ENTRIES = 1 << 25
"""A sparse matrix with more places than this is not made dense."""


def way_round(problem: GLM) -> Callable[[Run, Key], Solve] | None:
    """What makes a solver for the problem, or for it with its loss rounded, if there is a way."""
    if not problem.penalty.separable:
        return None
    shrinks = _may_turn(problem) and problem.num_features >= problem.num_examples + _WORTH_SHEDDING
    if _small(problem, problem.num_features) and not shrinks:
        return lambda run, key: plain_solver(run, "proximal_newton", key)
    if _may_turn(problem):
        return lambda run, key: turning(run, problem, key)
    if np.asarray(problem.l1).any() and why_not_screenable(problem) is None:
        return lambda run, key: functools.partial(_narrowed, key=key)
    return None


def is_wide(problem: GLM) -> bool:
    """Whether there are more columns than rows."""
    return problem.num_features > problem.num_examples


def _small(problem: GLM, columns: int) -> bool:
    """Whether the Hessian of that many columns may be formed. A hinge takes hundreds of them."""
    most = LARGEST_HESSIAN if problem.loss.differentiable else CHEAP_HESSIAN
    return columns * (problem.num_classes or 1) <= most


def _columns_used(params: Params) -> int:
    coef = np.asarray(coefficients(params))
    return int(coef.reshape(len(coef), -1).any(axis=1).sum())


def _may_turn(problem: GLM) -> bool:
    (n, d), l1, l2 = problem.X.shape, np.asarray(problem.l1), np.asarray(problem.l2)
    if problem.penalty.term is not None or np.any(l1) or l2 == 0 or n * d * min(n, d) > _DEAR:
        return False
    # Turned, a sparse matrix is dense, and only a Hessian repays that.
    repaid = n * d <= _MOST_ENTRIES and _small(problem, n)
    return repaid or not isinstance(problem.X, Sparse)


def turning(run: Run, problem: GLM, key: Key, space: RowSpace | None = None) -> Solve:
    """Solve along the principal axes, which leaves the l2 penalty as it is, and prove the answer.

    A wide matrix has only n of them, and the answer has no part outside their span. With no
    penalty, those of the `space` serve, which leaves out what the data sees only by its rounding.
    """
    X = host_matrix(problem)
    X = X if isinstance(X, np.ndarray) else X.toarray()
    axes = _principal_axes(X) if space is None else space.axes
    inverse = axes.T if space is None else space.inverse
    design, squares = as_design(X @ axes, np.asarray(problem.weights))
    method = "proximal_newton" if _small(problem, axes.shape[1]) else "newton_cg"
    along_axes = plain_solver(run, method, key)

    def times(matrix: np.ndarray, params: Params) -> Params:
        return problem.pack(matrix @ coefficients(params), problem.intercept(params))

    def solve(posed: GLM, start: Params | None, tol: float, passes: float) -> Found:
        turned = dataclasses.replace(posed, X=design, column_squares=squares)
        found = along_axes(
            turned, None if start is None else times(inverse, start), tol / 2, passes
        )
        params = times(axes, found.params)
        proof = jax.device_get(_prove(posed, params))
        short = Status.STALLED if found.status == Status.CONVERGED else found.status
        # With no gap, only the run itself has had a second opinion.
        proven = proof.error <= tol and (proof.gap < np.inf or found.status == Status.CONVERGED)
        status = Status.CONVERGED if proven else short
        return found._replace(params=params, gap=float(proof.gap), status=status)

    return solve


def _principal_axes(X: np.ndarray) -> np.ndarray:
    """An orthonormal basis that holds X's rows, however rounding blurs the lesser axes."""
    if len(X) >= X.shape[1]:
        return np.linalg.eigh(X.T @ X)[1]
    span, factor = scipy.linalg.qr(X.T, mode="economic")
    return span @ np.linalg.eigh(factor @ factor.T)[1]


@jax.jit
def _prove(problem: GLM, params: Params) -> Certificate:
    return problem.certify(problem.evaluate(params))


def _narrowed(problem: GLM, start: Params | None, tol: float, passes: float, key: Key) -> Found:
    """Search on working sets. With more columns in use than rows, their Hessian is singular.

    So such a start is dropped, and the columns are let in a few at a time, by a falling strength.
    """
    search, l1, spent = _NewtonSearch(problem), np.asarray(problem.l1), 0.0

    def solve(factor: float, tol: float, share: float) -> Found:
        stronger = with_penalty(problem, l1=jax.device_put(l1 * factor))
        job = make_job(stronger, "newton_cg", {}, start, tol, share * max(passes - spent, 0), key)
        return Found.of(search.solve(job)[0])

    if start is None or _columns_used(start) > problem.num_examples:
        start, pull = None, np.abs(coefficients(search.look(problem, None).gradient)).T
        highest = np.max(pull / np.where(l1.T > 0, l1.T, np.inf), initial=1)
        for factor in _FALL ** np.arange(np.log(highest) // np.log(_FALL), 0, -1):
            found = solve(factor, tol=0.1, share=0.25)
            start, spent = found.params, spent + found.passes
    found = solve(1, tol, share=1)
    return found._replace(passes=spent + found.passes, method=search.method)


class _NewtonSearch(Search):
    """A search that forms the Hessian of each working set that is small enough."""

    def __init__(self, problem: GLM) -> None:
        super().__init__(problem)
        # Each size is compiled, so the first is one that will often do.
        self.least = min(3 * problem.num_examples // 2, 1024 // (problem.num_classes or 1))
        # A Hessian costs the cube of its size, so more rounds are cheaper than a larger set.
        self.growth, self.widening, self.method = 1.2, 1, "newton_cg"

    def suited(self, part: Job[Screenable]) -> Job[Screenable]:
        if _small(cast(GLM, part.problem), len(self.kept)):
            part = part.by("proximal_newton")
        self.method = part.plan.name
        return part
