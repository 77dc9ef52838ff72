"""A separable penalty seen coordinate by coordinate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vrjax._tree import per_row
from vrjax._types import Scalar
from vrjax.penalties.terms import Box, soft_threshold
from vrjax.problems.quadratic_duals import Parts


class Separable(NamedTuple):
    """`Ψ(w) = l1 |w| + l2 / 2 w² + linear w` on `[lower, upper]`, for one coordinate or many."""

    l1: Array
    l2: Array
    linear: Array
    lower: Array
    upper: Array

    def prox_step(self, w: Array, gradient: Array, step: Array) -> Array:
        """The minimiser of `gradient y + y² / (2 step) + Ψ(w + y)`, as `w + y`."""
        moved = soft_threshold(w - step * (gradient + self.linear), step * self.l1)
        return jnp.clip(moved / (1 + step * self.l2), self.lower, self.upper)

    def change(self, w: Array, new: Array) -> Array:
        """`Ψ(new) - Ψ(w)`."""
        smooth = (self.linear + self.l2 * (w + new) / 2) * (new - w)
        return smooth + self.l1 * (jnp.abs(new) - jnp.abs(w))

    def subgradients(self, w: Array) -> tuple[Array, Array]:
        """The least and the greatest subgradient."""
        smooth = self.linear + self.l2 * w
        least = jnp.where(w <= self.lower, -jnp.inf, smooth + jnp.where(w > 0, self.l1, -self.l1))
        most = jnp.where(w >= self.upper, jnp.inf, smooth + jnp.where(w < 0, -self.l1, self.l1))
        return least, most

    def steepest(self, w: Array, gradient: Array) -> Array:
        """The subgradient of the whole objective that is nearest to zero."""
        least, most = self.subgradients(w)
        return gradient + jnp.clip(-gradient, least, most)


def separable_at(parts: Parts, j: Array) -> Separable:
    """The penalty on a coordinate or an array of them. On the intercept's there is none.

    A term other than a box is left out.
    """
    glm, term = parts.glm, parts.glm.penalty.term
    box = term if isinstance(term, Box) else Box(-jnp.inf, jnp.inf)
    ndim = jnp.ndim(j) + (glm.num_classes is not None)

    def at(values: Scalar, on_intercept: float = 0.0) -> Array:
        values = jnp.asarray(values, glm.dtype)
        values = values.at[j].get(mode="clip") if values.ndim else values
        values = values.reshape(values.shape + (1,) * (ndim - values.ndim))
        if not glm.fit_intercept:
            return values
        return jnp.where(per_row(j < glm.num_features, values), values, on_intercept)

    bounds = at(box.lower, -jnp.inf), at(box.upper, jnp.inf)
    return Separable(at(glm.l1), at(parts.ridge), at(parts.linear), *bounds)
