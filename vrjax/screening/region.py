"""Where the loss's gradient at the optimum must lie, given a point and its gap.

Let z be the margins, u a feasible dual point with gap G, and L the loss's greatest curvature. In
the norm of the weighted mean, the optimal slopes u* satisfy

    |slope(z) - u*|² / 2L  <=  objective - optimum,      |u - u*|² / 2L  <=  optimum - dual value.

The two add up to G, so u* is within `sqrt(L G)` of the midpoint of `slope(z)` and u. That needs no
strong convexity, and holds for a penalty and for a constraint alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vrjax._tree import per_row
from vrjax.penalties.penalty import coefficients
from vrjax.problems.base import Evaluation, Problem
from vrjax.problems.certificates.duality import dual_point
from vrjax.problems.columns import weighted_squares
from vrjax.problems.glm import GLM
from vrjax.problems.quadratic_duals import QuadraticDual, parts

_ULPS = 16
"""How many roundings a rule allows for. A wrong rule is far worse than a late one."""


class Region(NamedTuple):
    """What is proven of v*, minus the loss term's gradient at the optimum.

    Attributes:
        center: v.
        reach: For each feature, a bound on `|v* - v|`.
        radius: ρ, such that `|(v* - v)·e| <= ρ |X e|` for every e; or inf.
        ridge_radius: σ, such that `|(v* - v)·e - l2 (w* - w)·e|² <= ρ² |X e|² + σ² l2 |e|²`.
        noise: The rounding in v, for a column of unit norm.
        gap: G.
    """

    center: Array
    reach: Array
    radius: Array | float
    ridge_radius: Array | float
    noise: Array | float
    gap: Array | float


def why_not_screenable(problem: Problem) -> str | None:
    """The reason that no rule applies to a problem, or None if one does."""
    if isinstance(problem, QuadraticDual):
        return None
    if not isinstance(problem, GLM):
        return "it needs a glm, svm_dual or minimum_enclosing_ball problem, in one device's memory"
    if not problem.loss.differentiable:
        return "it needs a smooth loss; to screen an SVM's rows, use vrjax.svm_dual"
    if problem.penalty.opaque:
        return "no rule is known for a custom or masked penalty"
    bounded = problem.loss.smoothness is not None or problem.loss.labels in ("counts", "sizes")
    if problem.loss.mismatch is None or not bounded:
        return "a loss of your own needs vrjax.losses.custom(loss, smoothness=..., conjugate=...)"
    return None


def column_norms(problem: GLM | QuadraticDual) -> Array:
    """The root of each column's weighted mean square."""
    return jnp.sqrt(weighted_squares(parts(problem).glm))


def safe_region(problem: GLM | QuadraticDual, evaluation: Evaluation, norms: Array) -> Region:
    """The region that an evaluated, feasible point proves."""
    glm, w, raw = (
        parts(problem).glm,
        coefficients(evaluation.params),
        -coefficients(evaluation.gradient),
    )
    assert evaluation.margins is not None and evaluation.slopes is not None
    eps = _ULPS * jnp.finfo(glm.dtype).eps
    if isinstance(problem, QuadraticDual):
        # A Wolfe gap holds the distance from w to w* twice, and any other gap at least once.
        gap, v, slopes, shares = problem.certify(evaluation).gap, raw, evaluation.slopes, 2
    else:
        slopes, v, gap, rounding, _ = dual_point(glm, evaluation)
        gap, shares = gap + 3 * rounding, 1
    gap += eps * (jnp.abs(evaluation.objective) + jnp.sum(jnp.abs(raw * w)))

    def size(values: Array) -> Array:
        return jnp.sqrt(jnp.sum(glm.mean(values**2)))

    blur = jnp.linalg.norm(per_row(norms, w) * w) + size(evaluation.margins)
    if glm.loss.unshifted is not None:
        blur += size(jnp.asarray(glm.loss.split(glm.y)[1]))
    ridge_radius = jnp.sqrt(2 * gap / shares)
    if glm.loss.smoothness is not None:
        noise = eps * (size(evaluation.slopes) + glm.loss.smoothness * blur)
        radius = jnp.sqrt(glm.loss.smoothness * gap) + noise
        return Region((raw + v) / 2, radius * norms, radius, ridge_radius, noise, gap)

    # An exponential's curvature has no bound. But with the rates r = y + u (for gamma, 1 - u), the
    # gap bounds their divergence from the optimal ones, and so the mean of (√r* - √r)².
    y = glm.loss.split(glm.y)[0]
    base, sign = (y, 1) if glm.loss.labels == "counts" else (1, -1)
    rates = jnp.maximum(base + sign * slopes, 0)
    noise = eps * size(rates + base) * (1 + blur)
    longest = jnp.sqrt(glm.X.squares_rmatvec((glm.weights > 0).astype(glm.dtype)))
    reach = 2 * jnp.sqrt(weighted_squares(glm, rates) * gap) + longest * gap + noise * norms
    return Region(v, reach, jnp.inf, ridge_radius, noise, gap)
