"""The part of a penalty beyond l1 and l2: a constraint or a group norm, on one array."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from optax import projections

from vrjax._checks import as_array
from vrjax._tree import per_row, ratio
from vrjax._types import NDArray, Numbers, Params, Scalar, Tree


@jax.custom_jvp
def soft_threshold(x: Array, threshold: Scalar) -> Array:
    """The prox of `threshold * |x|`."""
    above, below = x - threshold, x + threshold
    # These pass on a NaN as `maximum` and `minimum` do, but are one instruction each on a CPU.
    return jnp.where(above < 0, 0, above) + jnp.where(below > 0, 0, below)


@soft_threshold.defjvp
def _soft_threshold_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """With no threshold it is the identity even at zero, where `clip` would split a tie."""
    (x, threshold), (x_dot, threshold_dot) = primals, tangents
    moved = jnp.where(jnp.abs(x) < threshold, 0, x_dot - jnp.sign(x) * threshold_dot)
    return soft_threshold(x, threshold), moved


def slack(w: Array) -> float:
    """How far, relative to its size, rounding may carry a point out of a constraint."""
    return float(jnp.finfo(w.dtype).eps) ** 0.7


def indicator(inside: Array, w: Array) -> Array:
    """The value of a constraint, in the dtype of `w`."""
    return jnp.where(inside, 0, jnp.inf).astype(w.dtype)


class Term:
    """A convex function Q whose prox, after a soft threshold, is the prox of `l1 |w| + Q`."""

    separable: ClassVar[bool] = False
    """Whether Q is a sum over coordinates."""
    exact_prox: ClassVar[bool] = False
    """Whether the prox stays accurate for arguments far larger than its result."""
    follows_l1: ClassVar[bool] = True
    """False for a term to which no l1 strength can be added."""
    bounds_l1_norm: ClassVar[bool] = False
    """Whether Q is a constraint whose faces are flat, with the signs of `w` as their normal."""

    @property
    def entrywise(self) -> bool:
        """Whether Q treats every entry alike and alone, so that leaves need not be joined."""
        return False

    def value(self, w: Array) -> Array:
        """Q(w): for a constraint, 0 inside and inf outside."""
        raise NotImplementedError

    def prox(self, w: Array, step: Scalar) -> Array:
        """The minimiser of `step Q(x) + |x - w|² / 2`."""
        raise NotImplementedError

    def conjugate(self, v: Array, l1: Array) -> Array:
        """The conjugate of `l1 |w| + Q` at a point `v` of its domain."""
        raise NotImplementedError

    def dual_scale(self, v: Array, l1: Array) -> Array:
        """A factor in [0, 1] that brings `v` into that domain, and is 1 if it is there."""
        return jnp.ones((), v.dtype)

    def is_coercive(self, l1: Array) -> Array:
        """Whether `l1 |w| + Q` grows in every direction."""
        return jnp.array(True)

    def restore(self, w: Array) -> Array:
        """Move a point into Q's domain; one that is inside stays exactly as it is."""
        return jnp.where(jnp.isfinite(self.value(w)), w, self.prox(w, 0.0))

    def check(self, shape: tuple[int, ...]) -> None:
        """Refuse coefficients of a shape that does not fit."""

    def tie(self, values: Array) -> Array:
        """Average over each set of coordinates whose prox needs one common step."""
        return values if self.separable else jnp.full_like(values, jnp.mean(values))


class TreeTerm(Term):
    """A term that takes the params as the pytree that they are. It gives no duality gap."""

    def value(self, w: Params) -> Array:
        raise NotImplementedError

    def prox(self, w: Tree, step: Params) -> Tree:
        """The step is one number, or a pytree like `w` that `tie` would leave as it is."""
        raise NotImplementedError

    def restore(self, w: Tree) -> Tree:
        return w

    def tie(self, values: Tree) -> Tree:
        return values

    def conjugate(self, v: Array, l1: Array) -> Array:
        return jnp.array(jnp.inf, v.dtype)

    def fitted(self, params: Params) -> "TreeTerm":
        """The term as a problem holds it: checked against its params, its functions traced."""
        raise NotImplementedError


def as_floats(value: Numbers) -> Scalar:
    """A penalty's own numbers. One that is known stays a Python float, to take any dtype."""
    array = as_array(value)
    if isinstance(array, Array):
        return array * 1.0
    return array.astype(float) if array.ndim else float(array)


def check_per_feature(name: str, array: Numbers, shape: tuple[int, ...]) -> None:
    """Require one entry in all, one for each feature, or one for each coefficient."""
    if np.shape(array) != shape[: np.ndim(array)]:
        raise ValueError(
            f"{name} has shape {np.shape(array)}, but the coefficients have shape {shape}: "
            "give one entry for each feature."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Box(Term):
    """`lower <= w <= upper`, where a bound may be infinite."""

    lower: Scalar
    upper: Scalar
    separable = True
    exact_prox = True

    @property
    def entrywise(self) -> bool:
        return np.ndim(self.lower) == np.ndim(self.upper) == 0

    def bounds(self, w: Array) -> tuple[Array, Array]:
        """Both bounds, shaped and typed to go with `w`."""
        return per_row(self.lower, w).astype(w.dtype), per_row(self.upper, w).astype(w.dtype)

    def value(self, w: Array) -> Array:
        room = slack(w) * jnp.max(jnp.abs(w))
        return indicator(jnp.all(jnp.abs(w - self.restore(w)) <= room), w)

    def prox(self, w: Array, step: Scalar) -> Array:
        return projections.projection_box(w, *self.bounds(w))

    def restore(self, w: Array) -> Array:
        return self.prox(w, 0.0)

    def conjugate(self, v: Array, l1: Array) -> Array:
        # A concave, piecewise linear function peaks at a bound or at its corner.
        corner = self.restore(jnp.zeros_like(v))
        lower, upper = (jnp.where(jnp.isfinite(b), b, corner) for b in self.bounds(v))
        low, middle, high = (v * w - l1 * jnp.abs(w) for w in (lower, corner, upper))
        return jnp.sum(jnp.maximum(middle, jnp.maximum(low, high)))

    def dual_scale(self, v: Array, l1: Array) -> Array:
        lower, upper = self.bounds(v)
        escapes = jnp.where(v > 0, jnp.isinf(upper), jnp.isinf(lower)) & (jnp.abs(v) > l1)
        return jnp.min(jnp.where(escapes, ratio(l1, jnp.abs(v)), 1))

    def is_coercive(self, l1: Array) -> Array:
        lower, upper = self.bounds(l1)
        return jnp.all((l1 > 0) | (jnp.isfinite(lower) & jnp.isfinite(upper)))

    def check(self, shape: tuple[int, ...]) -> None:
        check_per_feature("lower", self.lower, shape)
        check_per_feature("upper", self.upper, shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Simplex(Term):
    """`w >= 0` and `sum(w) = radius`."""

    radius: Scalar
    bounds_l1_norm = True

    def value(self, w: Array) -> Array:
        room = slack(w) * self.radius
        return indicator((jnp.min(w) >= -room) & (jnp.abs(jnp.sum(w) - self.radius) <= room), w)

    def prox(self, w: Array, step: Scalar) -> Array:
        # The projection ignores a common shift, and is accurate only without one.
        return projections.projection_simplex(w - jnp.max(w), self.radius).astype(w.dtype)

    def conjugate(self, v: Array, l1: Array) -> Array:
        return jnp.max(v - l1) * self.radius


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class L1Ball(Term):
    """`|w|_1 <= radius`."""

    radius: Scalar
    bounds_l1_norm = True

    def value(self, w: Array) -> Array:
        return indicator(jnp.sum(jnp.abs(w)) <= self.radius * (1 + slack(w)), w)

    def prox(self, w: Array, step: Scalar) -> Array:
        on_sphere = jnp.sign(w) * Simplex(self.radius).prox(jnp.abs(w), step)
        return jnp.where(jnp.sum(jnp.abs(w)) <= self.radius, w, on_sphere)

    def conjugate(self, v: Array, l1: Array) -> Array:
        return jnp.max(jnp.abs(soft_threshold(v, l1))) * self.radius


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class L2Ball(Term):
    """`|w|_2 <= radius`."""

    radius: Scalar

    def value(self, w: Array) -> Array:
        return indicator(jnp.linalg.norm(w) <= self.radius * (1 + slack(w)), w)

    def prox(self, w: Array, step: Scalar) -> Array:
        return projections.projection_l2_ball(w, jnp.asarray(self.radius, w.dtype))

    def conjugate(self, v: Array, l1: Array) -> Array:
        return self.radius * jnp.linalg.norm(soft_threshold(v, l1))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Groups(Term):
    """`sum_g strengths[g] |w_g|_2`, where feature j belongs to group `labels[j]`."""

    strengths: NDArray
    labels: NDArray
    exact_prox = True

    def norms(self, w: Array) -> Array:
        """The Euclidean norm of each group."""
        squares = jnp.sum(jnp.reshape(w, (len(w), -1)) ** 2, axis=1)
        totals = jax.ops.segment_sum(squares, self.labels, len(self.strengths))
        return jnp.where(totals == 0, 0, jnp.sqrt(jnp.where(totals == 0, 1, totals)))

    def value(self, w: Array) -> Array:
        return jnp.sum(self.strengths * self.norms(w)).astype(w.dtype)

    def prox(self, w: Array, step: Scalar) -> Array:
        norms = self.norms(w)
        if jnp.ndim(step):
            rows = jnp.reshape(step, (len(w), -1))[:, 0]
            step = jax.ops.segment_max(rows, self.labels, len(self.strengths))
        kept = ratio(jnp.maximum(norms - step * self.strengths, 0), norms)
        return w * per_row(kept[self.labels], w).astype(w.dtype)

    def conjugate(self, v: Array, l1: Array) -> Array:
        return jnp.zeros((), v.dtype)

    def dual_scale(self, v: Array, l1: Array) -> Array:
        # Either norm can answer for a group: its own for what l1 leaves over, or l1 for it all.
        norms = self.norms(soft_threshold(v, l1))
        by_group = jnp.where(norms > self.strengths, ratio(self.strengths, norms), 1)
        by_l1 = jnp.reshape(jnp.minimum(ratio(l1, jnp.abs(v), 1), 1), (len(v), -1)).min(axis=1)
        return jnp.min(jnp.maximum(by_group[self.labels], by_l1)).astype(v.dtype)

    def is_coercive(self, l1: Array) -> Array:
        return jnp.all((l1 > 0) | per_row(jnp.asarray(self.strengths)[self.labels] > 0, l1))

    def check(self, shape: tuple[int, ...]) -> None:
        check_per_feature("groups", self.labels, shape)

    def tie(self, values: Array) -> Array:
        rows = jnp.mean(jnp.reshape(values, (len(values), -1)), axis=1)
        totals, sizes = (
            jax.ops.segment_sum(terms, self.labels, len(self.strengths))
            for terms in (rows, jnp.ones_like(rows))
        )
        return jnp.broadcast_to(per_row((totals / sizes)[self.labels], values), values.shape)
