"""Have a CPU run a small step as one kernel, even in a program that we do not compile ourselves.

XLA makes one kernel of a whole loop, whose turns then cost a quarter as much, unless some branch of
it calls a library. It hands large products and sums to one. Later releases also refuse if two parts
of a turn could index large arrays at the same time.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import stored
from vrjax._types import Tree
from vrjax.backend.devices import by_platform
from vrjax.backend.releases import SPLITS_LOOPS_FOR_THREADS
from vrjax.backend.traces import has_heavy_rivals, one_at_a_time

TINY = 1 << 10
"""A step that reads no more entries than this is quicker than the starting of its kernels."""

_WITHOUT_LIBRARY = 4000
"""Up to this many entries, XLA compiles a product itself."""


def rows_per_chunk(width: int, most: int) -> int:
    """How many rows to take at once between steps, if memory allows `most`."""
    return min(_WITHOUT_LIBRARY // width, most) if 16 * width <= TINY else most


def inline_rows(width: int) -> int:
    """How many rows a product, and a sum over them, can take without a library."""
    return min(max(_WITHOUT_LIBRARY // width, 1), TINY)


def small_steps(steps: Array | int, step: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
    """`fori_loop(0, steps, step, carry)`, for steps that each read little of large arrays."""

    def in_order(number: Array, carry: Tree) -> Tree:
        number = jnp.int32(number)  # under x64, a loop of known length counts in int64
        traced, shape = jax.make_jaxpr(step, return_shape=True)(number, carry)
        given = jax.tree.leaves((number, carry))
        plain = functools.partial(jax.core.eval_jaxpr, traced.jaxpr, traced.consts, *given)
        on_cpu = functools.partial(one_at_a_time, traced.jaxpr, traced.consts, *given)
        leaves = by_platform(cpu=on_cpu, other=plain) if has_heavy_rivals(traced.jaxpr) else plain()
        return jax.tree.unflatten(jax.tree.structure(shape), leaves)

    turn = in_order if SPLITS_LOOPS_FOR_THREADS else step
    return jax.lax.fori_loop(np.int32(0), steps, turn, carry)


def as_one_kernel(step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`step(carry)`, as a loop of one turn where that pays.

    Outside such a kernel, XLA prices the fetch of a few rows by the array that they come from, and
    wakes other threads for it.
    """
    if not merges_loops():
        return step(carry)
    traced, (leaves, structure) = jax.make_jaxpr(step)(carry), jax.tree.flatten(carry)
    in_order = SPLITS_LOOPS_FOR_THREADS and has_heavy_rivals(traced.jaxpr)
    on_cpu = one_at_a_time if in_order else jax.core.eval_jaxpr

    def plain(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    @jax.custom_jvp  # a loop of unknown length has no reverse derivative
    def looped(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return by_platform(
            cpu=lambda: _once(lambda given: on_cpu(traced.jaxpr, constants, *given), leaves),
            other=lambda: plain(constants, leaves),
        )

    looped.defjvp(functools.partial(jax.jvp, plain))
    run = looped if traced.in_avals == traced.out_avals else plain
    return jax.tree.unflatten(structure, run(traced.consts, leaves))


def _once(step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    def turn(number: Array, carry: Tree) -> Tree:
        # Or XLA moves the work on counters out of the loop, and starts a kernel for each.
        return step(jax.tree.map(lambda x: x if x.ndim else stored((number, x))[1], carry))

    return jax.lax.fori_loop(jnp.int32(0), stored(jnp.int32(1)), turn, carry)


@functools.cache
def merges_loops() -> bool:
    """Whether this release of XLA does so for a loop that reads a large array. Older ones don't."""

    def fetch(table: Array, rows: Array) -> Array:
        return _once(lambda rows: table[rows].sum(axis=1, dtype=rows.dtype), rows)

    shapes = (jax.ShapeDtypeStruct(shape, jnp.int32) for shape in ((1 << 18, 16), (4,)))
    try:
        with jax.default_device("cpu"):
            return "small_call" in (jax.jit(fetch).lower(*shapes).compile().as_text() or "")
    except (RuntimeError, ValueError):  # JAX was told to leave the CPU out
        return False
