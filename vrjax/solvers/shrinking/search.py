"""Solve a problem through a series of smaller ones, driven from the host.

Each round looks at the whole problem once. That gives its gap, the variables that safe rules fix
for good, and a ranking of the others. The best-ranked form the working set, and a method runs on
those columns alone. Only the whole problem's gap ever ends the run.
"""

import dataclasses
from typing import Any, NamedTuple, cast

import jax
import numpy as np

from vrjax._types import NDArray, Params
from vrjax.backend.compiling import Program
from vrjax.data.dense import Dense
from vrjax.data.sparse import Sparse
from vrjax.engine.checkpoint import ROUND, Folder
from vrjax.engine.job import Job
from vrjax.engine.metrics import measure
from vrjax.engine.result import Result, Status, Trace
from vrjax.engine.rounds import run_job
from vrjax.engine.storage import inside
from vrjax.penalties.penalty import coefficients
from vrjax.penalties.terms import Simplex
from vrjax.problems.glm import GLM
from vrjax.problems.quadratic_duals import parts
from vrjax.screening.region import column_norms
from vrjax.screening.restriction import Restriction, Screenable, restrict, with_coef
from vrjax.screening.working_set import ColumnSource, top_ranked
from vrjax.solvers.shrinking.gram import Gram
from vrjax.solvers.shrinking.look import Look, Stretch, host_result, look_at

SMALLEST = 32
"""Working sets are powers of two from this size up, so that few shapes are compiled."""

_PATIENCE = 3
"""A run has stalled after this many rounds in a row that gain nothing."""

_WORTH_COMPILING = {Dense: 1 << 19, Sparse: 1 << 21}
"""The entries in a brisk method's least set. Sparse sets differ in layout as well as in size."""


class Round(NamedTuple):
    """What a round is asked for: a tolerance, within a budget of passes over the whole problem."""

    number: int
    tol: float
    budget: float


class Outcome(NamedTuple):
    """What a round reached, and its cost in passes over the whole problem.

    Attributes:
        rest: The relative gap that it settled for, if float32 allowed no better; else 0.
        look: The look at its params, if it has taken one.
    """

    params: Params | None
    passes: float
    diverged: bool = False
    extras: dict[str, NDArray] = {}
    rest: float = 0.0
    look: Look | None = None


_look, _column_norms = Program(look_at), jax.jit(column_norms)


def _bucket(size: float) -> int:
    return max(1 << (int(max(size, 1)) - 1).bit_length(), SMALLEST)


class Search:
    """The search on one design matrix. Along a path it lives on from one strength to the next.

    With `gram`, a working set that is small enough is solved from its Gram matrix, and any other
    by `newton_cg`. With `brisk`, the method needs so few passes that on a small set, compiling
    would take most of the time.
    """

    def __init__(
        self,
        problem: Screenable,
        *,
        gram: bool = False,
        brisk: bool = False,
        progress: bool = False,
        checkpoint: Folder | None = None,
    ) -> None:
        self.source, self.norms = ColumnSource(parts(problem).glm.X), _column_norms(problem)
        self.progress, self.checkpoint = progress, checkpoint
        self.count = len(self.norms)
        # Rounds on a small share of the columns cost nothing beside a look at them all.
        self.least = Gram.SMALLEST if gram else _bucket(self.count / 64)
        # No set that a method runs on is smaller than this, even if fewer variables are left.
        X = self.source.X
        self.fewest = self.count * _WORTH_COMPILING[type(X)] / X.size if brisk or gram else 0
        # The working set has room for this many times the variables that are moving.
        self.growth = 1.2 if gram else 2.0
        # Its least size is multiplied by this when it stays crowded, or a round gains nothing.
        self.widening = 2
        self.gram = Gram(self.source, self.norms) if gram else None
        self.kept = np.zeros(0, np.int32)

    def look(self, problem: Screenable, params: Params | None) -> Look:
        return jax.tree.map(np.asarray, _look(problem, params, self.norms))

    def solve(self, job: Job[Screenable], guess: Look | None = None) -> tuple[Result, Look]:
        """Run a job. A guess stands in for the first look, from a problem that is nearly this one.

        The result's arrays are NumPy's.
        """
        problem, tol, budget = job.problem, float(job.limits.tol), float(job.limits.max_passes)
        free, history = np.ones(self.count, bool), _History(tol, float(job.limits.fallback))
        proven = ~free
        passes, floor, crowded, target = 0.0, self.least, False, np.inf
        look, last, number = guess if budget > 0 else None, Outcome(job.params, 0.0), 0
        while True:
            guessing = number == 0 and look is not None
            if not guessing:
                look = last.look or self.look(problem, last.params)
                passes += passes < budget
                proven = self._droppable(look)
                free &= ~proven
                extras = last.extras | measure(job.metrics, look.params)
                history.add(look, passes, extras | {"active": np.int32(free.sum())})
                status = history.verdict(passes >= budget * (1 - 1e-6), last)
                if status is not None:
                    return history.result(status, job.plan.name), look
            assert look is not None

            # A fixed variable that filled a spare place may have strayed, and must get back.
            movable = free | (~proven & (look.distances <= 0))
            was_crowded, crowded = crowded, not self._choose(look, movable, floor)
            floor *= self.widening if (crowded and was_crowded) or history.idle else 1
            safe = np.count_nonzero(movable[self.kept]) == np.count_nonzero(movable)
            # A set that is sure to change is not worth solving well, nor worth the whole budget.
            goal = float(look.certificate.error) * (1e-2 if crowded or safe else 1e-4)
            goal = min(goal, target / 10 if history.idle else 1e-2)
            target = tol / 2 if guessing or not goal > tol / 2 else goal
            left = budget - passes
            if tol == 0 and history.idle and safe:
                target = 0.0
            task = Round(number, target, left if safe else min(left, max(passes, 8)))
            last = self.refine(job, look, task)
            passes, number = passes + last.passes, number + 1

    def refine(self, job: Job[Screenable], look: Look, task: Round) -> Outcome:
        """Minimise over the working set, from its Gram matrix or by the job's method."""
        problem, glm = job.problem, parts(job.problem).glm
        if self.gram and len(self.kept) <= self.gram.largest:
            look, passes = self.gram.refine(glm, self.kept, look, task.tol)
            return Outcome(look.params, min(passes, task.budget), look=look)
        coef = np.array(look.screening.value)
        if isinstance(problem.penalty.term, Simplex) and coef.sum() > 0:
            coef *= (
                np.sum(coefficients(look.params)) / coef.sum()
            )  # a projection would fill the zeros
        params = with_coef(glm, look.params, coef)
        smaller, share = Restriction(problem, params, lambda p: p), len(self.kept) / self.count
        if share < 1:
            smaller = restrict(problem, self.source, self.kept, params)
        limits = job.limits._replace(
            tol=np.asarray(task.tol, problem.dtype),
            max_passes=np.asarray(task.budget / share, problem.dtype),
            fallback=np.asarray(job.limits.fallback / 2 * (task.tol > 0), problem.dtype),
        )
        key = np.asarray(job.key) + np.array([task.number, 0], np.uint32)
        part = dataclasses.replace(
            job, problem=smaller.problem, params=smaller.params, key=key, limits=limits, metrics={}
        )
        folder = self.checkpoint and inside(self.checkpoint, ROUND.format(task.number))
        part = self.suited(part)
        result = run_job(part, progress=self.progress, checkpoint=folder, sequel=task.number > 0)
        extras = {name: np.asarray(column)[-1] for name, column in result.trace.extras.items()}
        diverged = int(result.status) == Status.DIVERGED
        settled = bool(result.converged) and float(np.asarray(result.tol)) > limits.tol
        rest = float(result.gap) / abs(float(result.objective)) if settled else 0.0
        params, passes = smaller.expand(result.params), float(result.passes) * share
        return Outcome(params, passes, diverged, extras, rest)

    def suited(self, part: Job[Screenable]) -> Job[Screenable]:
        """The job on a working set, for a search that chooses its method by that set's size."""
        return part.by("newton_cg") if self.gram else part

    def follow(self, job: Job[Screenable], guess: Look, strengths: np.ndarray) -> Stretch:
        """Certify the first few strengths with no search, if there is a way."""
        if self.gram:
            self._choose(guess, np.ones(self.count, bool), self.least)
            limits = job.limits
            if len(self.kept) <= self.gram.largest and limits.tol > 0 and limits.max_passes >= 10:
                return self.gram.follow(cast(Job[GLM], job), self.kept, guess, strengths)
        return Stretch([], guess, strengths[0], 0.0)

    def _droppable(self, look: Look) -> np.ndarray:
        """The features that are proven fixed. With several classes, only a row of zeros can go."""
        fixed, value = map(np.asarray, look.screening[:2])
        if self.gram:  # its gradient is that of the look's own point, which must stay as it is
            return fixed & (coefficients(look.params) == 0)
        return fixed if fixed.ndim == 1 else np.all(fixed & (value == 0), axis=1)

    def _choose(self, look: Look, free: np.ndarray, floor: int) -> bool:
        """Set the working set. Say whether it holds every variable that wants to move."""
        wanted = np.flatnonzero(free & (look.distances <= 0))
        moving = np.count_nonzero(look.distances[wanted] == -np.inf)
        size = min(max(self.growth * int(moving), floor), int(free.sum()))
        by_gram = self.gram and size <= self.gram.largest
        size = _bucket(max(size, Gram.SMALLEST if by_gram else self.fewest))
        size = self.count if size > 0.75 * self.count else size
        held = np.count_nonzero(free[self.kept] & (look.distances[self.kept] <= 0))
        if 0 < len(self.kept) <= 2 * size and held == len(wanted):
            return True
        distances = np.where(free, np.fmin(look.distances, np.finfo(np.float32).max), np.inf)
        self.kept = top_ranked(-distances, size)
        return len(wanted) <= size


class _History:
    """The looks so far, and what they say of the run."""

    def __init__(self, tol: float, fallback: float) -> None:
        self.tol, self.fallback, self.idle = tol, fallback, 0
        self.entries: list[Trace] = []
        self.error = self.objective = np.inf

    def add(self, look: Look, passes: float, extras: dict[str, Any]) -> None:
        now, dtype = look.certificate, look.certificate.objective.dtype
        noise = 16 * np.finfo(dtype).eps * abs(now.objective)
        gained = now.error < 0.9 * self.error or now.objective < self.objective - noise
        if not self.entries or now.objective < self.objective:
            self.best = look
        self.last, self.idle = look, 0 if gained else self.idle + 1
        self.error = float(np.fmin(self.error, now.error))
        self.objective = float(np.fmin(self.objective, now.objective))
        self.entries.append(Trace(dtype.type(passes), now.objective, now.gap, extras))

    def verdict(self, exhausted: bool, outcome: Outcome) -> Status | None:
        status = self._strict_verdict(exhausted, outcome.diverged)
        error = self.last.certificate.error
        # Where the columns left out add little to the error, no other round would do better.
        stuck = status in (Status.STALLED, Status.BUDGET) or error < 4 * outcome.rest
        settles = stuck and self.fallback > 0 and error <= self.fallback
        return Status.CONVERGED if settles else status

    def _strict_verdict(self, exhausted: bool, diverged: bool) -> Status | None:
        now = self.last.certificate
        if self.tol > 0 and now.error <= self.tol:
            return Status.CONVERGED
        if diverged or not np.isfinite(float(now.objective)):
            return Status.DIVERGED
        if self.tol > 0 and self.tol < now.resolution and now.error <= 2 * now.resolution:
            return Status.STALLED
        if exhausted:
            return Status.BUDGET
        flat = abs(now.objective - self.objective) <= 8 * now.resolution * abs(now.objective)
        return Status.STALLED if self.tol > 0 and flat and self.idle >= _PATIENCE else None

    def result(self, status: Status, method: str) -> Result:
        look = self.best if status == Status.DIVERGED else self.last
        # The first look comes before the method has reported anything.
        later = self.entries[min(1, len(self.entries) - 1)].extras
        self.entries[0] = self.entries[0]._replace(extras=later | self.entries[0].extras)
        *columns, extras = zip(*self.entries, strict=True)
        named = {name: np.array([entry[name] for entry in extras]) for name in extras[-1]}
        trace = Trace._make([*map(np.array, columns), named])
        tol = self.tol if look.certificate.error <= self.tol else max(self.tol, self.fallback)
        return host_result(look.params, *look.certificate[:2], status, trace, method, tol)
