"""Successive halving among the lanes of one job.

A rival is one setting of the swept numbers, with all its seeds. Rivals always run in tiles of one
shape and are regrouped as they drop out, so the whole race compiles one program.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from vrjax.engine import tiles
from vrjax.engine.job import MAX_PASSES, Job
from vrjax.engine.lanes import Round, Runner, Values, regroup
from vrjax.engine.loop import Run
from vrjax.engine.monitor import RUNNING
from vrjax.engine.result import Result, Status
from vrjax.problems.base import Problem
from vrjax.solvers.grid import ranking
from vrjax.solvers.grid.running import Ledger, with_status

_LAST_CUT, _GROWTH = 0.15, 3
"""The share of the budget at which a quarter of the rivals is left, and the ratio of two cuts."""

_FEW = 8
"""On a CPU, a tile of fewer lanes is hardly quicker."""


@dataclasses.dataclass
class Race:
    """Finds the best of a job's lanes, and enters in the ledger all that it learns.

    The best step for a short run is not that for a long one. So no rival leads, at a cut or at the
    end, until its neighbours on the grid have run as far as it has: if need be they come back.

    Attributes:
        limit: The most lanes that a device runs at once.
        by: What to minimise, as for `ranking.score`.
        report: Is told the share of the race that is done, and the last round's seconds.
    """

    job: Job[Problem]
    lanes: Values
    ledger: Ledger
    mesh: Mesh | None
    limit: int | None
    by: str | None
    report: Callable[[float, float], None]

    def __post_init__(self) -> None:
        grid = {name: len(values) for name, values in self.lanes.items()}
        self._grid, self._runner = tuple(grid.values()), Runner(self.job, self.mesh)
        numbers = np.arange(math.prod(self._grid)).reshape(self._grid)
        if "seeds" in grid:
            numbers = np.moveaxis(numbers, list(grid).index("seeds"), -1)
        self._numbers = numbers.reshape(-1, grid.get("seeds", 1))
        ranks = [np.argsort(np.argsort(v)) for name, v in self.lanes.items() if name != "seeds"]
        self._places = np.array(list(itertools.product(*ranks)), int)
        self._reached = np.zeros(len(self._numbers))  # a rival that has stopped has reached inf
        self._states: dict[int, tuple[Run, int]] = {}

    def run(self, entrants: Sequence[int] | None = None) -> None:
        """Race the numbered rivals, by default all. Any other joins if it neighbours a leader."""
        if not self.lanes:  # its rivals are other jobs
            for latest in self._runner.rounds({}):
                self._enter(np.zeros(1, int), latest)
            return
        rivals = list(range(len(self._numbers)) if entrants is None else entrants)
        devices, seeds = tiles.shares(self.mesh), self._numbers.shape[1]
        fitting = max((self.limit or tiles.lanes_that_fit(self.job, self.mesh)) // seeds, 1)
        few = min(max(_FEW, -(-len(rivals) // 4)), max(-(-len(rivals) // 2), min(len(rivals), 3)))
        self._shape = devices, min(-(-few // devices), fitting)
        self._keeps_states = len(rivals) <= fitting * devices and jax.process_count() == 1
        few = max(few, math.prod(self._shape))
        for mark in self._marks(len(rivals) > 2 * few):
            if mark < np.inf and len(rivals) <= few and self.job.limits.tol == 0:
                continue
            rivals = self._ranked_at(mark, rivals)
            stopped = self._reached[rivals] == np.inf
            if stopped.all() or (stopped[0] and self._goal(rivals[0]) <= mark):
                return  # no rival that is still running can converge sooner
            rivals = self._survivors(rivals, max(-(-len(rivals) // 2), few))
            self._states = {r: state for r, state in self._states.items() if r in rivals}

    def _survivors(self, ranked: list[int], count: int) -> list[int]:
        """Half go on by rank, and half as the leader's nearest, which a longer run may favour."""
        best, distances = -(-count // 2), self._distances(ranked[0])
        return [*ranked[:best], *sorted(ranked[best:], key=distances.__getitem__)][:count]

    def _distances(self, rival: int) -> np.ndarray:
        return np.abs(self._places - self._places[rival]).sum(axis=1)

    def _marks(self, twice: bool) -> Iterator[float]:
        """The passes at which rivals are compared. The last is inf, for the end of the budget."""
        budget = float(self.job.limits.max_passes)
        mark = (budget if budget < np.inf else MAX_PASSES) * _LAST_CUT / _GROWTH**twice
        while 0 < mark < budget:
            yield mark
            mark *= _GROWTH
        yield np.inf

    def _ranked_at(self, mark: float, rivals: list[int]) -> list[int]:
        """Take the rivals to a mark, with any others that their leader needs. The best is first."""
        newcomers = rivals
        while True:
            self._advance([rival for rival in newcomers if self._reached[rival] < mark], mark)
            # Nothing has converged at an early mark, so the passes cannot rank it.
            score = ranking.score(self._results(rivals), None if self.by == "passes" else self.by)
            rivals = [rivals[place] for place in score.order()]
            if np.isinf(score.value).all():  # all failed, so try smaller numbers
                rivals.sort(key=lambda rival: self._places[rival].sum())
            distances = self._distances(rivals[0])
            nearest = np.argsort(distances, kind="stable")
            behind = nearest[self._reached[nearest] < mark].tolist()
            if not behind or distances[behind[0]] > 1:
                return rivals
            newcomers = behind[: math.prod(self._shape)]
            rivals = list(dict.fromkeys([*rivals, *newcomers]))

    def _goal(self, rival: int) -> float:
        """The passes in which it converged, if that is what counts; else inf."""
        runs = self._results([rival])
        passes = np.where(runs.converged & (self.by in (None, "passes")), runs.passes, np.inf)
        return float(np.median(passes))

    def _results(self, rivals: list[int]) -> Result:
        """As if the budget ended where each rival stands. The axes are (rival, seed)."""
        runs: Result = jax.tree.map(lambda leaf: leaf[self._numbers[rivals]], self.ledger.result)
        status = np.asarray(runs.status)
        return with_status(runs, np.where(status == Status.UNFINISHED, Status.BUDGET, status))

    def _advance(self, rivals: list[int], mark: float) -> None:
        size = math.prod(self._shape)
        for first in range(0, len(rivals), size):
            own = rivals[first : first + size]
            own += own[-1:] * (size - len(own))
            lanes = self._numbers[own].reshape(*self._shape, -1)
            values, states = self._values(lanes), [self._states.get(rival) for rival in own]
            run = None if None in states else regroup([state for state in states if state])
            if run is None:
                self.ledger.forget(lanes)
            for latest in self._runner.rounds(values, run, mark):
                self._enter(lanes, latest)
            going = np.broadcast_to(latest.result.status == RUNNING, lanes.shape)
            if going.any():
                now = self._runner.look(values, latest.run)
                failed = np.isin(now.result.status, (Status.DIVERGED, Status.INFEASIBLE))
                status = np.where(going & ~failed, RUNNING, now.result.status)
                self.ledger.enter(lanes, now._replace(result=with_status(now.result, status)))
            self._reached[own] = np.where(going.any(axis=-1).ravel(), mark, np.inf)
            if self._keeps_states:
                self._states |= {rival: (latest.run, place) for place, rival in enumerate(own)}

    def _enter(self, lanes: np.ndarray, latest: Round) -> None:
        budget = max(float(self.job.limits.max_passes), 1e-9)
        self.ledger.enter(lanes, latest)
        self.report(min(float(np.max(latest.result.passes)) / budget, 1), latest.seconds)

    def _values(self, lanes: np.ndarray) -> Values:
        """The values of a turn whose axes are (device, rival, seed)."""
        places = np.unravel_index(lanes, self._grid)
        return {
            name: np.asarray(values)[at[:, :1] if name == "seeds" else at[..., :1]]
            for (name, values), at in zip(self.lanes.items(), places, strict=True)
        }
