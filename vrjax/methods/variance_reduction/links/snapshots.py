"""A snapshot whose mean gradient is summed while training goes on, for SVRG and SCSG."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import ratio
from vrjax._types import Params
from vrjax.methods.variance_reduction.links.batch import Batch, scalar_dtype, zeros
from vrjax.methods.variance_reduction.links.loop import Estimate


class Upcoming(NamedTuple):
    """The next snapshot, with the weighted sum of the batches' gradients there so far."""

    point: Params
    total: Params
    total_weight: Array


class Snapshots(NamedTuple):
    """The snapshot in use, and the next one unless the caller sets it.

    Attributes:
        ready: Whether there is a snapshot yet. Until then, gradients pass unchanged.
    """

    snapshot: Params
    mean_gradient: Params
    ready: Array
    upcoming: Upcoming | None

    @property
    def gradients_per_step(self) -> int:
        return 1 if self.upcoming is None else 2

    def estimate(self, batch: Batch) -> Estimate:
        """SVRG's estimate on this batch."""
        corrected = batch.corrected(self.snapshot, self.mean_gradient)
        return Estimate(optax.tree.where(self.ready, corrected, batch.gradient), self.mean_gradient)

    def gather(self, batch: Batch, first: Array, last: Array) -> "Snapshots":
        """Add a batch to the sum. The first fixes the next snapshot; the last puts it in use."""
        assert self.upcoming is not None
        begun = Upcoming(batch.params, zeros(batch.params), jnp.zeros_like(batch.weight))
        point, total, weight = optax.tree.where(first, begun, self.upcoming)
        total = optax.tree.add_scale(total, batch.weight, batch.gradient_at(point))
        weight += batch.weight
        done = last & (weight > 0)
        snapshot, mean = optax.tree.where(
            done,
            (point, optax.tree.scale(ratio(1, weight), total)),
            (self.snapshot, self.mean_gradient),
        )
        return Snapshots(snapshot, mean, self.ready | done, Upcoming(point, total, weight))


def no_snapshots(params: Params, *, running: bool) -> Snapshots:
    """The memory before the first step."""
    upcoming = Upcoming(params, zeros(params), jnp.zeros((), scalar_dtype(params)))
    return Snapshots(params, zeros(params), jnp.array(False), upcoming if running else None)
