"""Draw indices in proportion to fixed scores."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from vrjax._tree import ratio, stored
from vrjax.sampling import draws


class Lottery(NamedTuple):
    """Index i holds the tickets from `ends[i - 1]` up to `ends[i]`.

    Whole tickets make the probabilities known exactly, where a cumulative sum in float32 would
    leave late indices with none, and bias an importance-weighted mean.
    """

    ends: Array
    tickets: Array

    @property
    def total(self) -> Array:
        """Read once, since each kernel that took all of `ends` would count as a long one."""
        return stored(self.ends[-1])

    def draw(self, seed: draws.Seed, shape: tuple[int, ...] = ()) -> Array:
        """Independent indices."""
        winners = draws.integers(seed, self.total, shape)
        return jnp.searchsorted(self.ends, winners, side="right").astype(jnp.int32)

    def scale(self, indices: Array, dtype: DTypeLike) -> Array:
        """`1 / (n q_i)`, which makes a mean over drawn indices unbiased."""
        mean = self.total.astype(dtype) / len(self.ends)
        return ratio(mean, self.tickets[indices].astype(dtype))


def lottery(scores: Array) -> Lottery:
    """Share out 2²⁹ tickets, rounding up. If every score is zero, the shares are equal."""
    shares = ratio(scores, jnp.sum(scores), 1 / len(scores))
    tickets = jnp.ceil(shares * 2.0**29).astype(jnp.int32)
    return Lottery(jnp.cumsum(tickets, dtype=jnp.int32), tickets)
