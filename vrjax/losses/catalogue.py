"""Losses of a label `y` and a margin `z`, each applied to all the rows at once."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._checks import check_choice, check_real, refuse_traced, refuse_unless
from vrjax.backend import elementary
from vrjax.backend.frozen import Frozen
from vrjax.losses.classes import logistic, multinomial
from vrjax.losses.loss import Loss, RowFunction, divergence, fenchel_young, shared

LossLike = str | Loss | RowFunction | Callable[[], Loss]
"""A loss, its name, its factory, or a function of `(y, z)`."""


def _constant(name: str, value: float) -> float:
    """Read a loss's own parameter. Equal values then give the same loss, and share a program."""
    check_real(name, value, positive=True)
    refuse_traced(value, f"{name} is part of the compiled loss, so it cannot be traced.")
    return float(value)


@functools.cache
def squared() -> Loss:
    """`(z - y)² / 2`."""
    return Loss(
        "squared",
        value=lambda y, z: (z - y) ** 2 / 2,
        slope=lambda y, z: z - y,
        curvature=lambda y, z: jnp.ones_like(z),
        mismatch=lambda y, z, u: (z - y - u) ** 2 / 2,
        smoothness=1.0,
        recipe=(squared,),
        quadratic=True,
    )


@shared
def summed(loss: Loss) -> Loss:
    """A loss of real labels, added up over a row of targets with a margin each."""
    value, mismatch = loss.value, loss.mismatch
    return dataclasses.replace(
        loss,
        value=lambda y, z: jnp.sum(value(y, z), axis=-1),
        mismatch=mismatch and (lambda y, z, u: jnp.sum(mismatch(y, z, u), axis=-1)),
        labels="targets",
    )


@functools.cache
def squared_hinge() -> Loss:
    """`max(0, 1 - y z)²`, for two classes."""

    def value(y: Array, z: Array) -> Array:
        return jnp.maximum(1 - y * z, 0) ** 2

    return Loss(
        "squared_hinge",
        value=value,
        slope=lambda y, z: -2 * y * jnp.maximum(1 - y * z, 0),
        curvature=lambda y, z: jnp.where(y * z < 1, 2, jnp.zeros_like(z)),
        mismatch=fenchel_young(value, lambda y, u: y * u + u**2 / 4),
        smoothness=2.0,
        labels="binary",
        recipe=(squared_hinge,),
    )


def smooth_hinge(*, width: float = 1.0) -> Loss:
    """The hinge with its corner rounded: quadratic for `1 - width < y z < 1`, linear below."""
    return _smooth_hinge(_constant("width", width))


@functools.cache
def _smooth_hinge(width: float) -> Loss:
    def pull(y: Array, z: Array) -> Array:
        return jnp.clip((1 - y * z) / width, 0, 1)

    def value(y: Array, z: Array) -> Array:
        return pull(y, z) * (1 - y * z - width * pull(y, z) / 2)

    return Loss(
        "smooth_hinge",
        value=value,
        slope=lambda y, z: -y * pull(y, z),
        curvature=lambda y, z: ((y * z < 1) & (y * z >= 1 - width)).astype(z.dtype) / width,
        mismatch=fenchel_young(value, lambda y, u: y * u + width * u**2 / 2),
        smoothness=1 / width,
        labels="binary",
        recipe=(_smooth_hinge, width),
    )


@functools.cache
def hinge() -> Loss:
    """`max(0, 1 - y z)`, for two classes. It has a corner, so it needs a dual method."""

    def value(y: Array, z: Array) -> Array:
        return jnp.maximum(1 - y * z, 0)

    return Loss(
        "hinge",
        value=value,
        slope=lambda y, z: jnp.where(y * z < 1, -y, jnp.zeros_like(z)),
        curvature=lambda y, z: jnp.zeros_like(z),
        mismatch=fenchel_young(value, lambda y, u: y * u),
        smoothness=None,
        labels="binary",
        differentiable=False,
        recipe=(hinge,),
    )


def huber(*, delta: float = 1.0) -> Loss:
    """`(z - y)² / 2` up to `|z - y| = delta`, and linear beyond."""
    return _huber(_constant("delta", delta))


@functools.cache
def _huber(delta: float) -> Loss:
    def slope(y: Array, z: Array) -> Array:
        return jnp.clip(z - y, -delta, delta)

    def mismatch(y: Array, z: Array, u: Array) -> Array:
        return (slope(y, z) - u) * (z - y - (slope(y, z) + u) / 2)

    return Loss(
        "huber",
        value=lambda y, z: slope(y, z) * (z - y - slope(y, z) / 2),
        slope=slope,
        curvature=lambda y, z: (jnp.abs(z - y) <= delta).astype(z.dtype),
        mismatch=mismatch,
        smoothness=1.0,
        recipe=(_huber, delta),
    )


def _capped(z: Array) -> Array:
    return jnp.minimum(z, 0.4 * math.log(jnp.finfo(z.dtype).max))


def _exponential(z: Array) -> Array:
    """`exp(z)`, which goes on along its tangent past the cap."""
    return elementary.exp(_capped(z)) * (1 + (z - _capped(z)))


def _exponential_mismatch(rate: Array, z: Array, difference: Array) -> Array:
    """Its mismatch with a slope `rate`, which exceeds its own by `difference`."""
    top = _capped(z)
    return divergence(rate, elementary.exp(top), top, difference) - difference * (z - top)


@functools.cache
def poisson() -> Loss:
    """`exp(z) - y z`, for counts.

    Past `z = 35` in float32 and `z = 283` in float64 the exponential goes on along its tangent,
    so that a wild iterate still has a finite value and a slope that points back.
    """

    def slope(y: Array, z: Array) -> Array:
        return elementary.exp(_capped(z)) - y

    return Loss(
        "poisson",
        value=lambda y, z: _exponential(z) - y * z,
        slope=slope,
        curvature=lambda y, z: elementary.exp(_capped(z)),
        mismatch=lambda y, z, u: _exponential_mismatch(u + y, z, u - slope(y, z)),
        smoothness=None,
        labels="counts",
        nonnegative=False,
        has_constant=True,
        recipe=(poisson,),
    )


@functools.cache
def gamma() -> Loss:
    """`z + y exp(-z)`, for positive sizes whose mean is `exp(z)`. It is capped as `poisson` is."""

    def log_ratio(y: Array, z: Array) -> Array:
        return elementary.log(y) - z

    def curvature(y: Array, z: Array) -> Array:
        return elementary.exp(_capped(log_ratio(y, z)))

    def mismatch(y: Array, z: Array, u: Array) -> Array:
        return _exponential_mismatch(1 - u, log_ratio(y, z), 1 - curvature(y, z) - u)

    return Loss(
        "gamma",
        value=lambda y, z: z + _exponential(log_ratio(y, z)),
        slope=lambda y, z: 1 - curvature(y, z),
        curvature=curvature,
        mismatch=mismatch,
        smoothness=None,
        labels="sizes",
        nonnegative=False,
        has_constant=True,
        recipe=(gamma,),
    )


def custom(
    function: RowFunction,
    *,
    smoothness: float | None = None,
    conjugate: RowFunction | None = None,
) -> Loss:
    """Your own loss, differentiated by JAX. Labels reach it as the numbers that you gave.

    Args:
        function: `(y, z) -> scalar`, for one label and one margin.
        smoothness: A bound on its second derivative in `z`. Estimated if left out.
        conjugate: `(y, u) -> sup_z u z - function(y, z)`. Giving it declares the loss convex and
            bounded below, and gives the problem a duality gap.
    """
    if not callable(function) or not (conjugate is None or callable(conjugate)):
        raise TypeError("function must be a function of (y, z), and conjugate one of (y, u).")
    bound = None if smoothness is None else _constant("smoothness", smoothness)
    frozen = _frozen(function)
    if getattr(frozen.returns, "shape", None) != ():
        raise ValueError("loss must return one number for one label and one margin: loss(y, z).")
    return _custom(frozen, bound, conjugate and _frozen(conjugate))


def check_conjugate(loss: Loss, y: np.ndarray, weights: np.ndarray) -> None:
    """Refuse a conjugate of the user's that is too low at a few labels. It would prove anything."""
    if loss.recipe and loss.recipe[0] is _custom and loss.mismatch is not None:
        refuse_unless(
            np.all,
            "The conjugate does not go with the loss: at the loss's own slope u, it is below "
            "u z - loss(y, z). It may lack a term in y alone.",
            _obeys_fenchel_young(loss, np.resize(y[weights > 0], 8).astype(weights.dtype)),
        )


@functools.partial(jax.jit, static_argnums=0)
def _obeys_fenchel_young(loss: Loss, y: np.ndarray) -> Array:
    assert loss.mismatch is not None
    labels, z = jnp.broadcast_arrays(y[:, None], jnp.array([-0.5, 0, 0.5], y.dtype))
    u = loss.slope(labels, z)
    size = jnp.abs(loss.value(labels, z)) + jnp.abs(u * z) + u**2
    return ~(loss.mismatch(labels, z, u) < -0.01 * jnp.max(size))


def _frozen(function: RowFunction) -> Frozen:
    """Trace it in each dtype that a problem may have."""
    narrow, wide = (jax.ShapeDtypeStruct((), jnp.result_type(t)) for t in (jnp.float32, float))
    if narrow != wide:
        with contextlib.suppress(TypeError, ValueError):  # it may be written for float64 alone
            function = Frozen(function, narrow, narrow)
    return Frozen(function, wide, wide)


@shared
def _custom(function: RowFunction, smoothness: float | None, conjugate: RowFunction | None) -> Loss:
    value, slope = jnp.vectorize(function), jax.grad(function, argnums=1)

    @jnp.vectorize
    def bounded_conjugate(y: Array, u: Array) -> Array:
        # `p log p` is NaN at the edge of its domain. As inf it rules out that dual point alone.
        assert conjugate is not None
        return jnp.nan_to_num(conjugate(y, u), nan=jnp.inf, posinf=jnp.inf)

    name = getattr(function, "__name__", "custom")
    return Loss(
        f"custom {name}" if name in NAMED else name,  # methods know the built-in ones by name
        value=value,
        slope=jnp.vectorize(slope),
        curvature=jnp.vectorize(jax.grad(slope, argnums=1)),
        mismatch=fenchel_young(value, bounded_conjugate) if conjugate else None,
        smoothness=smoothness,
        nonnegative=False,
        has_constant=True,
    )


NAMED: dict[str, Callable[[], Loss]] = {
    "squared": squared,
    "logistic": logistic,
    "multinomial": multinomial,
    "squared_hinge": squared_hinge,
    "smooth_hinge": smooth_hinge,
    "hinge": hinge,
    "huber": huber,
    "poisson": poisson,
    "gamma": gamma,
}


def as_loss(loss: LossLike) -> Loss:
    """Read the `loss` argument: a name, a `Loss`, or a function of `(y, z)`."""
    if isinstance(loss, Loss):
        return loss
    if callable(loss):
        factory = next((named for named in NAMED.values() if named == loss), None)
        return factory() if factory else custom(cast(RowFunction, loss))
    check_choice("loss", loss, NAMED)
    return NAMED[loss]()
