"""Run a grid of methods and options, with as few programs as their shapes allow."""

import functools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from vrjax._types import Key, Params, Scalar
from vrjax.backend.meshes import in_any_mesh
from vrjax.backend.releases import may_be_captured, on_host
from vrjax.engine import tiles
from vrjax.engine.job import MAX_PASSES, Job
from vrjax.engine.lanes import Runner, Values, lane
from vrjax.engine.metrics import Metrics
from vrjax.engine.monitor import RUNNING
from vrjax.engine.result import warn_unless_converged
from vrjax.methods.record import require
from vrjax.problems.base import Problem
from vrjax.problems.shard import replicate
from vrjax.problems.spread.sharded import Sharded
from vrjax.solvers.automatic.batch import Place, first_attempt, mend
from vrjax.solvers.grid import running
from vrjax.solvers.grid.request import Common, Methods, Request, read_mesh, read_request
from vrjax.solvers.grid.result import Sweep


@in_any_mesh
def sweep(
    problem: Problem,
    method: Methods = "auto",
    *,
    params: Params | None = None,
    tol: Scalar | None = None,
    max_passes: Scalar = MAX_PASSES,
    key: Key = None,
    check_every: Scalar | None = None,
    metrics: Metrics | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    **options: object,
) -> Sweep:
    """Run `solve` for every combination of the methods and of the options that are vectors.

    The result has one leading axis for each, in the order given. Real numbers and seeds are lanes
    of one vmapped program; a method, or any other value, gets a program of its own. Lanes with the
    same seed draw the same rows, which makes them cheap and their comparison fair. A diverging
    lane harms no other. After Ctrl-C, what has been done is returned with a warning.

    Args:
        problem: As for `solve`, like `params`, `tol`, `max_passes`, `check_every` and `metrics`.
        method: As for `solve`; or a list of them, or a dict from label to method. A function is
            called with each lane's options, after the lane's problem if it takes one.
        key: Seeds every lane, or with `seeds`, is folded with each seed.
        progress: Whether to show a bar. By default a long sweep does, in a notebook or a terminal.
        mesh: Spread the lanes over all its devices, each of which gets a copy of the problem. On
            a problem from `shard(..., axis=)`, the lanes take the mesh's other axes unasked.
        chunk_size: The most lanes that a device runs at once. The default is as many as fit in a
            quarter of its memory, and in a few times the problem's own.
        **options: The methods'. Any may be a vector. Three more are understood: `seeds` (a count,
            a vector of integers or a vector of keys), and `l1` and `l2`, which replace the
            problem's strengths.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> runs = vrjax.sweep(problem, "svrg", learning_rate=[0.1, 0.2, 0.4], seeds=2)
        >>> list(runs.axes), runs.gap.shape
        (['learning_rate', 'seeds'], (3, 2))
    """
    require("sweep", problem, ())
    mesh, bar = read_mesh(problem, mesh, chunk_size), running.Progress(progress, "sweep")
    common = Common(params, tol, max_passes, key, check_every, metrics)
    request = read_request(problem, method, options, common)
    if not request.axes:
        raise ValueError(
            "sweep needs an option with several values, such as learning_rate=[0.1, 1], or seeds=."
        )
    if may_be_captured(request.jobs) or not on_host(request.jobs, request.lanes):
        parts = [running.run_traced(job, request.lanes, mesh, chunk_size) for job in request.jobs]
        return running.join(request, parts)
    runs = _run(request, mesh if request.lanes else None, chunk_size, bar)
    warn_unless_converged(runs, tol)
    # Arrays on our mesh could not be used under the caller's.
    spread = not isinstance(problem, Sharded) and jax.sharding.get_abstract_mesh().empty
    return replicate(mesh, runs) if mesh and spread else jax.device_put(runs)


def _run(request: Request, mesh: Mesh | None, limit: int | None, bar: running.Progress) -> Sweep:
    lanes = request.lanes
    ledgers = [running.Ledger(math.prod(map(len, lanes.values()))) for _ in request.jobs]
    wholes = list(zip(request.jobs, request.automatic, strict=True))
    firsts = [first_attempt(job) if automatic else job for job, automatic in wholes]
    waiting = [ledger for ledger, auto in zip(ledgers, request.automatic, strict=True) if auto]
    with running.interruptible(ledgers, bar):
        with running.placed(firsts, mesh) as jobs:
            for number, (job, ledger) in enumerate(zip(jobs, ledgers, strict=True)):
                for share, seconds in _run_lanes(job, lanes, mesh, limit, ledger):
                    bar.show((number + share) / len(jobs), seconds)
        for (job, automatic), ledger in zip(wholes, ledgers, strict=True):
            assert ledger.result is not None
            mend(ledger.result, functools.partial(_lane_at, job, lanes), automatic)
            waiting = [other for other in waiting if other is not ledger]
    for ledger in waiting:  # after Ctrl-C, a failed lane may still be owed its second attempt
        ledger.reopen_failures()
    return running.collect(request._replace(jobs=firsts), ledgers)


def _run_lanes(
    job: Job[Problem], lanes: Values, mesh: Mesh | None, limit: int | None, ledger: running.Ledger
) -> Iterator[tuple[float, float]]:
    """Fill a job's ledger. After each round, give the share that is done, and its seconds."""
    runner, turns = Runner(job, mesh), running.turns_of(job, lanes, mesh, limit)
    budget = max(float(job.limits.max_passes), 1e-9)
    for count, turn in enumerate(turns):
        for latest in runner.rounds(tiles.values_at(lanes, turn)):
            ledger.enter(turn, latest)
            going = latest.result.status == RUNNING
            share = np.where(going, latest.result.passes / budget, 1).min()
            yield (count + share) / len(turns), latest.seconds


def _lane_at(job: Job[Problem], lanes: Values, place: Place) -> Job[Problem]:
    numbers = np.unravel_index(place[0], tuple(map(len, lanes.values())))
    return lane(job, {name: lanes[name][at] for name, at in zip(lanes, numbers, strict=True)})
