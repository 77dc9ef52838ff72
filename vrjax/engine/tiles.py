"""Cut a sweep's grid into equal tiles, which devices share out and run one after another.

Lanes are cheap because they share what is the same in all of them, above all the sampled rows.
So a tile is a small grid itself, and each of its arrays has an axis for each of the tile's, of
length 1 where the lanes share it.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vrjax._types import NDArray, Tree
from vrjax.backend.compiling import Program
from vrjax.backend.devices import device_memory
from vrjax.data.dense import Dense
from vrjax.engine.job import Job, start
from vrjax.problems.base import Problem
from vrjax.problems.spread.sharded import AXIS
from vrjax.problems.spread.streamed import Streamed

_SCRATCH_OVER_DATA, _SMALL_SCRATCH = 4, 1 << 29
"""The lanes may take that many times the problem's bytes, or this many bytes if that is more."""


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
    """How many tiles run at once.

    A mesh of one axis gives each device a tile. Any other is a sharded problem's, and gives one to
    each copy of its rows.
    """
    return 1 if mesh is None else math.prod(mesh.shape[name] for name in _lane_axes(mesh))


def _lane_axes(mesh: Mesh) -> tuple[str, ...]:
    names = tuple(mesh.axis_names)
    return names if len(names) == 1 else tuple(name for name in names if name != AXIS)


def across(
    function: Callable[..., Tree], rank: int, *trees: object, over: tuple[str, ...] | None = None
) -> Tree:
    """`vmap` over `rank` leading axes. In arguments and result, length 1 means shared.

    `over` names the axes of a mesh along which the first of them is split.
    """
    if rank == 0:
        return function(*trees)
    leaves, structure = jax.tree.flatten(trees)
    mapped = [0 if len(leaf) > 1 else None for leaf in leaves]
    leaves = [leaf[0] if axis is None else leaf for leaf, axis in zip(leaves, mapped, strict=True)]
    found = []

    def inner(*leaves: NDArray) -> tuple[list[jax.Array | None], list[jax.Array | None]]:
        result = across(function, rank - 1, *jax.tree.unflatten(structure, leaves))
        outputs, shape = jax.tree.flatten(result)
        found.append(shape)
        varies = (
            _varies(outputs, leaves[mapped.index(0)]) if 0 in mapped else [False] * len(outputs)
        )
        pairs = list(zip(outputs, varies, strict=True))
        return [a if v else None for a, v in pairs], [None if v else a for a, v in pairs]

    run = jax.vmap(inner, mapped, (0, None), spmd_axis_name=over) if 0 in mapped else inner
    own, shared = run(*leaves)
    outputs = [a if b is None else b[None] for a, b in zip(own, shared, strict=True)]
    return jax.tree.unflatten(found[0], outputs)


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


def on_each_device(
    function: Callable[..., Tree], mesh: Mesh | None, common: object, own: object
) -> Tree:
    """Call `function(common, own)` for each tile of a turn. `own` and the result stack them."""

    def one(common: object, own: object) -> Tree:
        return across(functools.partial(function, common), 1, own)

    if mesh is None:
        return one(common, own)
    if len(mesh.axis_names) > 1:  # the problem has a `shard_map` of its own, for its rows
        with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
            return across(functools.partial(function, common), 1, own, over=_lane_axes(mesh))
    whole, split = PartitionSpec(), PartitionSpec(*mesh.axis_names)
    return jax.shard_map(one, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)(
        common, own
    )


def gathered(tree: Tree, mesh: Mesh | None) -> Tree:
    """The same arrays, whole on every device."""
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def lanes_that_fit(job: Job[Problem], mesh: Mesh | None) -> int:
    """How many lanes fit in a quarter of a device's memory, and in a few times the data's."""
    problem = job.problem
    kept = _bytes((start.of(job).eval_shape(job.with_start()), _evaluate.eval_shape(problem)))
    # A sparse product, or the gradient of a user's loss, may hold a number for each entry.
    dense = isinstance(getattr(problem, "X", None), Dense)
    entries = 0 if dense or isinstance(problem, Streamed) else problem.size
    scratch = entries * jnp.dtype(problem.dtype).itemsize
    # A loop holds its old and new state and some temporaries: at most, and as a rule.
    at_most, as_a_rule = 4 * kept + scratch, 3 * kept // 2 + scratch
    modest = max(_SCRATCH_OVER_DATA * _bytes(problem), _SMALL_SCRATCH)
    return max(min(device_memory(problem, mesh) // 4 // at_most, modest // as_a_rule), 1)


def _bytes(tree: object) -> int:
    return sum(np.size(leaf) * jnp.result_type(leaf).itemsize for leaf in jax.tree.leaves(tree))


_evaluate = Program(lambda problem: problem.evaluate(problem.initial_params()))
"""Only its shapes are wanted, which `jit` remembers."""
