"""Run many lanes of one job in a vmapped program: at one go, or in rounds from the host."""

import collections
import dataclasses
import functools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from vrjax._types import NDArray, Scalar, Tree
from vrjax.engine import tiles
from vrjax.engine.implicit import differentiable
from vrjax.engine.job import Job, JobProgram, resume, run_whole, start
from vrjax.engine.loop import Run
from vrjax.engine.monitor import RUNNING
from vrjax.engine.result import Result, Status
from vrjax.engine.tiles import across
from vrjax.methods.step_size import Guard
from vrjax.problems.base import Evaluation, Problem

STRENGTHS = ("l1", "l2")

Values: TypeAlias = dict[str, NDArray]
"""What differs between lanes: real-valued options, strengths, and the keys named "seeds"."""

_ROUND_SECONDS = 0.5

_traced = collections.Counter[str]()
"""How often `_start` was traced for each method. A call that adds to it includes compiling."""


def lane(job: Job[Problem], values: Values) -> Job[Problem]:
    """The job of one lane."""
    problem, options = job.problem, job.plan.options(job.inputs)
    strengths = {name: values[name] for name in STRENGTHS if name in values}
    if strengths:
        problem = with_strengths(problem, strengths)
    leaves = jax.tree.leaves({name: values.get(name, old) for name, old in options.items()})
    inputs = [leaf if a is None else None for a, leaf in zip(job.plan.fixed, leaves, strict=True)]
    return dataclasses.replace(
        job, problem=problem, key=values.get("seeds", job.key), inputs=inputs
    )


def with_strengths(problem: Problem, strengths: Values) -> Problem:
    """A `glm` or `finite_sum` with another `l1` or `l2`."""
    penalty = dataclasses.replace(problem.penalty, **strengths)  # type: ignore[attr-defined]
    return dataclasses.replace(problem, penalty=penalty)  # type: ignore[type-var]


def _rank(values: Values) -> int:
    """The axes of a tile. Its values also have one for the devices, and keys one for words."""
    return max((value.ndim - 1 - (name == "seeds") for name, value in values.items()), default=0)


def _program(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Compile a function of a job, its lanes' values and more. One lane is compiled as `solve`."""
    many, one = (JobProgram(function, lanes=on, static_argnames=["mesh"]) for on in (True, False))
    return lambda job, values, *rest, mesh: (many if values else one)(job, values, *rest, mesh=mesh)


def _started(job: Job[Problem], values: Values, mesh: Mesh | None) -> Run:
    def tile(job: Job[Problem], own: Values) -> Run:
        run = across(lambda one: start.plain(lane(job, one)), _rank(values), own)
        sides = (value.shape[: _rank(values)] for value in own.values())
        return _apart(run, np.broadcast_shapes(*sides))

    return tiles.on_each_device(tile, mesh, job, values)


def _apart(run: Run, tile: tuple[int, ...]) -> Run:
    """Give each lane its own params, monitor and snapshots.

    `vmap` would find out one by one that they vary, and trace the whole loop again for each.
    """

    def own(tree: Tree) -> Tree:
        return jax.tree.map(lambda a: jnp.broadcast_to(a, tile + a.shape[len(tile) :]), tree)

    def varies(node: object) -> bool:
        return isinstance(node, Evaluation | Guard)

    state = jax.tree.map(
        lambda node: own(node) if varies(node) else node, run.state, is_leaf=varies
    )
    return Run(state, own(run.params), run.overhead, own(run.monitor))


def _resumed(
    job: Job[Problem], values: Values, run: Run, until: Scalar, mesh: Mesh | None
) -> tuple[Run, Result]:
    def tile(common: tuple[Job[Problem], Scalar], own: tuple[Values, Run]) -> tuple[Run, Result]:
        job, until = common
        return across(lambda v, run: resume.plain(lane(job, v), run, until), _rank(values), *own)

    return tiles.on_each_device(tile, mesh, (job, until), (values, run))


@_program
def _start(job: Job[Problem], values: Values, mesh: Mesh | None) -> Run:
    """A run in which the lanes share only what they always will, so one program resumes it."""
    _traced[job.plan.name] += 1
    run, until = _started(job, values, mesh), jnp.zeros((), job.problem.dtype)
    later = jax.eval_shape(functools.partial(_resumed, mesh=mesh), job, values, run, until)[0]
    run = jax.tree.map(lambda leaf, model: jnp.broadcast_to(leaf, model.shape), run, later)
    return run if mesh is None else tiles.on_each_device(lambda _, own: own, mesh, (), run)


@_program
def _resume(
    job: Job[Problem], values: Values, run: Run, until: Scalar, mesh: Mesh | None
) -> tuple[Run, Result]:
    """With a negative `until` nothing runs, which serves to compile the program."""
    status = jnp.where(until < 0, Status.UNFINISHED.value, run.monitor.status)
    run = run._replace(monitor=run.monitor._replace(status=status))
    run, result = _resumed(job, values, run, until, mesh)
    return run, tiles.gathered(result, mesh)


@_program
def run_turns(job: Job[Problem], values: Values, mesh: Mesh | None) -> Result:
    """Run every turn of tiles to its end. The values and the result have an axis for the turns."""

    def turn(values: Values) -> Result:
        def tile(job: Job[Problem], own: Values) -> Result:
            return across(lambda v: differentiable(run_whole, lane(job, v)), _rank(values), own)

        return tiles.on_each_device(tile, mesh, job, values)

    if all(len(value) == 1 for value in values.values()):
        only = turn({name: value[0] for name, value in values.items()})
        return tiles.gathered(jax.tree.map(lambda leaf: leaf[None], only), mesh)
    return tiles.gathered(jax.lax.map(turn, values), mesh)


class Round(NamedTuple):
    """Where the tiles of one turn stand, and how long they took since the last round."""

    run: Run
    result: Result
    seconds: float


@dataclasses.dataclass
class Runner:
    """Drives a job's tiles in short rounds, since Ctrl-C cannot stop a program.

    Attributes:
        span: The passes in the next round, fitted to the clock. None until the first.
    """

    job: Job[Problem]
    mesh: Mesh | None
    span: float | None = None

    def rounds(
        self, values: Values, run: Run | None = None, until: float = np.inf
    ) -> Iterator[Round]:
        """Start a turn or go on with it, until every lane has stopped or done `until` passes."""
        run, seconds = self._start(values) if run is None else (run, 0.0)
        if self.span is None:
            self.span = _ROUND_SECONDS / (self.job.pass_seconds * (1 + run.monitor.status.size / 8))
        # Clocks differ, but every process must launch the same rounds.
        timed = jax.process_count() == 1
        passes = float(np.min(np.asarray(run.state.passes))) if timed else np.inf
        while True:
            goal = min(passes + self.span, until)
            latest = self._go(self.job, values, run, goal)
            yield latest._replace(seconds=latest.seconds + seconds)
            run, seconds, running = latest.run, 0.0, latest.result.status == RUNNING
            if not running.any() or goal >= until:
                return
            passes = float(np.broadcast_to(run.state.passes, running.shape)[running].min())
            if passes >= until:
                return
            self.span *= min(max(_ROUND_SECONDS / latest.seconds, 0.25), 4)

    def look(self, values: Values, run: Run) -> Round:
        """The results if the budget ended here. A round's own are as old as its last check."""
        zero = np.zeros((), self.job.problem.dtype)
        limits = self.job.limits._replace(max_passes=zero, fallback=zero)
        return self._go(dataclasses.replace(self.job, limits=limits), values, run, 0)

    def _start(self, values: Values) -> tuple[Run, float]:
        """The run before its first step, and the time that takes once all is compiled."""
        before, began = _traced.total(), time.perf_counter()
        run = jax.block_until_ready(_start(self.job, values, mesh=self.mesh))
        if _traced.total() > before:
            self._go(self.job, values, run, -1)
            began = time.perf_counter()
            run = jax.block_until_ready(_start(self.job, values, mesh=self.mesh))
        return run, time.perf_counter() - began

    def _go(self, job: Job[Problem], values: Values, run: Run, until: float) -> Round:
        began = time.perf_counter()
        run, result = _resume(
            job, values, run, np.asarray(until, job.problem.dtype), mesh=self.mesh
        )
        return Round(run, jax.device_get(result), time.perf_counter() - began)


def regroup(sources: Sequence[tuple[Run, int]]) -> Run | None:
    """Make one turn of lanes from others of the same shape, each given by its place there.

    A place counts along the devices and the tile's first axis. None is returned if the lanes
    differ in something that a tile shares, as a method's own count of stages may.
    """
    devices, width = sources[0][0].monitor.status.shape[:2]
    columns = []
    for leaves in zip(*(jax.tree.leaves(run) for run, _ in sources), strict=True):
        model, places = leaves[0], (divmod(place, width) for _, place in sources)
        picked = [
            np.asarray(leaf)[device % model.shape[0], place % model.shape[1]]
            for leaf, (device, place) in zip(leaves, places, strict=True)
        ]
        whole = np.stack(picked).reshape(devices, width, *model.shape[2:])
        kept = whole[: model.shape[0], : model.shape[1]]
        shared = kept.shape != whole.shape
        if shared and not np.array_equal(whole, np.broadcast_to(kept, whole.shape), equal_nan=True):
            return None
        columns.append(jax.device_put(kept, model.sharding if model.committed else None))
    return jax.tree.unflatten(jax.tree.structure(sources[0][0]), columns)
