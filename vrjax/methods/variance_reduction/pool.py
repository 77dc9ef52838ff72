"""A snapshot point for each row, stored as a few points and each row's place among them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import DTypeLike

from vrjax._tree import branch, like, per_row
from vrjax._types import Params
from vrjax.backend.kernels import rows_per_chunk
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import Minibatch

NO_SLOT = -1
"""The slot of a row that has no snapshot yet, and whose remembered gradient α_i is zero."""


class Pool(NamedTuple):
    """The snapshots θ_i of k-SVRG.

    Attributes:
        points: Params, with a leading axis of slots.
        slots: For each row, the slot that holds its snapshot.
        counts: For each slot, how many rows use it.
        mean_gradient: ᾱ, the mean over all rows of α_i = ∇f_i(θ_i).
    """

    points: Params
    slots: Array
    counts: Array
    mean_gradient: Params

    def slopes(self, batch: Minibatch) -> Params:
        """The α_i of a batch's rows, in the form that `combine` takes."""
        rows, slots = batch.rows, batch.read(self.slots).astype(jnp.int32)

        def of_one(place: Array, slot: Array) -> Params:
            point = jax.tree.map(lambda leaf: leaf.at[slot].get(mode="clip"), self.points)
            return jax.tree.map(lambda leaf: leaf[0], rows.take(place[None]).slopes(point))

        slopes = jax.vmap(of_one)(jnp.arange(len(slots), dtype=jnp.int32), slots)
        return jax.tree.map(lambda s: jnp.where(per_row(slots != NO_SLOT, s), s, 0), slopes)

    def assign(
        self,
        problem: SumProblem,
        indices: Array,
        point: Params,
        old_sum: Params | None,
        may_fill: bool,
    ) -> tuple["Pool", Array]:
        """Make `point` the snapshot of some rows. Also return how many rows were evicted.

        The point goes to the slot that fewest other rows use. If none is free, the rows of that
        slot are evicted: they too take the new point. So ᾱ stays exact, and the estimate unbiased.

        Args:
            problem: The source of the gradients.
            indices: Distinct rows, with n for an entry to be skipped.
            point: Their new snapshot.
            old_sum: Their share of ᾱ if it is known already, or None.
            may_fill: False if a slot is sure to be free.
        """
        n, size = problem.num_examples, len(self.counts)
        left = self.slots.at[indices].get(mode="fill", fill_value=NO_SLOT).astype(jnp.int32)
        counts = self.counts.at[jnp.where(left == NO_SLOT, size, left)].add(-1, mode="drop")
        slot = jnp.argmin(counts)
        evicted = counts[slot]

        change = self._change(problem, indices, len(indices), point, less_old=old_sum is None)
        if old_sum is not None:
            change = optax.tree.sub(change, old_sum)

        def evict() -> Params:
            staying = (self.slots == slot).at[indices].set(False, mode="drop")
            (others,) = jnp.nonzero(staying, size=n // size + 1, fill_value=n)
            others = others.astype(jnp.int32)
            return optax.tree.add(change, self._change(problem, others, evicted, point, True))

        total = branch(evicted > 0, evict, lambda: change) if may_fill else change
        pool = Pool(
            jax.tree.map(lambda points, new: points.at[slot].set(new), self.points, point),
            self.slots.at[indices].set(slot.astype(self.slots.dtype), mode="drop"),
            counts.at[slot].add(jnp.sum(indices < n, dtype=jnp.int32)),
            optax.tree.add(self.mean_gradient, total),
        )
        return pool, evicted

    def _change(
        self, problem: SumProblem, indices: Array, count: Array | int, point: Params, less_old: bool
    ) -> Params:
        """The share of ᾱ that the first `count` of these rows have at `point`, or its rise."""
        n = problem.num_examples
        # Each row of a chunk may hold a copy of the params.
        width = optax.tree.size(point)
        most = rows_per_chunk(width, int(np.clip(2**18 // width, 4, 2048)))
        chunks = -(-len(indices) // most)
        chunk = -(-len(indices) // chunks)
        padding = chunks * chunk - len(indices)
        indices = jnp.pad(indices, (0, padding), constant_values=n).reshape(chunks, chunk)

        def add_chunk(number: Array, total: Params) -> Params:
            own = jnp.minimum(indices[number], n - 1)
            rows = problem.take(own, (indices[number] < n).astype(problem.dtype))
            if less_old:
                batch = Minibatch(own, rows)
                part = batch.gradient_less(point, self.slopes(batch))
            else:
                part = rows.gradient(point)
            return like(optax.tree.add_scale(total, chunk / n, part), total)

        zeros = optax.tree.zeros_like(point)
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(-(-count // chunk)), add_chunk, zeros)


def smallest_integer(largest: int) -> DTypeLike:
    """The narrowest signed dtype that holds this number."""
    return next(kind for kind in (np.int8, np.int16, np.int32) if largest <= np.iinfo(kind).max)


def new_pool(problem: SumProblem, params: Params, size: int, warm: bool) -> Pool:
    """A pool in which every row's snapshot is `params` if it is warm, and none has one if not."""
    n = problem.num_examples
    return Pool(
        jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), params),
        jnp.full(n, 0 if warm else NO_SLOT, smallest_integer(size)),
        jnp.zeros(size, jnp.int32).at[0].set(n if warm else 0),
        problem.evaluate(params).gradient if warm else optax.tree.zeros_like(params),
    )
