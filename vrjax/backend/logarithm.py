"""Logarithms that vectorise.

On a CPU, XLA calls the C library once for each float64 logarithm, and that takes longer than the
products of a sparse pass. These are a short series instead, good to a few units of rounding.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """`log(1 + x)`, for finite `x > -1`."""
    return _log(1 + x, x) if x.dtype == np.float64 else jnp.log1p(x)


log1p.defjvps(lambda change, _, x: change / (1 + x))


@jax.custom_jvp
def log(x: Array) -> Array:
    """`log(x)`, for finite `x > 0`."""
    return _log(x, x - 1) if x.dtype == np.float64 else jnp.log(x)


log.defjvps(lambda change, _, x: change / x)


@jax.jit
def _log(x: Array, less_one: Array) -> Array:
    """Write x as `2^e m` with m near 1. Then `log m = 2 atanh(s)`, for `s = (m - 1) / (m + 1)`."""
    bits = jax.lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _ROOT_HALF) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), np.float64)
    excess = jnp.where(exponent == 0, less_one, mantissa - 1) + 0 * less_one  # a NaN must stay
    s = excess / (2 + excess)
    square, series = s * s, jnp.full_like(s, 2 / 19)
    for odd in range(17, 0, -2):
        series = series * square + 2 / odd
    return exponent.astype(np.int32).astype(x.dtype) * math.log(2) + s * series
