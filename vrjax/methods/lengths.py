"""The random numbers of steps that some methods take in a stage."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from vrjax._types import NDArray, Scalar
from vrjax.sampling import draws

LONGEST = 2**30
"""No stage is longer, so that its steps can be counted in 32 bits."""


def failures(seed: draws.Seed, probability: Scalar, dtype: DTypeLike) -> Array:
    """How many trials fail before the first success, if each succeeds with this probability."""
    per_trial = jnp.log1p(-jnp.minimum(jnp.asarray(probability, dtype), 1))
    count = jnp.floor(jnp.log(draws.uniform(seed, dtype=dtype)) / per_trial)
    return jnp.minimum(count, LONGEST).astype(jnp.int32)


def truncated_geometric(seed: draws.Seed, longest: int, decay: NDArray) -> Array:
    """A length t from 1 to m = `longest`, with probability in proportion to `(1 - decay)^(m - t)`.

    The distribution function is inverted through `log1p` and `expm1`, so that neither a tiny
    decay nor a long stage loses digits.
    """
    per_step = jnp.log1p(-jnp.minimum(decay, 1))
    level = draws.uniform(seed, dtype=decay.dtype)
    short = jnp.floor(jnp.log1p(level * jnp.expm1(longest * per_step)) / per_step)
    flat = -per_step * longest < jnp.finfo(decay.dtype).eps
    short = jnp.where(flat, draws.integers(seed, longest), short.astype(jnp.int32))
    return longest - jnp.clip(short, 0, longest - 1)
