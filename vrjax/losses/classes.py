"""The losses that give each class a probability."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array

from vrjax.backend import elementary
from vrjax.losses.loss import Loss, divergence, fenchel_young


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + elementary.log1p(elementary.exp(-jnp.abs(x)))


_softplus.defjvps(lambda change, _, x: change * elementary.sigmoid(x))


@functools.cache
def logistic() -> Loss:
    """`log(1 + exp(-y z))`, for two classes; for proportions p, `log(1 + exp(z)) - p z`."""

    def value(y: Array, z: Array) -> Array:
        return _softplus(-y * z)

    def conjugate(y: Array, u: Array) -> Array:
        p = jnp.clip(-y * u, 0, 1)
        own = p * elementary.log(jnp.where(p > 0, p, 1))
        return own + (1 - p) * elementary.log1p(jnp.where(p < 1, -p, 0))

    def curvature(y: Array, z: Array) -> Array:
        tail = elementary.exp(-jnp.abs(z))
        return tail / (1 + tail) ** 2

    return Loss(
        "logistic",
        value=value,
        slope=lambda y, z: -y * elementary.sigmoid(-y * z),
        curvature=curvature,
        mismatch=fenchel_young(value, conjugate),
        smoothness=0.25,
        labels="binary",
        recipe=(logistic,),
    )


@functools.cache
def logistic_of_proportions() -> Loss:
    """The logistic loss whose label is the share of the positive class.

    -1 counts as 0, so that traced labels that turn out to be two classes are held as usual.
    """

    def share(y: Array) -> Array:
        return jnp.where(y < 0, 0, y)

    def slope(y: Array, z: Array) -> Array:
        return (1 - share(y)) * elementary.sigmoid(z) - share(y) * elementary.sigmoid(-z)

    def mismatch(y: Array, z: Array, u: Array) -> Array:
        y, surplus = share(y), u - slope(y, z)
        positive = divergence(y + u, elementary.sigmoid(z), -_softplus(-z), surplus)
        return positive + divergence(1 - y - u, elementary.sigmoid(-z), -_softplus(z), -surplus)

    return dataclasses.replace(
        logistic(),
        value=lambda y, z: share(y) * _softplus(-z) + (1 - share(y)) * _softplus(z),
        slope=slope,
        mismatch=mismatch,
        labels="proportions",
        has_constant=True,
        recipe=(logistic_of_proportions,),
    )


@functools.cache
def multinomial() -> Loss:
    """`logsumexp(z) - z[y]`, with a margin for each class. For probabilities, `p·z` is `z[y]`."""

    def is_label(y: Array, z: Array) -> Array:
        return y[..., None] == jnp.arange(z.shape[-1])

    def value(y: Array, z: Array) -> Array:
        # Relative to the label's margin and with its term apart, a small loss keeps its digits.
        z = z - jnp.sum(jnp.where(is_label(y, z), z, 0), axis=-1, keepdims=True)
        top = jax.lax.stop_gradient(jnp.max(z, axis=-1))
        others = jnp.sum(jnp.where(is_label(y, z), 0, elementary.exp(z - top[..., None])), axis=-1)
        # A traced label that is out of range comes as -1. As NaN it keeps the run from converging.
        return jnp.where(y < 0, jnp.nan, top + elementary.log1p(others + elementary.expm1(-top)))

    def slope(y: Array, z: Array) -> Array:
        others = jnp.where(is_label(y, z), 0, elementary.softmax(z))
        return jnp.where(is_label(y, z), -jnp.sum(others, axis=-1, keepdims=True), others)

    return Loss(
        "multinomial",
        value=value,
        slope=slope,
        curvature=lambda y, z: elementary.softmax(z) * (1 - elementary.softmax(z)),
        mismatch=lambda y, z, u: _from_softmax(u + is_label(y, z), z, u - slope(y, z)),
        smoothness=0.5,
        labels="classes",
        coupling=lambda y, z: elementary.softmax(z),
        recipe=(multinomial,),
    )


@functools.cache
def multinomial_of_probabilities() -> Loss:
    """The multinomial loss whose label is a probability for each class."""

    def value(y: Array, z: Array) -> Array:
        likeliest = jnp.argmax(z, axis=-1)
        below = jnp.take_along_axis(z, likeliest[..., None], axis=-1) - z
        return multinomial().value(likeliest, z) + jnp.sum(y * below, axis=-1)

    def slope(y: Array, z: Array) -> Array:
        # The likeliest class balances the rest, which keeps small slopes and a sum of zero.
        first = jnp.argmax(z, axis=-1)[..., None] == jnp.arange(z.shape[-1])
        others = jnp.where(first, 0, elementary.softmax(z) - y)
        return jnp.where(first, -jnp.sum(others, axis=-1, keepdims=True), others)

    return dataclasses.replace(
        multinomial(),
        value=value,
        slope=slope,
        mismatch=lambda y, z, u: _from_softmax(u + y, z, u - slope(y, z)),
        labels="probabilities",
        has_constant=True,
        recipe=(multinomial_of_probabilities,),
    )


def _from_softmax(p: Array, z: Array, difference: Array) -> Array:
    """The divergence of p from `softmax(z)`, given their difference."""
    return jnp.sum(
        divergence(p, elementary.softmax(z), elementary.log_softmax(z), difference), axis=-1
    )
