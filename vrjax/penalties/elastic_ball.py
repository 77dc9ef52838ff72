"""The elastic-net ball, `α |w|_1 + (1 - α) / 2 |w|² <= radius`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._checks import check_real, refuse_unless
from vrjax._tree import ratio
from vrjax._types import Scalar
from vrjax.penalties.penalty import Penalty
from vrjax.penalties.terms import Term, as_floats, indicator, slack, soft_threshold


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ElasticNetBall(Term):
    """The constraint, with α as `l1_ratio`."""

    radius: Scalar
    l1_ratio: Scalar

    def multiplier(self, pull: Array, ridge: Scalar) -> Array:
        """The constraint's multiplier θ when `pull·w - ridge / 2 |w|²` is maximised, `pull >= 0`.

        The maximiser is `(pull - α θ)₊ / (ridge + (1 - α) θ)`. If its k largest entries are the
        nonzero ones, the constraint is a quadratic in θ, and any other k gives a smaller root.
        """
        alpha, beta, radius = self._numbers(pull)
        top = jnp.max(pull)
        unit = ratio(jnp.sort(pull.ravel())[::-1], top)  # so that no square overflows
        ridge, count = ratio(ridge, top), jnp.arange(1, pull.size + 1, dtype=pull.dtype)
        square = beta * (radius * beta + count * alpha**2 / 2)
        linear = ridge * (2 * radius * beta + count * alpha**2)
        excess = alpha * ridge * jnp.cumsum(unit) + beta / 2 * jnp.cumsum(unit**2)
        excess = jnp.maximum(excess - radius * ridge**2, 0)
        roots = ratio(2 * excess, linear + jnp.sqrt(linear**2 + 4 * square * excess), 1)
        return top * jnp.max(roots)

    def fit(self, w: Array) -> Array:
        """The factor that puts `w` on the boundary; inf for zero."""
        alpha, beta, radius = self._numbers(w)
        linear, square = alpha * jnp.sum(jnp.abs(w)), beta * jnp.sum(w**2)
        return ratio(2 * radius, linear + jnp.sqrt(linear**2 + 2 * radius * square), jnp.inf)

    def maximiser(self, v: Array) -> Array:
        """A point of the ball at which `v·w` is greatest."""
        alpha, beta, _ = self._numbers(v)
        direction = soft_threshold(v, alpha * self.multiplier(jnp.abs(v), 0))
        # As α nears 1 the threshold takes everything, and the answer is a vertex of the l1 ball.
        vertex = jnp.arange(v.size).reshape(v.shape) == jnp.argmax(jnp.abs(v))
        direction = jnp.where(jnp.any(direction != 0), direction, jnp.where(vertex, v, 0))
        direction = ratio(direction, jnp.max(jnp.abs(direction)))
        return jnp.where(direction == 0, 0, direction * self.fit(direction))

    def value(self, w: Array) -> Array:
        return indicator(self.fit(w) >= 1 - slack(w), w)

    def prox(self, w: Array, step: Scalar) -> Array:
        alpha, beta, _ = self._numbers(w)
        theta = self.multiplier(jnp.abs(w), 1)
        near = soft_threshold(w, alpha * theta) / (1 + beta * theta)
        return near * jnp.minimum(self.fit(near), 1)

    def conjugate(self, v: Array, l1: Array) -> Array:
        # The Lagrangian dual function, which is an upper bound even where θ is inexact.
        alpha, beta, radius = self._numbers(v)
        pull = jnp.abs(soft_threshold(v, l1))
        theta = self.multiplier(pull, 0)
        left = jnp.maximum(pull - alpha * theta, 0)
        return theta * radius + ratio(jnp.sum(left**2), 2 * beta * theta)

    def _numbers(self, w: Array) -> tuple[Array, Array, Array]:
        alpha = jnp.asarray(self.l1_ratio, w.dtype)
        return alpha, 1 - alpha, jnp.asarray(self.radius, w.dtype)


def elastic_net_ball(radius: Scalar = 1.0, *, l1_ratio: Scalar = 0.5) -> Penalty:
    """The constraint `l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|² <= radius`."""
    check_real("radius", radius, positive=True)
    check_real("l1_ratio", l1_ratio)
    refuse_unless(
        lambda share: share <= 1,
        lambda: f"l1_ratio must lie between 0 and 1, not {l1_ratio}.",
        l1_ratio,
    )
    return Penalty(term=ElasticNetBall(as_floats(radius), as_floats(l1_ratio)))
