"""Cut a sweep's grid into equal tiles, which devices share out and run one after another.

A tile is a small grid itself, so its lanes still share their sampled rows.
"""

import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vrjax._types import NDArray, Tree
from vrjax.backend.devices import device_memory
from vrjax.data.dense import Dense
from vrjax.engine.job import Job, start
from vrjax.problems.base import Problem
from vrjax.problems.spread.streamed import Streamed


def tile_shape(grid: tuple[int, ...], limit: int, devices: int) -> tuple[int, ...]:
    """The largest even tile of at most `limit` lanes that leaves no device idle, if one does."""
    counts, tile = [1] * len(grid), list(grid)
    while max(tile, default=1) > 1 and (math.prod(tile) > limit or math.prod(counts) < devices):
        axis = tile.index(max(tile))
        counts[axis] += 1
        tile[axis] = -(-grid[axis] // counts[axis])
    return tuple(tile)


def cut(grid: tuple[int, ...], tile: tuple[int, ...], devices: int) -> np.ndarray:
    """Number each tile's lanes. The axes are (turn, device, *tile).

    Tiles at an edge are filled by repeating its last lane, and the last turn by its last tile.
    """
    lanes = np.arange(math.prod(grid)).reshape(grid)
    sides = [
        np.minimum(np.arange(-(-whole // side) * side), whole - 1).reshape(-1, side)
        for whole, side in zip(grid, tile, strict=True)
    ]
    tiles = [lanes[np.ix_(*places)] for places in itertools.product(*sides)]
    return np.reshape(tiles + tiles[-1:] * (-len(tiles) % devices), (-1, devices, *tile))


def values_at(axes: dict[str, NDArray], lanes: np.ndarray) -> dict[str, NDArray]:
    """Each axis's values in some tiles from `cut`, with length 1 along the tiles' other axes."""
    grid, values = tuple(map(len, axes.values())), {}
    for number, (name, axis) in enumerate(axes.items()):
        line = (slice(None if other == number else 1) for other in range(len(grid)))
        values[name] = axis[np.unravel_index(lanes[..., *line], grid)[number]]
    return values


def shares(mesh: Mesh | None) -> int:
    """How many tiles run at once. They lie along the mesh's first axis."""
    return 1 if mesh is None else mesh.devices.shape[0]


def on_each_device(
    function: Callable[..., Tree], mesh: Mesh | None, common: object, own: object
) -> Tree:
    """Call `function(common, own)` for each tile of a turn. `own` and the result stack the tiles.

    Only the mesh's first axis is used, and any other is left to the function.
    """

    def one(common: object, own: object) -> Tree:
        result = function(common, jax.tree.map(lambda leaf: leaf[0], own))
        return jax.tree.map(lambda leaf: leaf[None], result)

    if mesh is None:
        return one(common, own)
    axis = mesh.axis_names[0]
    whole, split = PartitionSpec(), PartitionSpec(axis)
    return jax.shard_map(
        one, mesh=mesh, in_specs=(whole, split), out_specs=split, axis_names={axis}, check_vma=False
    )(common, own)


def gathered(tree: Tree, mesh: Mesh | None) -> Tree:
    """The same arrays, whole on every device."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def lanes_that_fit(job: Job[Problem], mesh: Mesh | None) -> int:
    """How many lanes fill a quarter of a device's memory."""
    shapes = start.plain.eval_shape(job), _evaluate.eval_shape(job.problem)
    kept = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
    # A loop holds its old and new state and some temporaries. A sparse product, or the gradient
    # of a user's loss, may also hold a number for each entry of the data.
    dense = isinstance(getattr(job.problem, "X", None), Dense)
    scratch = 0 if dense or isinstance(job.problem, Streamed) else job.problem.size
    lane = 4 * kept + scratch * jnp.dtype(job.problem.dtype).itemsize
    return max(device_memory(job.problem, mesh) // 4 // lane, 1)


_evaluate = jax.jit(lambda problem: problem.evaluate(problem.initial_params()))
"""Only its shapes are wanted, which `jit` remembers."""
