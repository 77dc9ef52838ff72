"""Random numbers cheap enough to draw inside every step.

On a CPU, splitting a JAX key costs several times a whole one-row step, and drawing a stage's rows
beforehand takes memory that grows with its length. So the user's key is turned once into a
`Seed`, and each number is a hash of that seed and of its place in the run. The hash compiles into
the step, and a draw is the same whether the run goes step by step or stage by stage.
"""

import math
import numbers
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from vrjax._checks import known
from vrjax._types import Key, NDArray


class Seed(NamedTuple):
    """64 bits that stand for a stream of random numbers."""

    high: Array
    low: Array


def key_data(key: Key) -> NDArray:
    """Read a `key` argument as two 32-bit words: a JAX key of either kind, an integer, or None."""
    if key is None or (isinstance(key, numbers.Integral) and not isinstance(key, bool)):
        return np.array(divmod(int(key or 0) % 2**64, 2**32), np.uint32)
    if hasattr(key, "dtype") and hasattr(key, "shape"):
        array = cast(Array, key)
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) and array.shape == ():
            words = jax.random.key_data(array)
            return words if words.shape == (2,) else jax.random.bits(array, (2,), jnp.uint32)
        if array.dtype == np.uint32 and array.shape == (2,):
            return array
        if jnp.issubdtype(array.dtype, jnp.integer) and array.shape == ():
            return jnp.array([0, key], jnp.uint32) if known(array) is None else key_data(int(array))
    raise TypeError(f"key must be one JAX random key, an integer or None, not {key!r}.")


def seed(key: Key) -> Seed:
    """The stream that a key stands for."""
    high, low = jnp.asarray(key_data(key))
    return fold(fold(Seed(high, low), 1), 2)


def fold(seed: Seed, number: ArrayLike) -> Seed:
    """An independent stream for each integer, as `jax.random.fold_in` gives."""
    high = _scramble(
        seed.high + _scramble(seed.low ^ _GOLDEN * jnp.asarray(number).astype("uint32"))
    )
    return Seed(high, _scramble(seed.low + high + _GOLDEN))


def bits(seed: Seed, shape: tuple[int, ...] = ()) -> Array:
    """Uniform 32-bit words."""
    places = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return _scramble(_scramble(seed.high + _GOLDEN * places) ^ seed.low)


def integers(seed: Seed, limit: ArrayLike, shape: tuple[int, ...] = ()) -> Array:
    """Uniform integers from 0 to `limit - 1`, for a limit below 2³¹."""
    limit = jnp.asarray(limit).astype(jnp.uint32)
    words = bits(seed, shape)
    # The lowest 2³² mod limit words would favour small results, so those are drawn once more.
    words = jnp.where(words < -limit % limit, _scramble(words ^ seed.high), words)
    return (words % limit).astype(jnp.int32)


def uniform(seed: Seed, shape: tuple[int, ...] = (), dtype: DTypeLike = float) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    digits = min(jnp.finfo(dtype).nmant, 32)
    return ((bits(seed, shape) >> np.uint32(32 - digits)).astype(dtype) + 0.5) / 2.0**digits


def as_key(seed: Seed) -> Array:
    """A JAX key, for the distributions that only `jax.random` has."""
    return jax.random.wrap_key_data(jnp.stack(seed), impl="threefry2x32")


_GOLDEN = np.uint32(0x9E3779B9)


def _scramble(word: Array) -> Array:
    """A bijection in which every input bit affects every output bit: MurmurHash3's finaliser."""
    word = (word ^ (word >> np.uint32(16))) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> np.uint32(13))) * np.uint32(0xC2B2AE35)
    return word ^ (word >> np.uint32(16))
