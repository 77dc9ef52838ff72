"""Take a stage's steps on a streamed problem, reading the rows of many steps at once."""

from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._types import Tree
from vrjax.problems.spread.streamed import Streamed
from vrjax.sampling.importance import Lottery
from vrjax.sampling.rows import Minibatch, RowSampler

_ROWS = 2048
"""Enough rows to hide the cost of asking the host, yet few for a short stage to waste."""


def reads_ahead(rows: object) -> bool:
    """Whether a sampler draws from a streamed problem, in batches that fit in a block."""
    return (
        isinstance(rows, RowSampler)
        and isinstance(rows.problem, Streamed)
        and rows.batch_size <= rows.problem.reader.block_rows
    )


def run_in_blocks(
    rows: RowSampler,
    table: Lottery | None,
    indices_at: Callable[[Array], Array],
    take_step: Callable[[Array, Minibatch, Tree], Tree],
    steps: Array,
    carry: Tree,
) -> Tree:
    """Take the steps that a loop over `rows.gather(table, indices_at(step))` would.

    A step's rows do not depend on the steps before it, so while one block of steps runs, the host
    reads the rows of the next.
    """
    problem = cast(Streamed, rows.problem)
    size = jax.eval_shape(indices_at, jnp.int32(0)).shape[0]
    span = max(min(_ROWS, problem.reader.block_rows, 2 * problem.num_examples) // size, 1)

    def indices_from(first: Array) -> Array:
        return jax.vmap(indices_at)(jnp.minimum(first + jnp.arange(span, dtype="int32"), steps - 1))

    def run_block(number: Array, carry: Tree) -> Tree:
        first = number * span
        indices, upcoming = indices_from(first), indices_from(first + span)
        block = problem.load(indices.ravel(), upcoming.ravel(), first + span < steps)

        def one_step(offset: Array, carry: Tree) -> Tree:
            places = offset * size + jnp.arange(size, dtype=jnp.int32)
            scale = rows.scale(table, indices[offset])
            batch = Minibatch(indices[offset], block.take(places, scale), None, scale)
            return take_step(first + offset, batch, carry)

        return jax.lax.fori_loop(jnp.int32(0), jnp.minimum(span, steps - first), one_step, carry)

    return jax.lax.fori_loop(jnp.int32(0), -(-steps // span), run_block, carry)
