"""Follow the whole gradient, within known bounds, through steps that each read one column.

Write a_j for column j with each row scaled by the root of its weight and of the loss's greatest
curvature, so that `|a_j|² = L_j`. Under the squared loss, moving coordinate i by γ changes entry j
of the gradient by `γ a_i·a_j`. Under another, each row's curvature lies between none and all of
its bound, so the change is within `|γ| |a_i| |a_j| / 2` of `γ a_i·a_j / 2`. An oracle estimates
the product, and says how wrong it may be.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax import losses
from vrjax._types import Params
from vrjax.backend.products import exact_dot
from vrjax.methods.coordinate import steps
from vrjax.problems.columns import num_coordinates, partial_derivative, stack, unstack
from vrjax.problems.glm import GLM
from vrjax.sampling import draws

ORACLES = ("exact", "sketch", "zero", "random")


class Tracked(NamedTuple):
    """The loss term's gradient lies within `radius` of `estimate`, in each coordinate."""

    margins: Array
    estimate: Array
    radius: Array

    def interval(self) -> tuple[Array, Array]:
        """The ends, with an infinite radius cut to one whose square is still a number."""
        radius = jnp.minimum(self.radius, jnp.finfo(self.radius.dtype).max ** 0.25)
        return self.estimate - radius, self.estimate + radius


class Known(NamedTuple):
    """The columns, and what an oracle reads.

    Attributes:
        table: The Gram matrix, or each column's coordinates in the sketch's basis; or None.
        leftover: The norm of the part of each column that the sketch misses; or None.
    """

    data: steps.Data
    table: Array | None = None
    leftover: Array | None = None


class Tracker(NamedTuple):
    """A problem and the name of an oracle."""

    glm: GLM
    oracle: str

    @property
    def quadratic(self) -> bool:
        return self.glm.loss == losses.squared()

    @property
    def passes(self) -> float:
        """What a step costs. Only a quadratic gives the new derivative without a second look."""
        return (1 if self.quadratic else 2) / num_coordinates(self.glm)

    def prepare(self, sketch_size: int = 0, seed: draws.Seed | None = None) -> Known:
        """Compute what the oracle reads."""
        glm, data, count = self.glm, steps.prepare_columns(self.glm), num_coordinates(self.glm)
        scale = jnp.sqrt(glm.weighted(glm.curvature_bounds()))

        def combine(w: Array) -> Array:
            return scale * glm.margins(unstack(glm, w))

        def correlate(u: Array) -> Array:
            return stack(glm, glm.pack(glm.X.rmatvec(scale * u), jnp.sum(scale * u)))

        def gram_row(j: Array) -> Array:
            return correlate(combine(jax.nn.one_hot(j, count, dtype=glm.dtype)))

        if self.oracle == "exact":
            return Known(data, jax.lax.map(gram_row, jnp.arange(count), batch_size=min(count, 64)))
        if self.oracle != "sketch":
            return Known(data)
        # Projecting on an orthonormal basis, unlike a random embedding, has an error bound that
        # cannot fail. Random mixtures of the columns make a basis that catches much of them.
        assert seed is not None
        shape = min(sketch_size, count, glm.num_examples), count
        mixtures = jax.vmap(combine)(draws.uniform(seed, shape, glm.dtype) - 0.5)
        table = jax.vmap(correlate, 1, 1)(jnp.linalg.qr(mixtures.T)[0])
        missed = jnp.maximum(data.smoothness - jnp.sum(table**2, axis=1), 0)
        return Known(data, table, jnp.sqrt(missed + 32 * _eps(missed) * data.smoothness))

    def blank(self, params: Params) -> Tracked:
        """Nothing known of the gradient."""
        zeros = jnp.zeros(num_coordinates(self.glm), self.glm.dtype)
        return Tracked(self.glm.margins(params), zeros, zeros + jnp.inf)

    def informed(self, margins: Array, known: Known) -> Tracked:
        """The whole gradient, for the price of a pass."""
        return Tracked(margins, steps.full_gradient(self.glm, margins), self._noise(margins, known))

    def moved(
        self, state: Tracked, known: Known, i: Array, gradient: Array, move: Array, seed: draws.Seed
    ) -> Tracked:
        """The bounds after coordinate i, whose derivative was `gradient`, has moved."""
        data, norms = known.data, jnp.sqrt(known.data.smoothness)
        margins, most = data.columns.add(i, move, state.margins), norms[i] * norms
        product, error = self._ask(known, i, most, seed)
        estimate = state.estimate + move * product
        rounding = 4 * _eps(most) * (jnp.abs(estimate) + jnp.abs(move) * most)
        radius = state.radius + jnp.abs(move) * error + rounding
        if self.quadratic:
            own = gradient + move * data.smoothness[i]
        else:
            own = partial_derivative(self.glm, data.columns, i, margins)
        # With no radius, a coordinate that is wrong by rounding might never be revisited.
        here, floor = jnp.arange(len(norms)) == i, 4 * _eps(own) * (jnp.abs(gradient) + abs(own))
        return Tracked(margins, jnp.where(here, own, estimate), jnp.where(here, floor, radius))

    def _ask(self, known: Known, i: Array, most: Array, seed: draws.Seed) -> tuple[Array, Array]:
        """The change in the gradient for a unit move of coordinate i, and the error δ in that."""
        if self.oracle == "zero":
            return jnp.zeros_like(most), most
        if self.oracle == "random":
            guess = most * (2 * draws.uniform(seed, most.shape, most.dtype) - 1)
            return guess, most + jnp.abs(guess)
        assert known.table is not None
        product, error = known.table[i], jnp.zeros_like(most)
        if known.leftover is not None:
            product, error = exact_dot(known.table, product), known.leftover[i] * known.leftover
        return (product, error) if self.quadratic else (product / 2, (error + most) / 2)

    def _noise(self, margins: Array, known: Known) -> Array:
        """The rounding in a gradient that was computed outright."""
        slopes = self.glm.loss.slope(self.glm.y, margins)
        size = self.glm.mean(slopes**2 / self.glm.curvature_bounds())
        return 4 * _eps(margins) * jnp.sqrt(size * known.data.smoothness)


def _eps(array: Array) -> float:
    return float(jnp.finfo(array.dtype).eps)


def magnitude_bounds(first: Array, second: Array) -> tuple[Array, Array]:
    """The least and the greatest magnitude of a number that lies between two others."""
    sizes = jnp.abs(first), jnp.abs(second)
    return jnp.where((first > 0) == (second > 0), jnp.minimum(*sizes), 0), jnp.maximum(*sizes)
