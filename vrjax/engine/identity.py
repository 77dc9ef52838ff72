"""Recognise the problem and the method that a checkpoint belongs to.

Arrays and plain options are compared exactly, by a hash. A function, such as a user's loss or an
optax transformation, has nothing to hash that would last from one process to the next, so it is
known by the numbers that it gives at fixed points.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

from vrjax._types import DType, NDArray, Numbers, Params, Scalar
from vrjax.data.packing import to_scipy
from vrjax.data.sparse import Sparse
from vrjax.engine.job import Job, JobProgram
from vrjax.engine.processes import spans_processes, stack_over_processes
from vrjax.methods.record import Method
from vrjax.problems.base import Problem
from vrjax.problems.spread.sharded import Sharded
from vrjax.problems.spread.streamed import Streamed

_DERIVED = ("column_squares", "squares")
"""Fields that follow from the data, and whose last digits may differ between machines."""


Identity: TypeAlias = dict[str, object]
"""All that the iterates depend on, in JSON's types."""


def identify(job: Job[Problem]) -> Identity:
    """Describe a job. Its limits are left out."""
    digest = _digest(_problem_arrays(job.problem))
    if spans_processes(job.problem):
        digest = _digest([stack_over_processes(np.frombuffer(digest.encode(), np.uint8))])
    options = jax.tree.leaves_with_path(job.plan.options(job.inputs))
    opaque = not isinstance(job.plan.method, Method) or any(callable(v) for _, v in options)
    return {
        "problem": digest,
        "devices": _devices(job.problem),
        "penalty": _digest(jax.tree.leaves(getattr(job.problem, "penalty", None))),
        "objective": _numbers(_objective_probe(job.problem)),
        "method": job.plan.name,
        "options": {jax.tree_util.keystr(path): _describe(value) for path, value in options},
        "steps": _numbers(_step_probe.plain(job, 0.01)) if opaque else [],
        "far_steps": _numbers(_step_probe.plain(job, 1.0)) if opaque else [],
        "start": _digest(jax.tree.leaves(job.params)),
        "key": np.asarray(job.key).tolist(),
        "check_every": float(job.limits.check_every),
    }


def difference(saved: Identity, now: Identity, dtype: DType) -> str | None:
    """Say in a few words how an earlier run differs from this one; None if it does not."""

    def close(name: str) -> bool:
        a, b = (np.array(side.get(name, now[name]), float) for side in (saved, now))
        return a.shape == b.shape and np.allclose(a, b, 256 * np.finfo(dtype).eps, 0, True)

    # Rows that are cut otherwise have another hash, and are known by their objective alone.
    hashed = "penalty" if has_moved(saved, now) else "problem"
    if not (saved.get(hashed, now[hashed]) == now[hashed] and close("objective")):
        return "another problem (its data, loss, penalty or dtype differ)"
    if saved["method"] != now["method"]:
        return f"another method, {saved['method']}"
    if saved["options"] != now["options"]:
        return f"the method with other options, {saved['options']}"
    if not (close("steps") and close("far_steps")):
        return "another method, or one with other options"
    names = {
        "start": "other starting params",
        "key": "another key",
        "check_every": "another check_every",
    }
    for name, words in names.items():
        if saved[name] != now[name]:
            return f"a run with {words}"
    return None


def has_moved(saved: Identity, now: Identity) -> bool:
    """Whether an earlier run had its rows on other devices."""
    return saved.get("devices", now["devices"]) != now["devices"]


def _devices(problem: Problem) -> list[int]:
    """The stretches of the rows, the devices, and the processes; nothing if it is not sharded."""
    if not isinstance(problem, Sharded):
        return []
    processes = {device.process_index for device in problem.mesh.devices.flat}
    return [problem.shares, problem.mesh.size, len(processes)]


def _problem_arrays(problem: Problem) -> Iterator[NDArray]:
    """The numbers that define a problem; of a sharded one, those that this process holds."""
    whole = not isinstance(problem, Sharded)
    for path, leaf in jax.tree.leaves_with_path(problem, lambda n: whole and isinstance(n, Sparse)):
        if isinstance(leaf, Sparse):  # whatever its layout
            matrix = to_scipy(leaf)
            matrix.sort_indices()
            yield from (matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64))
            yield matrix.data
        elif getattr(path[-1], "name", None) not in _DERIVED:
            split = isinstance(leaf, jax.Array) and not leaf.is_fully_replicated
            yield from (shard.data for shard in leaf.addressable_shards) if split else [leaf]
    if isinstance(problem, Streamed):
        hashes = [hashlib.sha256() for _ in jax.tree.leaves(problem.reader.row)]
        for _, block in problem.reader.blocks():  # whatever the blocks' size
            for running, leaf in zip(hashes, jax.tree.leaves(block), strict=True):
                running.update(_bytes(leaf))
        yield from (np.frombuffer(running.digest(), np.uint8) for running in hashes)


def _bytes(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def _digest(arrays: Iterable[NDArray]) -> str:
    running = hashlib.sha256()
    for array in map(np.asarray, arrays):
        running.update(f"{array.dtype.name}{array.shape}".encode())
        running.update(_bytes(array))
    return running.hexdigest()


def _describe(option: Numbers | Callable[..., object]) -> str | float:
    if callable(option):
        return "function"
    if isinstance(option, str | int):
        return option
    array = np.asarray(option)
    if array.dtype == object:
        return type(option).__name__
    return float(array) if array.ndim == 0 else _digest([array])


def _numbers(values: Numbers) -> list[str]:
    """As text, since JSON has no inf."""
    return [repr(value) for value in np.asarray(values, float).ravel().tolist()]


def _probe_point(problem: Problem, size: Scalar) -> Params:
    flat, unravel = ravel_pytree(problem.initial_params())
    wave = jnp.sin(jnp.arange(1, flat.size + 1, dtype=flat.dtype))
    return problem.restore(unravel(flat + size * wave))


@jax.jit
def _objective_probe(problem: Problem) -> jax.Array:
    """Near the start and far from it, where a robust loss shows its threshold."""
    sizes = jnp.array([0.01, 10], problem.dtype)
    return jax.lax.map(lambda size: problem.objective(_probe_point(problem, size)), sizes)


@JobProgram
def _step_probe(job: Job[Problem], size: Scalar) -> jax.Array:
    """The lengths of the method's first few steps. Weight decay shows only away from zero."""
    optimiser, params = job.stages().transformation(), _probe_point(job.problem, size)

    def step(state: optax.OptState, _: None) -> tuple[optax.OptState, jax.Array]:
        updates, state = optimiser.update(None, state, params)
        return state, jnp.sum(jnp.abs(ravel_pytree(updates)[0]))

    return jax.lax.scan(step, optimiser.init(params), length=3)[1]
