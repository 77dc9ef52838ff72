"""Run many lanes of one job in a vmapped program: at one go, or in rounds from the host.

Lanes are cheap because they share what is the same in all of them, above all the sampled rows.
So every array here has an axis for each of the tile's, of length 1 where the lanes share it, and
it keeps that form between rounds.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from vrjax._types import NDArray, Scalar, Tree
from vrjax.engine import tiles
from vrjax.engine.implicit import differentiable
from vrjax.engine.job import Job, job_program, resume, run_whole, start
from vrjax.engine.loop import Run
from vrjax.engine.monitor import RUNNING
from vrjax.engine.result import Result, Status
from vrjax.problems.base import Problem

STRENGTHS = ("l1", "l2")

Values: TypeAlias = dict[str, NDArray]
"""What differs between lanes: real-valued options, strengths, and the keys named "seeds"."""

_ROUND_SECONDS = 0.5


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


def across(function: Callable[..., Tree], rank: int, *trees: object) -> Tree:
    """`vmap` over `rank` leading axes. In arguments and result, length 1 means shared."""
    if rank == 0:
        return function(*trees)
    leaves, structure = jax.tree.flatten(trees)
    mapped = [0 if len(leaf) > 1 else None for leaf in leaves]
    leaves = [leaf[0] if axis is None else leaf for leaf, axis in zip(leaves, mapped, strict=True)]
    found = []

    def inner(*leaves: NDArray) -> tuple[list[jax.Array | None], list[jax.Array | None]]:
        outputs, shape = jax.tree.flatten(across(function, rank - 1, *structure.unflatten(leaves)))
        found.append(shape)
        varies = (
            _varies(outputs, leaves[mapped.index(0)]) if 0 in mapped else [False] * len(outputs)
        )
        pairs = list(zip(outputs, varies, strict=True))
        return [a if v else None for a, v in pairs], [None if v else a for a, v in pairs]

    own, shared = (jax.vmap(inner, mapped, (0, None)) if 0 in mapped else inner)(*leaves)
    outputs = [a if b is None else b[None] for a, b in zip(own, shared, strict=True)]
    return found[0].unflatten(outputs)


def _varies(arrays: list[jax.Array], witness: NDArray) -> list[bool]:
    """Which arrays the innermost `vmap` maps over, given one that it does."""
    found: list[bool] = []
    probe = jax.custom_batching.custom_vmap(lambda arrays, witness: witness)

    @probe.def_vmap
    def rule(size: int, batched: list, arrays: object, witness: Tree) -> tuple[Tree, bool]:
        found.extend(batched[0])
        return witness, True

    probe(*jax.lax.stop_gradient((arrays, witness)))
    return found[: len(arrays)]


def _rank(values: Values) -> int:
    """The axes of a tile. Its values also have one for the devices, and keys one for words."""
    return max((value.ndim - 1 - (name == "seeds") for name, value in values.items()), default=0)


def _program(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Compile a function of a job, its lanes' values and more. One lane is compiled as `solve`."""
    many, one = (job_program(function, lanes=on, static_argnames=["mesh"]) for on in (True, False))
    return lambda job, values, *rest, mesh: (many if values else one)(job, values, *rest, mesh=mesh)


def _started(job: Job[Problem], values: Values, mesh: Mesh | None) -> Run:
    def tile(job: Job[Problem], own: Values) -> Run:
        return across(lambda one: start.plain(lane(job, one)), _rank(values), own)

    return tiles.on_each_device(tile, mesh, job, values)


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
    """Where the tiles of one turn stand, and how long their last round took."""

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

    def start(self, values: Values) -> Run:
        """The tiles of one turn, before their first step."""
        return _start(self.job, values, mesh=self.mesh)

    def rounds(self, values: Values, run: Run, until: float = np.inf) -> Iterator[Round]:
        """Go on until every lane has stopped, or has done `until` passes."""
        problem = self.job.problem

        def go(run: Run, until: float) -> tuple[Run, Result]:
            return _resume(self.job, values, run, np.asarray(until, problem.dtype), mesh=self.mesh)

        if self.span is None:
            jax.block_until_ready(go(run, -1))
            row_seconds = 1e-6 if self.job.small_steps else 1e-7
            one = 2e-9 * problem.size + row_seconds * problem.num_examples + 2e-5
            self.span = _ROUND_SECONDS / (one * (1 + run.monitor.status.size / 8))
        # Clocks differ, but every process must launch the same rounds.
        span = self.span if jax.process_count() == 1 else np.inf
        passes = float(np.min(np.asarray(run.state.passes))) if span < np.inf else 0.0
        while True:
            began, goal = time.perf_counter(), min(passes + span, until)
            run, result = go(run, goal)
            result = jax.device_get(result)
            seconds = time.perf_counter() - began
            yield Round(run, result, seconds)
            running = result.status == RUNNING
            if not running.any() or goal >= until:
                return
            done = np.broadcast_to(run.state.passes, running.shape)[running]
            passes = float(done.min())
            if passes >= until:
                return
            self.span = span = span * min(max(_ROUND_SECONDS / seconds, 0.25), 4)
