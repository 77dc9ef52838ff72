"""The part of a penalty that is not smooth, as Newton's steps meet it.

Arrays are shaped like the params, with a row for each feature and a last one for any intercept.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import per_row, ratio, stored

Reshaped: TypeAlias = tuple[Array, Callable[[Array], Array]]
"""The inverse of a Hessian with the penalty's own curvature: a diagonal, plus an operator."""


class Stride(NamedTuple):
    """A move that has been cut short at the corners.

    Attributes:
        room: How many times over each entry could make it, before it came to its `wall`.
        bend: How much the penalty's slope along the move rises from its start to its end.
    """

    move: Array
    room: Array
    wall: Array
    bend: Array | float = 0


class Corners(NamedTuple):
    """`l1 |x|`, and `lower <= x <= upper`."""

    l1: Array
    lower: Array
    upper: Array

    def exist(self) -> Array:
        """Whether any entry has one."""
        return jnp.any((self.l1 > 0) | (self.lower > -jnp.inf) | (self.upper < jnp.inf))

    def holds(self, x: Array) -> Array:
        """Which entries sit on a corner."""
        return ((x == 0) & (self.l1 > 0)) | (x <= self.lower) | (x >= self.upper)

    def residual(self, x: Array, gradient: Array) -> Array:
        """The subgradient of least norm, given the smooth part's gradient."""
        up = gradient + jnp.where(x >= 0, self.l1, -self.l1)
        down = gradient + jnp.where(x > 0, self.l1, -self.l1)
        rising = jnp.where(x < self.upper, jnp.minimum(up, 0), 0)
        return rising + jnp.where(x > self.lower, jnp.maximum(down, 0), 0)

    def tolls(self, x: Array, target: Array) -> Array:
        """Each entry's share in the penalty's rise from x to a target."""
        return self.l1 * (jnp.abs(target) - jnp.abs(x))

    def met(self, x: Array, target: Array) -> Array:
        """Which entries end on a corner, or cross one."""
        return self.holds(target) | (self.l1 * x * target < 0)

    def face(self, side: Array) -> tuple[Array, Array]:
        """The bounds within which the penalty is linear, on the given side of zero."""
        lower = jnp.where((self.l1 > 0) & (side > 0), jnp.maximum(self.lower, 0), self.lower)
        upper = jnp.where((self.l1 > 0) & (side < 0), jnp.minimum(self.upper, 0), self.upper)
        return lower, upper

    def stride(self, x: Array, residual: Array, move: Array) -> Stride:
        """Stop each entry at the edge of the face that it is on, or that its residual leads to."""
        lower, upper = self.face(jnp.where(x == 0, -residual, x))
        move = jnp.clip(move, lower - x, upper - x)
        wall = jnp.where(move < 0, lower, upper)
        return Stride(move, ratio(wall - x, move, jnp.inf), wall)

    def pooled(self, x: Array, values: Array) -> Array:
        """Sum values over the entries that can leave their corner only together."""
        return values

    def weakened(self, share: float, doubt: Array | None = None) -> "Corners":
        """Lower the strengths to that share; or, if it is less of a fall, by each entry's doubt."""
        least = share * self.l1
        return self._replace(l1=least if doubt is None else jnp.fmax(self.l1 - doubt, least))

    def of(self, rows: Array | slice) -> "Corners":
        """Those of some rows, where the others are held."""
        return Corners(*(array[rows] for array in self))

    def raveled(self) -> "Corners":
        """For the params as one vector."""
        return Corners(*map(jnp.ravel, self))


class Cones(NamedTuple):
    """An l1 penalty's corners, and norms of groups of rows, each smooth but for its tip at zero.

    The methods mean what those of `Corners` do.

    Attributes:
        strengths: For each row, that of its group.
        leaders: For each row, the first of its group.
    """

    corners: Corners
    strengths: Array
    leaders: Array

    @classmethod
    def labelled(cls, corners: Corners, strengths: Array, labels: Array, count: int) -> "Cones":
        """Given a label below `count` for each row."""
        first = jax.ops.segment_min(jnp.arange(len(labels), dtype=labels.dtype), labels, count)
        return cls(corners, per_row(strengths, corners.l1), stored(first[labels]))

    def _total(self, values: Array) -> Array:
        """For each row, the sum over its group."""
        rows = jnp.sum(values.reshape(len(values), -1), axis=1)
        totals = jnp.zeros_like(rows).at[self.leaders].add(rows, mode="promise_in_bounds")
        return per_row(totals.at[self.leaders].get(mode="promise_in_bounds"), values)

    def _norms(self, x: Array) -> Array:
        return jnp.sqrt(self._total(x**2))

    def _at_tip(self, x: Array) -> Array:
        return (self._norms(x) == 0) & (self.strengths > 0)

    def _heading(self, x: Array, residual: Array) -> Array:
        """The unit vector along each group's ray: the one that it is on, or is pulled towards."""
        norms = self._norms(x)
        return stored(
            jnp.where(norms > 0, ratio(x, norms), -ratio(residual, self._norms(residual)))
        )

    def holds(self, x: Array) -> Array:
        return self.corners.holds(x) | self._at_tip(x)

    def residual(self, x: Array, gradient: Array) -> Array:
        norms = self._norms(x)
        left = self.corners.residual(x, gradient + self.strengths * ratio(x, norms))
        beyond = jnp.maximum(1 - ratio(self.strengths, self._norms(left)), 0)
        return left * jnp.where(norms > 0, 1, beyond)

    def tolls(self, x: Array, target: Array) -> Array:
        rise = ratio((target - x) * (target + x), self._norms(target) + self._norms(x))
        return self.corners.tolls(x, target) + self.strengths * rise

    def met(self, x: Array, target: Array) -> Array:
        return self.corners.met(x, target) | self._at_tip(target)

    def stride(self, x: Array, residual: Array, move: Array) -> Stride:
        """A group that would pass its tip goes straight to it."""
        flat, heading = self.corners.stride(x, residual, move), self._heading(x, residual)
        norms, inward = self._norms(x), -self._total(heading * flat.move)
        lands = (self.strengths > 0) & (inward >= norms)
        move = jnp.where(lands, -x, flat.move)
        closing = (self.strengths > 0) & (inward > 0) & (norms > 0)
        room = jnp.where(closing, jnp.maximum(ratio(norms, inward), 1), jnp.inf)
        own = lands | (room < flat.room)
        turn = jnp.where(lands, 0, ratio(x + move, self._norms(x + move)) - heading)
        return Stride(
            move,
            jnp.where(own, room, flat.room),
            jnp.where(own, x + jnp.where(closing, room, 0) * move, flat.wall),
            jnp.sum(self.strengths * turn * move),
        )

    def reshaping(self, x: Array, residual: Array, inverse: Array, free: Array) -> Reshaped:
        """Invert a diagonal plus `s (I - u uᵀ) / |x|`, which a group has across its heading u.

        At the tip that is infinite, so a group leaves it along one ray.
        """
        norms, diagonal = self._norms(x), ratio(1, inverse)
        scale = diagonal * norms + self.strengths
        across = jnp.where(self.strengths > 0, ratio(norms, scale), inverse)
        heading = jnp.where(free, self._heading(x, residual), 0)
        ray = stored(ratio(self.strengths, scale) * heading)
        stiffness = self._total(diagonal * heading * ray)
        return jnp.where(free, across, 0), lambda v: ray * ratio(self._total(ray * v), stiffness)

    def pooled(self, x: Array, values: Array) -> Array:
        return jnp.where(self._at_tip(x), self._total(values), values)

    def weakened(self, share: float, doubt: Array | None = None) -> "Cones":
        least = share * self.strengths
        lowered = least if doubt is None else jnp.fmax(self.strengths - self._norms(doubt), least)
        return self._replace(corners=self.corners.weakened(share, doubt), strengths=lowered)

    def of(self, rows: Array | slice) -> "Cones":
        if isinstance(rows, slice) and rows == slice(None):
            return self
        own = self.corners.of(rows), self.strengths[rows], self.leaders[rows]
        return Cones.labelled(*own, len(self.leaders))

    def raveled(self) -> "Cones":
        width = self.corners.l1.size // len(self.leaders)
        strengths, leaders = (jnp.repeat(a.ravel(), width) for a in (self.strengths, self.leaders))
        return Cones(self.corners.raveled(), strengths, width * leaders)


Kinks: TypeAlias = Corners | Cones
