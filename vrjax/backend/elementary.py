"""Logarithms and exponentials that are good to a few units of rounding on every device.

A gap's allowance for rounding assumes that much. A TPU's own float32 logarithm can be 4,000 units
off, and its compiler has no exponential within 3, so accelerators get short series instead. So does
a CPU for float64 logarithms, where XLA would call the C library for each one.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax.backend.devices import by_platform

_LOG_2_HIGH = 0.693359375
"""The first nine bits of log 2, so that its product with a float32's exponent is exact."""


def _choose(
    x: Array, series: Callable[[], Array], own: Callable[[], Array], *, slow: bool
) -> Array:
    """The series or the device's own function. `slow` says that a CPU's is, in float64."""
    if x.dtype == np.float32:
        return by_platform(cpu=own, other=series)
    return by_platform(cpu=series, other=own) if slow and x.dtype == np.float64 else own()


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """`log(x)`, for finite `x > 0`."""
    return _choose(x, lambda: _log(x, x - 1), lambda: jnp.log(x), slow=True)


@jax.custom_jvp
@jax.jit
def log1p(x: Array) -> Array:
    """`log(1 + x)`, for finite `x > -1`."""
    return _choose(x, lambda: _log(1 + x, x), lambda: jnp.log1p(x), slow=True)


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    """`exp(x)`."""
    return _choose(x, lambda: _exp(x, 0), lambda: jnp.exp(x), slow=False)


@jax.custom_jvp
@jax.jit
def expm1(x: Array) -> Array:
    """`exp(x) - 1`."""
    return _choose(x, lambda: _exp(x, 1), lambda: jnp.expm1(x), slow=False)


@jax.custom_jvp
def sigmoid(x: Array) -> Array:
    """`1 / (1 + exp(-x))`."""
    return 1 / (1 + exp(-x))


log.defjvps(lambda change, _, x: change / x)
log1p.defjvps(lambda change, _, x: change / (1 + x))
exp.defjvps(lambda change, value, x: change * value)
expm1.defjvps(lambda change, value, x: change * (value + 1))
sigmoid.defjvps(lambda change, value, x: change * value * (1 - value))


def softmax(x: Array) -> Array:
    """Along the last axis."""
    terms = exp(_below_top(x))
    return terms / jnp.sum(terms, axis=-1, keepdims=True)


def log_softmax(x: Array) -> Array:
    """Along the last axis."""
    x = _below_top(x)
    return x - log(jnp.sum(exp(x), axis=-1, keepdims=True))


def _below_top(x: Array) -> Array:
    return x - jax.lax.stop_gradient(jnp.max(x, axis=-1, keepdims=True))


def _log(x: Array, less_one: Array) -> Array:
    """Write x as `2^e m` with m near 1. Then `log m = 2 atanh(s)`, for `s = (m - 1) / (m + 1)`."""
    integer, digits = np.dtype(f"int{8 * x.dtype.itemsize}"), jnp.finfo(x.dtype).nmant
    bits = jax.lax.bitcast_convert_type(x, integer)
    exponent = (bits - np.array(math.sqrt(0.5), x.dtype).view(integer)) >> digits
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << digits), x.dtype)
    excess = jnp.where(exponent == 0, less_one, mantissa - 1) + 0 * less_one  # a NaN must stay
    s = excess / (2 + excess)
    series = _polynomial([2 / odd for odd in range(1, 20 if digits > 23 else 10, 2)], s * s)
    return exponent.astype(np.int32).astype(x.dtype) * math.log(2) + s * series


def _exp(x: Array, less: int) -> Array:
    """`exp(x) - less` in float32, from `x = e log 2 + r` and Taylor's series in r."""
    x = jnp.clip(x, -104, 89)
    exponent = jnp.round(x / math.log(2))
    r = (x - exponent * _LOG_2_HIGH) - exponent * (math.log(2) - _LOG_2_HIGH)
    rest = r * _polynomial([1 / math.factorial(k) for k in range(1, 8)], r)
    whole = exponent.astype(np.int32)  # 2^e may be out of range where the result is not
    a, b = (
        jax.lax.bitcast_convert_type((half + 127) << 23, np.float32)
        for half in (whole >> 1, whole - (whole >> 1))
    )
    return (a * rest + (a - less / b)) * b


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
