"""The dual coordinate step for each loss: a proximal step on its convex conjugate φ*."""

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import per_row
from vrjax.losses.loss import Loss

_PIECEWISE_QUADRATIC = ("squared", "huber", "hinge", "smooth_hinge", "squared_hinge")


def conjugate_step(loss: Loss, y: Array, alpha: Array, z: Array, curvature: Array) -> Array:
    """For each row, the u that minimises `φ*(u) - u z + curvature (u - α)² / 2`."""
    (y, offset), loss, curvature = loss.split(y), loss.plain, per_row(curvature, alpha)
    z += offset
    if loss.labels in ("classes", "probabilities"):
        labels = y if y.ndim == 2 else jax.nn.one_hot(y, z.shape[1], dtype=z.dtype)
        return _multinomial(labels, z + curvature * alpha, curvature)
    if loss.name in _PIECEWISE_QUADRATIC:  # then φ*(u) = y u + γ u² / 2 on an interval
        gamma = conjugate_convexity(loss)
        return into_domain(loss, y, alpha + (z - y - gamma * alpha) / (gamma + curvature))
    return loss.slope(y, _proximal_margin(loss, y, alpha, z, curvature))


def conjugate_convexity(loss: Loss) -> float:
    """γ, the strong convexity of φ*."""
    return 1 / loss.smoothness if loss.smoothness else 0.0


def has_bounds(loss: Loss) -> bool:
    """Whether the loss is linear over some stretch, so that many rows share an extreme slope."""
    return loss.name in _PIECEWISE_QUADRATIC and not loss.quadratic


def into_domain(loss: Loss, y: Array, u: Array) -> Array:
    """Clip to the slopes that the loss can have. The other conjugates do so for themselves."""
    if loss.name not in _PIECEWISE_QUADRATIC:
        return u
    far = jnp.full_like(u, jnp.inf)
    return jnp.clip(u, loss.slope(y, -far), loss.slope(y, far))


def _proximal_margin(loss: Loss, y: Array, alpha: Array, z: Array, curvature: Array) -> Array:
    """Solve `m = z - curvature (φ'(m) - α)` by Newton's method, bisecting when it is slow."""
    tolerance = jnp.finfo(z.dtype).eps ** 0.5 / 4

    def excess(m: Array) -> Array:
        return m - z + curvature * (loss.slope(y, m) - alpha)

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, m, low, high, last, before = carry
        value = excess(m)
        low, high = jnp.where(value < 0, m, low), jnp.where(value > 0, m, high)
        step = -value / (1 + curvature * loss.curvature(y, m))
        sound = (low <= m + step) & (m + step <= high) & (2 * jnp.abs(step) <= before)
        step = jnp.where(sound | (jnp.abs(step) <= tolerance), step, (low + high) / 2 - m)
        return count + 1, m + step, low, high, jnp.abs(step), last

    def unsettled(carry: tuple[Array, ...]) -> Array:
        count, m, _, _, last, _ = carry
        return (count < 100) & jnp.any(last > tolerance * (1 + tolerance * 64 * jnp.abs(m)))

    other, far = z - excess(z), jnp.full_like(z, jnp.inf)
    start: tuple[Array, ...] = (
        jnp.int32(0),
        z,
        jnp.minimum(z, other),
        jnp.maximum(z, other),
        far,
        far,
    )
    return jax.lax.while_loop(unsettled, iterate, start)[1]


def _multinomial(labels: Array, target: Array, curvature: Array) -> Array:
    """The probabilities `p = u + label` solve `log p + curvature p = levels - shift`.

    Their sum is convex and falls with the shift, so Newton's method climbs to where it is 1.
    """
    is_label = jnp.argmax(labels, axis=1)[:, None] == jnp.arange(target.shape[1])
    levels = target + curvature * labels
    levels += curvature - jnp.max(levels, axis=1, keepdims=True)  # at shift 0 the largest p is 1
    tolerance = jnp.finfo(target.dtype).eps ** 0.5 / 4

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, shift, _, _ = carry
        p = _wright_omega(levels - shift + jnp.log(curvature)) / curvature
        rates = p / (1 + curvature * p)
        surplus = jnp.sum(p, axis=1, keepdims=True) - 1
        step = surplus / jnp.sum(rates, axis=1, keepdims=True)
        return count + 1, shift + step, p - rates * jnp.minimum(step, 1), step

    def unsettled(carry: tuple[Array, ...]) -> Array:
        return (carry[0] < 30) & jnp.any(carry[3] > tolerance * (1 + 64 * tolerance * curvature))

    start: tuple[Array, ...] = (
        jnp.int32(0),
        jnp.zeros_like(curvature),
        levels,
        jnp.full_like(curvature, jnp.inf),
    )
    others = jnp.where(is_label, 0, jax.lax.while_loop(unsettled, iterate, start)[2])
    others /= jnp.maximum(jnp.sum(others, axis=1, keepdims=True), 1)
    others -= jnp.where(is_label, 0, labels)
    return jnp.where(is_label, -jnp.sum(others, axis=1, keepdims=True), others)


def _wright_omega(a: Array) -> Array:
    """The w with `w + log w = a`."""
    log = jnp.where(a < 1, a - jnp.exp(jnp.minimum(a, 1)) / 3, jnp.log(jnp.maximum(a, 1)))
    for _ in range(4):
        log -= (log + jnp.exp(log) - a) / (1 + jnp.exp(log))
    return jnp.exp(log)
