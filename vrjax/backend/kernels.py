"""Have a CPU run a small step as one kernel, inside a program that we do not compile ourselves.

XLA makes one kernel of a whole loop, whose turns then cost a quarter as much, unless some branch of
it calls a library. It hands large products and sums to one.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import stored
from vrjax._types import Tree
from vrjax.backend.devices import by_platform

TINY = 1 << 10
"""A step that reads no more entries than this is quicker than the starting of its kernels."""

_WITHOUT_LIBRARY = 4000
"""Up to this many entries, XLA compiles a product itself."""


def rows_per_chunk(width: int, most: int) -> int:
    """How many rows to take at once between steps, if memory allows `most`."""
    return min(_WITHOUT_LIBRARY // width, most) if 16 * width <= TINY else most


def inline_transposed_dot(matrix: Array, u: Array) -> Array:
    """`matrix.T @ u`, spelt so that no library takes it. It can take three times as long."""
    return jax.lax.dot_general(matrix, u, (((0,), (0,)), ((), ())), precision="highest")


def as_one_kernel(step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`step(carry)`, as a loop of one turn where that pays.

    Outside such a kernel, XLA prices the fetch of a few rows by the array that they come from, and
    wakes other threads for it.
    """
    if not merges_loops():
        return step(carry)
    traced, (leaves, structure) = jax.make_jaxpr(step)(carry), jax.tree.flatten(carry)

    def plain(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    @jax.custom_jvp  # a loop of unknown length has no reverse derivative
    def looped(constants: list[Array], leaves: list[Array]) -> list[Array]:
        turn = functools.partial(plain, constants)
        return by_platform(cpu=lambda: _once(turn, leaves), other=lambda: turn(leaves))

    looped.defjvp(functools.partial(jax.jvp, plain))
    run = looped if traced.in_avals == traced.out_avals else plain
    return jax.tree.unflatten(structure, run(traced.consts, leaves))


def _once(step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    turns = stored(jnp.int32(1))
    return jax.lax.fori_loop(jnp.int32(0), turns, lambda _, x: step(x), carry)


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
