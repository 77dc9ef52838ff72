"""Run the lanes of a grid, and put their results together."""

import contextlib
import dataclasses
import operator
import sys
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, cast

import jax
import numpy as np
from jax.sharding import Mesh

from vrjax._checks import array_module, warn
from vrjax._types import NDArray
from vrjax.backend.host import interrupt_deferred
from vrjax.backend.meshes import set_mesh
from vrjax.engine import tiles
from vrjax.engine.job import Job
from vrjax.engine.lanes import Round, Values, run_turns
from vrjax.engine.monitor import RUNNING
from vrjax.engine.result import ConvergenceWarning, Result, Status
from vrjax.problems.base import Problem
from vrjax.problems.shard import replicate
from vrjax.problems.spread.sharded import Sharded
from vrjax.solvers.grid.request import Request
from vrjax.solvers.grid.result import Grid, Sweep

if TYPE_CHECKING:
    from tqdm.auto import tqdm

_PATIENCE = 2.0
"""The seconds of running after which a bar appears unasked."""


class Progress:
    """A bar. If `wanted` is None, it appears in a notebook or a terminal once the wait is long."""

    def __init__(self, wanted: bool | None, name: str) -> None:
        if wanted is not None and not isinstance(wanted, bool):
            raise TypeError(f"progress must be True, False or None, not {wanted!r}.")
        shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
        watched = wanted is None and (shell is not None or (sys.stderr and sys.stderr.isatty()))
        self._left = 0 if wanted else _PATIENCE if watched else np.inf
        self._name = name
        self._bar: tqdm | None = None

    def show(self, share: float, seconds: float) -> None:
        """Say how much of the work is done, after a round that took that long."""
        self._left -= seconds
        if self._bar is None and self._left <= 0:
            from tqdm.auto import tqdm

            layout = "{l_bar}{bar}| {elapsed}<{remaining}"
            self._bar = tqdm(desc=self._name, total=1, initial=share, bar_format=layout)
        elif self._bar is not None:
            self._bar.update(max(share - self._bar.n, 0))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


class Ledger:
    """What is known so far of a job's lanes, which are numbered.

    Attributes:
        result: With one leading axis and NumPy arrays. None until some lane has run.
    """

    def __init__(self, size: int) -> None:
        self.result: Result | None = None
        self.seconds = np.zeros(size)

    def enter(self, lanes: np.ndarray, latest: Round) -> None:
        """Take in a round of the tiles whose lanes have these numbers."""
        if self.result is None:
            self.result = blank(latest.result, lanes.ndim, len(self.seconds))
        before, status = self.result.passes[lanes], latest.result.status
        news = with_status(latest.result, np.where(status == RUNNING, Status.UNFINISHED, status))
        with interrupt_deferred():
            jax.tree.map(
                lambda whole, part: operator.setitem(whole, lanes, part), self.result, news
            )
        # Every lane costs the same while the round lasts, but one that stopped did not need it all.
        work = np.maximum(self.result.passes[lanes] - before, 0) + 1e-9
        self.seconds[lanes] += latest.seconds / lanes.size * work / work.max()

    def reopen_failures(self) -> None:
        """Mark as unfinished each lane that stalled or used up its budget."""
        if self.result is not None:
            status = cast(np.ndarray, self.result.status)
            status[np.isin(status, (Status.STALLED, Status.BUDGET))] = Status.UNFINISHED

    def forget(self, lanes: np.ndarray) -> None:
        """These lanes are about to start again."""
        self.seconds[lanes] = 0
        if self.result is not None:
            cast(np.ndarray, self.result.passes)[lanes] = 0


def with_status(result: Result, status: np.ndarray) -> Result:
    """The same runs, judged otherwise."""
    status, converged = status.astype(np.int32), status == Status.CONVERGED
    return dataclasses.replace(
        result, status=cast(jax.Array, status), converged=cast(jax.Array, converged)
    )


def blank(model: Result, rank: int, size: int) -> Result:
    """Lanes that have not begun, for results like those of `model`, which has `rank` axes."""

    def empty(leaf: NDArray) -> np.ndarray:
        fill = 0 if leaf.dtype.kind in "biu" else np.nan
        return np.full((size, *leaf.shape[rank:]), fill, leaf.dtype)

    result: Result = jax.tree.map(empty, model)
    for counts, value in (
        (result.status, Status.UNFINISHED),
        (result.passes, 0),
        (result.trace[0], 0),
    ):
        np.copyto(np.asarray(counts), int(value))
    return result


def turns_of(job: Job[Problem], lanes: Values, mesh: Mesh | None, limit: int | None) -> np.ndarray:
    """The lanes' numbers, cut into tiles of at most `limit`, or of as many as fit in memory."""
    grid, devices = tuple(map(len, lanes.values())), tiles.shares(mesh)
    limit = limit or (tiles.lanes_that_fit(job, mesh) if grid else 1)
    return tiles.cut(grid, tiles.tile_shape(grid, limit, devices), devices)


def run_traced(job: Job[Problem], lanes: Values, mesh: Mesh | None, limit: int | None) -> Result:
    """A job's lanes as part of the caller's own program, along one leading axis."""
    mesh = mesh if lanes else None
    turns = turns_of(job, lanes, mesh, limit)
    places = np.unravel_index(np.unique(turns, return_index=True)[1], turns.shape)

    def pick(leaf: jax.Array) -> jax.Array:
        return jax.numpy.broadcast_to(leaf, turns.shape + leaf.shape[turns.ndim :])[places]

    return jax.tree.map(pick, run_turns(job, tiles.values_at(lanes, turns), mesh=mesh))


@contextlib.contextmanager
def placed(jobs: list[Job[Problem]], mesh: Mesh | None) -> Iterator[list[Job[Problem]]]:
    """Put concrete jobs on the devices that run them, whatever mesh the caller has set."""
    problem = jobs[0].problem
    home = problem.mesh if isinstance(problem, Sharded) else mesh
    if home is None:
        yield jobs
        return
    with set_mesh(home):
        problem = problem if isinstance(problem, Sharded) else replicate(home, problem)
        nothing = cast(Problem, None)
        bare = [replicate(home, dataclasses.replace(job, problem=nothing)) for job in jobs]
        yield [dataclasses.replace(job, problem=problem) for job in bare]


@contextlib.contextmanager
def interruptible(ledgers: Sequence[Ledger], bar: Progress) -> Iterator[None]:
    """Let Ctrl-C end the block alone, if there is anything to keep."""
    try:
        yield
    except KeyboardInterrupt:
        if all(ledger.result is None for ledger in ledgers):
            raise
        warn("Interrupted. What had been done is returned.", ConvergenceWarning)
    finally:
        bar.close()


def collect(request: Request, ledgers: Sequence[Ledger]) -> Sweep:
    """The sweep as far as it has got, with NumPy arrays and no more of a trace than it needs."""
    model = next(ledger.result for ledger in ledgers if ledger.result is not None)
    parts = [ledger.result or blank(model, 1, len(ledger.seconds)) for ledger in ledgers]
    seconds = np.concatenate([ledger.seconds for ledger in ledgers])
    return trimmed(join(request, parts, seconds))


def trimmed(runs: Sweep) -> Sweep:
    """Cut off the end of the trace, where every lane repeats its last entry."""
    passes = np.asarray(runs.trace.passes)
    length = 1 + int(np.max(np.sum(passes < passes[..., -1:], axis=-1)))
    trace = jax.tree.map(lambda column: np.asarray(column)[..., :length], runs.trace)
    return dataclasses.replace(runs, trace=trace)


def join(request: Request, parts: Sequence[Result], seconds: np.ndarray | None = None) -> Sweep:
    """Arrange each job's lanes as the grid. An entry that a method's trace lacks is NaN there."""
    xp, places = array_module(parts, list(request.axes.values())), request.places()
    names = dict.fromkeys(name for part in parts for name in part.trace.extras)
    methods = [job.plan.name for job in request.jobs]
    for axis in request.axes:
        methods = list(map(str, axis.labels)) if axis.name == "method" else methods

    def alike(part: Result) -> Result:
        missing = xp.full_like(part.trace.objective, np.nan)
        trace = part.trace._replace(extras={n: part.trace.extras.get(n, missing) for n in names})
        return dataclasses.replace(part, trace=trace, method=", ".join(dict.fromkeys(methods)))

    whole = jax.tree.map(lambda *leaves: xp.concatenate(leaves)[places], *map(alike, parts))
    stored = {
        axis.name: values[indices]
        for (axis, values), indices in zip(
            request.axes.items(), np.indices(places.shape), strict=True
        )
    }
    grid = Grid(tuple(request.axes), tuple(stored), None if seconds is None else seconds[places])
    fields = {field.name: getattr(whole, field.name) for field in dataclasses.fields(Result)}
    return Sweep(**fields, _stored=stored, _grid=grid)
