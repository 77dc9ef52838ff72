"""Safe adaptive importance sampling: the best distribution for a gradient known only by bounds."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._checks import check_real, refuse_unless
from vrjax._tree import ratio
from vrjax._types import Numbers
from vrjax.backend.strictness import lenient
from vrjax.data.inputs import as_numbers

__all__ = ["safe_distribution"]

_MAX_ITERATIONS = 160
"""Every second one at least halves the bracket's logarithm, which exhausts float64 sooner."""


@lenient
def safe_distribution(
    lower: Numbers, upper: Numbers, smoothness: Numbers = 1.0
) -> tuple[Array, Array]:
    """The probabilities p that solve, and the value v of,

        v = min_p max_{lower <= c <= upper} sum_i (L_i c_i² / p_i) / |c|².

    Here c stands for the unknown magnitudes of the gradient's entries, and `1 / v` is the best
    step. v lies between `min L` and `sum L`, the value of sampling in proportion to L. The worst
    case is `c = clip(m √L, lower, upper)` with `m = |c|² / (√L·c)`, and then `p ∝ √L c`. Finding m
    takes a bounded number of O(n) sweeps and no sort. See Stich, Raj and Jaggi, "Safe Adaptive
    Importance Sampling", (C.7) and (C.9).

    Args:
        lower: n bounds, which may be zero.
        upper: n bounds, which may be zero or inf. If all are zero, p follows L.
        smoothness: L, one number or n.

    Example:
        >>> import vrjax
        >>> p, value = vrjax.sampling.safe_distribution([0.0, 3.0], [1.0, float("inf")])
        >>> p.round(2).tolist(), round(float(value), 2)
        ([0.25, 0.75], 1.6)
    """
    named = {"lower": lower, "upper": upper, "smoothness": smoothness}
    lower, upper, smoothness = (as_numbers(name, value) for name, value in named.items())
    if lower.ndim != 1 or not lower.size or upper.shape != lower.shape:
        raise ValueError(
            f"lower and upper must be vectors of one length, not {lower.shape} and {upper.shape}."
        )
    if smoothness.shape not in ((), lower.shape):
        raise ValueError(f"smoothness has shape {smoothness.shape}, but lower has {lower.shape}.")
    check_real("lower", lower, scalar=False)
    check_real("smoothness", smoothness, scalar=False)
    message = "upper must be at least lower in every entry, and never NaN."
    refuse_unless(np.less_equal, message, lower, upper)
    dtype = jnp.result_type(lower, upper, float)
    return _solve(*(jnp.asarray(array, dtype) for array in (lower, upper, smoothness)))


@jax.jit
def _solve(lower: Array, upper: Array, smoothness: Array) -> tuple[Array, Array]:
    info, smoothness = jnp.finfo(lower.dtype), jnp.broadcast_to(smoothness, lower.shape)
    largest, unit = jnp.max(smoothness), jnp.max(lower)
    roots = jnp.maximum(jnp.sqrt(ratio(smoothness, largest, 1)), info.eps)
    # With no lower bound above zero, a gradient in proportion to √L fits wherever one can be.
    possible = (upper > 0) | jnp.all(upper == 0)
    unforced = jnp.where(possible, roots, 0)
    lower, upper = ratio(lower, unit, unforced), ratio(upper, unit, unforced)

    worst = jnp.clip(roots * _level(lower, upper, roots), lower, upper)
    total = jnp.sum(roots * worst)
    value = largest * total**2 / jnp.sum(worst**2)
    return roots * worst / total, jnp.clip(value, jnp.min(smoothness), jnp.sum(smoothness))


def _level(lower: Array, upper: Array, roots: Array) -> Array:
    """m, the zero of the falling, piecewise linear `sum_i c_i (c_i - m √L_i)`.

    The paper's update of m is Newton's method on it. Bisection keeps that inside a bracket.
    """
    eps = jnp.finfo(lower.dtype).eps

    def improve(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, low, high, m, _ = carry
        c = jnp.clip(roots * m, lower, upper)
        c = jnp.where(c == roots * m, 0, c)
        newton = ratio(jnp.sum(c**2), jnp.sum(roots * c), m)
        low, high = jnp.where(newton > m, m, low), jnp.where(newton < m, m, high)
        settled = (jnp.abs(newton - m) <= 4 * eps * m) | (high - low <= 4 * eps * m)
        trusted = (low <= newton) & (newton <= high) & ((count < 8) | (count % 2 == 0))
        guess = jnp.where(trusted, newton, jnp.sqrt(low * high))
        return count + 1, low, high, jnp.where(settled, m, guess), settled

    # The largest lower bound is 1, so |c|² >= |c| >= √L·c / |√L|.
    low, high = 1 / jnp.linalg.norm(roots), jnp.max(lower / roots)
    start: tuple[Array, ...] = jnp.int32(0), low, high, high, jnp.array(False)
    return jax.lax.while_loop(lambda c: ~c[4] & (c[0] < _MAX_ITERATIONS), improve, start)[3]
