"""Bring the rows of the coming steps into a CPU's cache.

A step on a few random rows of large data spends half its time waiting for memory. The rows do not
depend on earlier steps, so those of many steps can be awaited together.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import any_lane, has_lanes, stored
from vrjax.backend.devices import by_platform

_CACHE, _LINE = 1 << 23, 64
"""The bytes that a core can expect to keep in its caches, and those that it fetches at once."""

_REAL = jnp.integer, jnp.floating

_MOST_ROWS, _MOST_LINES = 64, 1024
"""How much is awaited together."""


def prefetched(step: Array, indices_at: Callable[[Array], Array], tree: object, n: int) -> Array:
    """Return `step`, but now and then read the coming rows first.

    Args:
        step: The number of the step that is about to be taken.
        indices_at: `a step's number ->` its rows.
        tree: What the step reads. Each array of length n is taken to have an entry for each row.
        n: The number of rows.
    """
    leaves = jax.tree.leaves(tree)
    arrays = [leaf for leaf in leaves if np.shape(leaf)[:1] == (n,) and _is_numeric(leaf)]
    if sum(array.size * array.dtype.itemsize for array in arrays) < _CACHE:
        return step
    places = [_one_in_each_line(array.size // n, array.dtype.itemsize) for array in arrays]
    rows = min(_MOST_ROWS, _MOST_LINES // sum(map(len, places)))
    span = rows // jax.eval_shape(indices_at, step).size
    if span < 4:
        return step

    def touch() -> Array:
        steps = step + jnp.arange(span, dtype=jnp.int32)
        indices, total = stored(jax.vmap(indices_at)(steps).reshape(-1, 1)), jnp.float32(0)
        for array, within in zip(arrays, places, strict=True):
            found = jnp.reshape(array, (n, -1)).at[indices, within].get(mode="clip")
            total += jnp.sum(found.astype(jnp.float32), axis=1)
        # No step is negative. The compiler cannot know that, and so has to keep the reads.
        return any_lane((jnp.sum(total) == 1) & (step < 0))

    def on_cpu() -> Array:
        alone = ~has_lanes(jax.lax.stop_gradient(leaves))  # lanes share each wait already
        due = alone & any_lane(step % span == 0)
        return step + jax.lax.cond(due, touch, lambda: jnp.array(False))

    return by_platform(cpu=on_cpu, other=lambda: step)


def _is_numeric(array: Array) -> bool:
    """Random keys, for one, are not."""
    return array.size > 0 and any(jnp.issubdtype(array.dtype, kind) for kind in _REAL)


def _one_in_each_line(width: int, itemsize: int) -> np.ndarray:
    """Places in a row, at least one in each line of memory that it may lie in."""
    return np.unique([*range(0, width, _LINE // itemsize), width - 1]).astype(np.int32)
