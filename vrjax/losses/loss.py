"""What a loss is, and the pieces that several share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import ratio
from vrjax.backend import elementary

RowFunction = Callable[[Array, Array], Array]
Mismatch = Callable[[Array, Array, Array], Array]
Arguments = TypeVarTuple("Arguments")
Labels = TypeVar("Labels", Array, np.ndarray)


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
        labels: "real", "counts", "sizes" (positive), "binary" (held as -1 and 1), "proportions",
            "classes" (held as 0 to K - 1), or K to a row: "targets" or "probabilities".
        nonnegative: Whether the value is never below zero.
        differentiable: False if `slope` is only a subgradient.
        coupling: For a vector margin, the p such that the Hessian is `-p pᵀ` off its diagonal.
        has_constant: Whether the least value over `z` may be other than zero.
        unshifted: If `y` also holds an offset, the loss without it. See `with_offset`.
        recipe: A function and its arguments that build this loss, for pickles.
        quadratic: Whether the curvature is 1 everywhere, so that the Hessian never changes.
    """

    name: str
    value: RowFunction = dataclasses.field(repr=False)
    slope: RowFunction = dataclasses.field(repr=False)
    curvature: RowFunction = dataclasses.field(repr=False)
    mismatch: Mismatch | None = dataclasses.field(repr=False)
    smoothness: float | None
    labels: str = "real"
    nonnegative: bool = True
    differentiable: bool = True
    coupling: RowFunction = dataclasses.field(default=lambda y, z: jnp.zeros_like(z), repr=False)
    has_constant: bool = dataclasses.field(default=False, repr=False)
    unshifted: "Loss | None" = dataclasses.field(default=None, repr=False)
    recipe: tuple[object, ...] = dataclasses.field(default=(), repr=False, compare=False)
    quadratic: bool = dataclasses.field(default=False, repr=False)

    @property
    def plain(self) -> "Loss":
        """The loss without any offset."""
        return self.unshifted or self

    def split(self, y: Labels) -> tuple[Labels, Labels | float]:
        """The labels that `plain` takes, and the offset, which is 0 if there is none."""
        if self.unshifted is None:
            return y, 0.0
        if self.labels == "classes":  # each was repeated, to stand beside its row of offsets
            return y[..., 0, 0].astype(np.int32), y[..., 1]
        return y[..., 0], y[..., 1]

    def deviance(self, y: Array, z: Array) -> Array:
        """The value less its least over `z`, which is half of a statistician's deviance."""
        if self.has_constant and self.mismatch is not None:
            return self.mismatch(y, z, jnp.zeros_like(z))
        return self.value(y, z)

    def __reduce__(self) -> tuple[object, tuple[object, ...]]:
        if self.recipe:
            return self.recipe[0], self.recipe[1:]
        return Loss, tuple(getattr(self, field.name) for field in dataclasses.fields(self))


def shared(factory: Callable[[*Arguments], Loss]) -> Callable[[*Arguments], Loss]:
    """Give equal arguments one loss, and so one program.

    It is pickled by the latest, since a function that is defined again takes the name of the first.
    """
    cached: Callable[..., Loss] = functools.lru_cache(maxsize=64)(factory)

    @functools.wraps(factory)
    def build(*arguments: *Arguments) -> Loss:
        loss = cached(*arguments)
        object.__setattr__(loss, "recipe", (build, *arguments))
        return loss

    return build


@shared
def with_offset(loss: Loss) -> Loss:
    """The loss at `z + offset`, where `y` is the labels and the offset stacked on a last axis.

    Margins then stay linear in the params, and whatever moves rows moves their offsets too.
    """

    def shifted(function: Callable[..., Array]) -> Callable[..., Array]:
        def call(y: Array, z: Array, *rest: Array) -> Array:
            labels, offset = made.split(y)
            return function(labels, z + offset, *rest)

        return call

    made = dataclasses.replace(
        loss,
        value=shifted(loss.value),
        slope=shifted(loss.slope),
        curvature=shifted(loss.curvature),
        mismatch=loss.mismatch and shifted(loss.mismatch),
        coupling=shifted(loss.coupling),
        unshifted=loss,
    )
    return made


def fenchel_young(value: RowFunction, conjugate: RowFunction) -> Mismatch:
    """The mismatch by its definition, which suits a loss whose terms do not cancel."""
    return lambda y, z, u: value(y, z) + conjugate(y, u) - u * z


def divergence(rate: Array, mean: Array, log_mean: Array, difference: Array) -> Array:
    """`rate log(rate / mean) - rate + mean`, which keeps its digits where the two are close.

    `difference` is `rate - mean`, found without that subtraction.
    """
    close = jnp.abs(difference) < mean / 2
    near = elementary.log1p(jnp.where(close, ratio(difference, mean), 0))
    far = elementary.log(jnp.where(rate > 0, rate, 1)) - log_mean
    return jnp.maximum(rate, 0) * jnp.where(close, near, far) - difference
