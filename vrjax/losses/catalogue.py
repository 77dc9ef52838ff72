"""Losses of a label `y` and a margin `z`, each applied to all the rows at once."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import xlogy

from vrjax._checks import check_choice, check_real, refuse_traced
from vrjax.backend import logarithm
from vrjax.backend.frozen import Frozen

RowFunction = Callable[[Array, Array], Array]


@dataclasses.dataclass(frozen=True)
class Loss:
    """A loss and what the methods need to know about it. Build your own with `custom`.

    Attributes:
        name: For messages.
        value: The loss of each row.
        slope: Its derivative in `z`.
        curvature: Its second derivative; for a vector margin, the Hessian's diagonal.
        mismatch: `(y, z, u) -> value(y, z) + conjugate(y, u) - u z`, which is never negative and
            is zero at `u = slope(y, z)`. None if the conjugate is unknown: there is then no gap.
        smoothness: A bound on the curvature everywhere, or None if there is none.
        labels: "real", "binary" (held as -1 and 1), "classes" (held as 0 to K - 1) or "counts".
        nonnegative: Whether the value is never below zero.
        differentiable: False if `slope` is only a subgradient.
    """

    name: str
    value: RowFunction = dataclasses.field(repr=False)
    slope: RowFunction = dataclasses.field(repr=False)
    curvature: RowFunction = dataclasses.field(repr=False)
    mismatch: Callable[[Array, Array, Array], Array] | None = dataclasses.field(repr=False)
    smoothness: float | None
    labels: str = "real"
    nonnegative: bool = True
    differentiable: bool = True


LossLike = str | Loss | RowFunction | Callable[[], Loss]
"""A loss, its name, its factory, or a function of `(y, z)`."""


def _fenchel_young(value: RowFunction, conjugate: RowFunction) -> Callable[..., Array]:
    return lambda y, z, u: value(y, z) + conjugate(y, u) - u * z


def _constant(name: str, value: float) -> float:
    """Read a loss's own parameter. Equal values then give the same loss, and share a program."""
    check_real(name, value, positive=True)
    refuse_traced(value, f"{name} is part of the compiled loss, so it cannot be traced.")
    return float(value)


def _negative_entropy(p: Array) -> Array:
    p = jnp.clip(p, 0, 1)
    return p * logarithm.log(jnp.where(p > 0, p, 1))


@jax.custom_jvp
def _softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + logarithm.log1p(jnp.exp(-jnp.abs(x)))


_softplus.defjvps(lambda change, _, x: change * jax.nn.sigmoid(x))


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
    )


@functools.cache
def logistic() -> Loss:
    """`log(1 + exp(-y z))`, for two classes."""

    def value(y: Array, z: Array) -> Array:
        return _softplus(-y * z)

    def conjugate(y: Array, u: Array) -> Array:
        p = jnp.clip(-y * u, 0, 1)
        return _negative_entropy(p) + (1 - p) * logarithm.log1p(jnp.where(p < 1, -p, 0))

    def curvature(y: Array, z: Array) -> Array:
        tail = jnp.exp(-jnp.abs(z))
        return tail / (1 + tail) ** 2

    return Loss(
        "logistic",
        value=value,
        slope=lambda y, z: -y * jax.nn.sigmoid(-y * z),
        curvature=curvature,
        mismatch=_fenchel_young(value, conjugate),
        smoothness=0.25,
        labels="binary",
    )


@functools.cache
def multinomial() -> Loss:
    """`logsumexp(z) - z[y]`, with one column of margins for each class."""

    def is_label(y: Array, z: Array) -> Array:
        return y[..., None] == jnp.arange(z.shape[-1])

    def value(y: Array, z: Array) -> Array:
        # Relative to the label's margin and with its term apart, a small loss keeps its digits.
        z = z - jnp.sum(jnp.where(is_label(y, z), z, 0), axis=-1, keepdims=True)
        top = jax.lax.stop_gradient(jnp.max(z, axis=-1))
        others = jnp.sum(jnp.where(is_label(y, z), 0, jnp.exp(z - top[..., None])), axis=-1)
        # A traced label that is out of range comes as -1. As NaN it keeps the run from converging.
        return jnp.where(y < 0, jnp.nan, top + jnp.log1p(others + jnp.expm1(-top)))

    def slope(y: Array, z: Array) -> Array:
        others = jnp.where(is_label(y, z), 0, jax.nn.softmax(z))
        return jnp.where(is_label(y, z), -jnp.sum(others, axis=-1, keepdims=True), others)

    def mismatch(y: Array, z: Array, u: Array) -> Array:
        p = u + is_label(y, z)
        return jnp.sum(_negative_entropy(p) - p * jax.nn.log_softmax(z), axis=-1)

    return Loss(
        "multinomial",
        value=value,
        slope=slope,
        curvature=lambda y, z: jax.nn.softmax(z) * (1 - jax.nn.softmax(z)),
        mismatch=mismatch,
        smoothness=0.5,
        labels="classes",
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
        mismatch=_fenchel_young(value, lambda y, u: y * u + u**2 / 4),
        smoothness=2.0,
        labels="binary",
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
        mismatch=_fenchel_young(value, lambda y, u: y * u + width * u**2 / 2),
        smoothness=1 / width,
        labels="binary",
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
        mismatch=_fenchel_young(value, lambda y, u: y * u),
        smoothness=None,
        labels="binary",
        differentiable=False,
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
    )


@functools.cache
def poisson() -> Loss:
    """`exp(z) - y z`, for counts.

    Past `z = 35` in float32 and `z = 283` in float64 the exponential goes on along its tangent,
    so that a wild iterate still has a finite value and a slope that points back.
    """

    def capped(z: Array) -> Array:
        return jnp.minimum(z, 0.4 * jnp.log(jnp.finfo(z.dtype).max))

    def value(y: Array, z: Array) -> Array:
        return jnp.exp(capped(z)) * (1 + (z - capped(z))) - y * z

    def conjugate(y: Array, u: Array) -> Array:
        rate = jnp.maximum(u + y, 0)
        return xlogy(rate, rate) - rate

    return Loss(
        "poisson",
        value=value,
        slope=lambda y, z: jnp.exp(capped(z)) - y,
        curvature=lambda y, z: jnp.exp(capped(z)),
        mismatch=_fenchel_young(value, conjugate),
        smoothness=None,
        labels="counts",
        nonnegative=False,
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
    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    frozen = Frozen(function, scalar, scalar)
    if getattr(frozen.returns, "shape", None) != ():
        raise ValueError("loss must return one number for one label and one margin: loss(y, z).")
    return _custom(frozen, bound, conjugate and Frozen(conjugate, scalar, scalar))


@functools.lru_cache(maxsize=64)
def _custom(function: RowFunction, smoothness: float | None, conjugate: RowFunction | None) -> Loss:
    value, slope = jnp.vectorize(function), jax.grad(function, argnums=1)

    @jnp.vectorize
    def bounded_conjugate(y: Array, u: Array) -> Array:
        # `p log p` is NaN at the edge of its domain. As inf it rules out that dual point alone.
        assert conjugate is not None
        return jnp.nan_to_num(conjugate(y, u), nan=jnp.inf, posinf=jnp.inf)

    return Loss(
        getattr(function, "__name__", "custom"),
        value=value,
        slope=jnp.vectorize(slope),
        curvature=jnp.vectorize(jax.grad(slope, argnums=1)),
        mismatch=_fenchel_young(value, bounded_conjugate) if conjugate else None,
        smoothness=smoothness,
        nonnegative=False,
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
