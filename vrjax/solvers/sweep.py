"""Run a grid of options as one vmapped program."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from vrjax._checks import array_module, as_array, check_count, check_real
from vrjax._types import DType, Key, NDArray, Numbers, Params, Scalar
from vrjax.backend.releases import on_host
from vrjax.engine import tiles
from vrjax.engine.implicit import differentiable
from vrjax.engine.job import MAX_PASSES, Job, job_program, make_job, run_whole
from vrjax.engine.plan import MethodLike
from vrjax.engine.result import Result, warn_unless_converged
from vrjax.engine.rounds import trim
from vrjax.problems.base import Problem, SumProblem
from vrjax.problems.shard import flat_mesh, replicate
from vrjax.problems.spread.sharded import Sharded
from vrjax.sampling.draws import key_data
from vrjax.solvers.null_model import with_penalty

_STRENGTHS = ("l1", "l2")


def sweep(
    problem: Problem,
    method: MethodLike = "auto",
    *,
    params: Params | None = None,
    tol: Scalar = 1e-6,
    max_passes: Scalar = MAX_PASSES,
    key: Key = None,
    check_every: Scalar | None = None,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    **options: Any,
) -> Result:
    """Run `solve` for every combination of the options that are given as vectors.

    The result has one leading axis for each, in the order given. Lanes with the same seed draw the
    same rows, which makes them cheap and their comparison fair. A diverging lane harms no other.

    Args:
        problem: As for `solve`, like `method`, `params`, `tol`, `max_passes` and `check_every`.
        key: Seeds every lane, or with `seeds`, is folded with each seed.
        mesh: Spread the lanes over all its devices, each of which gets a copy of the problem.
        chunk_size: The most lanes that a device runs at once. The default is as many as fit in a
            quarter of its memory.
        **options: The method's. Any real-valued one may be a vector. Three more are understood:
            `seeds` (a count, a vector of integers or a vector of keys), and `l1` and `l2`, which
            replace the problem's strengths.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.sweep(problem, "svrg", learning_rate=[0.1, 0.2, 0.4], seeds=2).gap.shape
        (3, 2)
    """
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    mesh = None if mesh is None else flat_mesh(mesh)
    if mesh is not None and isinstance(problem, Sharded):
        raise ValueError(
            "mesh spreads the lanes, but this problem's rows are spread already. Leave out mesh, "
            "or pass the problem as it was before shard."
        )
    if "seeds" in options and options["seeds"] is None:
        del options["seeds"]
    axes = {
        name: _keys(value, key) if name == "seeds" else _values(name, value, problem.dtype)
        for name, value in options.items()
        if name == "seeds" or _is_vector(value)
    }
    if not axes:
        raise ValueError(
            "sweep needs an option with several values, such as learning_rate=[0.1, 1], or seeds=."
        )
    for name in options.keys() & _STRENGTHS:
        check_real(name, axes.get(name, options[name]), scalar=False)
        problem = _with_strength(problem, name, axes[name].min() if name in axes else options[name])
    swept = [name for name in axes if name not in ("seeds", *_STRENGTHS)]
    given = {name: value for name, value in options.items() if name not in ("seeds", *_STRENGTHS)}
    # Both ends of each range are checked, and the last job made stands for all the lanes.
    for end in ("max", "min"):
        lane = given | {name: getattr(axes[name], end)() for name in swept}
        job = make_job(problem, method, lane, params, tol, max_passes, key, check_every)

    if not on_host(job, axes):
        return _run_grid(job, tuple(axes.values()), tuple(axes), mesh, chunk_size)
    result = _launch(job, axes, mesh, chunk_size)
    warn_unless_converged(result, tol)
    passes = np.asarray(result.trace.passes)
    return trim(result, 1 + int(np.max(np.sum(passes < passes[..., -1:], axis=-1))))


def _launch(
    job: Job[Problem], axes: dict[str, NDArray], mesh: Mesh | None, chunk_size: int | None
) -> Result:
    grid = job, tuple(axes.values())
    if mesh is None:
        return _run_grid(*grid, tuple(axes), mesh, chunk_size)
    with jax.set_mesh(mesh):  # in place of any that the caller has set
        job, values = replicate(mesh, grid)
        result = _run_grid(job, values, tuple(axes), mesh, chunk_size)
    # Arrays on our mesh could not be used under the caller's.
    return (
        result if jax.sharding.get_abstract_mesh().empty else jax.device_put(jax.device_get(result))
    )


@functools.partial(job_program, lanes=True, static_argnames=("names", "mesh", "chunk_size"))
def _run_grid(
    job: Job[Problem],
    axes: tuple[NDArray, ...],
    names: tuple[str, ...],
    mesh: Mesh | None,
    chunk_size: int | None,
) -> Result:
    def run(job: Job[Problem], *values: NDArray) -> Result:
        return differentiable(run_whole, _lane(job, dict(zip(names, values, strict=True))))

    # One vmap for each axis, so that what does not depend on an axis is computed once along it.
    for axis in reversed(range(len(names))):
        run = jax.vmap(run, (None, *(0 if other == axis else None for other in range(len(names)))))
    limit = chunk_size or tiles.lanes_that_fit(job, mesh)
    return tiles.run_in_tiles(run, job, axes, limit, mesh)


def _lane(job: Job[Problem], values: dict[str, NDArray]) -> Job[Problem]:
    problem, key = job.problem, values.pop("seeds", job.key)
    for name in values.keys() & _STRENGTHS:
        problem = _with_strength(problem, name, values.pop(name))
    leaves = jax.tree.leaves(job.plan.options(job.inputs) | values)
    inputs = [leaf if a is None else None for a, leaf in zip(job.plan.fixed, leaves, strict=True)]
    return dataclasses.replace(job, problem=problem, key=key, inputs=inputs)


def _with_strength(problem: Problem, name: str, value: Numbers) -> Problem:
    if not isinstance(problem, SumProblem):
        raise ValueError(f"{name} can be swept only for a glm or finite_sum problem.")
    return with_penalty(problem, **{name: jnp.asarray(value, problem.dtype)})


def _is_vector(value: object) -> bool:
    return type(value) in (list, tuple, range) or getattr(value, "ndim", None) == 1


def _values(name: str, value: Numbers, dtype: DType) -> NDArray:
    values = as_array(value)
    if values.ndim != 1 or values.size == 0 or values.dtype.kind not in "iuf":
        raise ValueError(f"To be swept, {name} must be a vector of real numbers, not {value!r}.")
    return values.astype(dtype)


def _keys(seeds: int | Sequence[Key] | NDArray, key: Key) -> NDArray:
    """The key of each lane, as words. With no `key`, seed s is what `solve` makes of `key=s`."""
    if isinstance(seeds, int | np.integer):
        seeds = range(check_count("seeds", seeds))
    if not hasattr(seeds, "__len__") or len(seeds) == 0:
        raise ValueError(f"seeds must be a count, or a vector of integers or keys, not {seeds!r}.")
    keys = [key_data(seed) for seed in seeds]
    words = array_module(keys).stack(keys)
    if key is None:
        return words
    base = jax.random.wrap_key_data(jnp.asarray(key_data(key)), impl="threefry2x32")
    return jax.vmap(lambda w: key_data(jax.random.fold_in(base, w[0] ^ w[1])))(words)
