"""Cut a sweep's grid into equal tiles, which devices share out and run one after another.

A tile is a small grid itself, so its lanes still share their sampled rows.
"""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding

from vrjax._types import NDArray, Tree
from vrjax.backend.devices import device_memory
from vrjax.data.dense import Dense
from vrjax.engine import loop
from vrjax.engine.job import Job
from vrjax.problems.base import Problem
from vrjax.problems.spread.sharded import SPLIT, WHOLE
from vrjax.problems.spread.streamed import Streamed


def tile_shape(grid: tuple[int, ...], limit: int, devices: int) -> tuple[int, ...]:
    """The largest even tile of at most `limit` lanes that leaves no device idle, if one does."""
    counts, tile = [1] * len(grid), list(grid)
    while max(tile) > 1 and (math.prod(tile) > limit or math.prod(counts) < devices):
        axis = tile.index(max(tile))
        counts[axis] += 1
        tile[axis] = -(-grid[axis] // counts[axis])
    return tuple(tile)


def run_in_tiles(
    run: Callable[..., Tree],
    job: Job[Problem],
    axes: tuple[NDArray, ...],
    limit: int,
    mesh: Mesh | None,
) -> Tree:
    """Give what `run(job, *axes)` would. Tiles at an edge are filled by repeating its last lane."""
    grid, devices = tuple(len(axis) for axis in axes), mesh.size if mesh else 1
    tile = tile_shape(grid, limit, devices)
    if tile == grid and mesh is None:
        return run(job, *axes)
    counts = tuple(-(-whole // side) for whole, side in zip(grid, tile, strict=True))
    corners = list(itertools.product(*map(range, counts)))
    corners += corners[-1:] * (-len(corners) % devices)
    values = tuple(
        axis[np.minimum(place[:, None] * side + np.arange(side), len(axis) - 1)]
        for axis, side, place in zip(axes, tile, np.transpose(corners), strict=True)
    )

    def run_tiles(job: Job[Problem], values: tuple[NDArray, ...]) -> Tree:
        return jax.lax.map(lambda one: run(job, *one), values)

    def assemble(leaf: jax.Array) -> jax.Array:
        lanes = np.indices(grid)
        blocks, places = np.divmod(lanes, np.reshape(tile, (-1,) + (1,) * len(grid)))
        leaf = leaf[np.ravel_multi_index(tuple(blocks), counts), *places]
        if mesh is None:
            return leaf
        return jax.lax.with_sharding_constraint(leaf, NamedSharding(mesh, WHOLE))

    if mesh is not None:
        run_tiles = jax.shard_map(
            run_tiles, mesh=mesh, in_specs=(WHOLE, SPLIT), out_specs=SPLIT, check_vma=False
        )
    return jax.tree.map(assemble, run_tiles(job, values))


def lanes_that_fit(job: Job[Problem], mesh: Mesh | None) -> int:
    """How many lanes fill a quarter of a device's memory."""
    run = jax.eval_shape(lambda: loop.start(job.stages(), job.params))
    evaluation = jax.eval_shape(job.problem.evaluate, run.params)
    kept = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves((run, evaluation)))
    # A loop holds its old and new state and some temporaries. A sparse product, or the gradient
    # of a user's loss, may also hold a number for each entry of the data.
    dense = isinstance(getattr(job.problem, "X", None), Dense)
    scratch = 0 if dense or isinstance(job.problem, Streamed) else job.problem.size
    lane = 4 * kept + scratch * jnp.dtype(job.problem.dtype).itemsize
    return max(device_memory(job.problem, mesh) // 4 // lane, 1)
