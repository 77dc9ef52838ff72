"""How large a share of the objective each row can have, within a ball.

Let g_i be row i's term of the mean loss, `F_λ(x) = F(x) + λ |x - y|²` and z = x - y. Around y,

    g_i(x) = (√h_i a_i·z + g_i' / √h_i)² / 2 + Δ_i + a remainder of at most e_i |z|².

The squares are the entries of `C [z, 1]` for one matrix C, so each one's share of their sum is at
most a leverage score ℓ_i of C. With η a lower bound on F_λ in the ball, and w an upper bound on
`|z|² / F_λ`, the sensitivity is at most

    β ℓ_i + g_i(y) / η  +  w (e_i + ℓ_i sum_j e_j).

The first two terms are Theorem G.2.0.1, and the third is Theorem G.2.2.1, of Raj, Musco and Mackey,
"Importance Sampling via Local Sensitivity". The last makes up for a model that lies above F.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice, check_real
from vrjax._tree import ratio
from vrjax._types import Key, Params, Scalar
from vrjax.backend.strictness import lenient
from vrjax.penalties.penalty import Penalty, coefficients
from vrjax.penalties.terms import soft_threshold
from vrjax.problems.base import Evaluation, Problem
from vrjax.problems.glm import GLM
from vrjax.sampling import draws, leverage

__all__ = ["local_sensitivities"]

SUITABLE = (
    "a glm with a squared, logistic, huber, squared_hinge or smooth_hinge loss, in one device's "
    "memory"
)

THIRD_DERIVATIVES = {"squared": 0.0, "logistic": 1 / (6 * 3**0.5)}
"""The largest that each can be, for the losses whose curvature has no jump."""


def has_sensitivities(problem: Problem) -> bool:
    """Whether the loss is smooth, never negative, and a function of one margin."""
    if not isinstance(problem, GLM):
        return False
    return problem.loss.nonnegative and problem.loss.differentiable and not problem.num_classes


@lenient
def local_sensitivities(
    problem: GLM,
    params: Params,
    *,
    radius: Scalar | None = None,
    proximal_weight: Scalar = 0.0,
    quadratic: bool = False,
    method: str = "exact",
    key: Key = None,
) -> Array:
    """Bound each row's largest share of the objective in a ball around `params`.

    Row i's share at x is `s_i loss_i(x) / sum_j s_j`, over `F(x) + λ |x - params|²`. See Theorems
    G.2.0.1 and G.2.2.1 of Raj, Musco and Mackey, "Importance Sampling via Local Sensitivity". In a
    ball so large that F may come near zero, the bounds are the trivial 1.

    Args:
        problem: A `glm` with a squared, logistic, huber, squared_hinge or smooth_hinge loss.
        params: The ball's centre.
        radius: Its radius. The default is the paper's, `|∇F| / (√|∇F| + l2)`.
        proximal_weight: λ.
        quadratic: Whether to bound the shares in the loss's quadratic model at `params`, in place
            of those in the loss itself.
        method: As for `leverage_scores`. Sketched bounds hold only up to the sketch's error.
        key: Seeds the sketch.

    Example:
        >>> import numpy as np, vrjax
        >>> problem = vrjax.glm(np.array([[1.0]] * 20 + [[9.0]]), np.ones(21))
        >>> int(vrjax.sampling.local_sensitivities(problem, np.zeros(1), radius=0.1).argmax())
        20
    """
    if not has_sensitivities(problem):
        error = ValueError if isinstance(problem, GLM) else TypeError
        raise error(f"problem must be {SUITABLE}, not {problem!r}.")
    check_real("proximal_weight", proximal_weight)
    if radius is not None:
        check_real("radius", radius)
    check_choice("method", method, leverage.METHODS)
    params, key = problem.as_params(params), draws.key_data(key)
    return _proven(problem, params, radius, proximal_weight, key, bool(quadratic), method)


@functools.partial(jax.jit, static_argnames=("quadratic", "method"))
def _proven(
    problem: GLM,
    params: Params,
    radius: Scalar | None,
    weight: Scalar,
    key: Array,
    quadratic: bool,
    method: str,
) -> Array:
    at, weight = problem.evaluate(params), jnp.asarray(weight, problem.dtype)
    if radius is None:
        radius = ball_radius(problem, at, jnp.sqrt(gradient_norm(problem, at)))
    radius = jnp.asarray(radius, problem.dtype)
    least = _least_value(problem, at, radius, weight)
    if not quadratic:
        least = jnp.fmax(least, at.objective - problem.certify(at).gap)
    found = bounds(problem, at, radius, weight, least, draws.seed(key), quadratic, method)
    if quadratic:  # a model's terms may be negative, so that a share may pass 1
        return jnp.where(problem.weights > 0, jnp.where(least > 0, found, jnp.inf), 0)
    return jnp.where(problem.weights > 0, jnp.where(least > 0, jnp.fmin(found, 1), 1), 0)


def gradient_norm(problem: GLM, at: Evaluation) -> Array:
    """|∇F|, or under a penalty with corners that of the gradient mapping for a short step."""
    penalty = problem.penalty
    step = 0.01 * ratio(1, jnp.max(problem.column_squares) + problem.l2, 1)
    coef = coefficients(at.gradient) + penalty.l2 * coefficients(at.params)
    smooth = at._replace(gradient=problem.pack(coef, problem.intercept(at.gradient)))
    corners = dataclasses.replace(problem, penalty=dataclasses.replace(penalty, l2=0.0))
    return optax.tree.norm(corners.gradient_mapping(smooth, step))


def ball_radius(problem: GLM, at: Evaluation, weight: Array) -> Array:
    """`|∇F| / (λ + μ)`, which holds the minimiser of F_λ."""
    convexity = 0 if problem.fit_intercept else problem.l2
    return ratio(gradient_norm(problem, at), weight + convexity)


def bounds(
    problem: GLM,
    at: Evaluation,
    radius: Array,
    weight: Array,
    least: Array,
    seed: draws.Seed,
    quadratic: bool = False,
    method: str = "auto",
) -> Array:
    """The formula above, with `weight` for λ and `least` for η."""
    assert at.margins is not None and at.slopes is not None
    shares, loss = problem.weights / problem.num_examples, problem.loss
    values, exact = loss.value(problem.y, at.margins), loss.curvature(problem.y, at.margins)
    # With no less curvature than this, Δ_i is not negative, and a flat loss has a square too.
    curvatures = jnp.maximum(exact, ratio(at.slopes**2, 2 * values))
    offsets = jnp.maximum(values - ratio(at.slopes**2, 2 * curvatures), 0)

    # The terms of F_λ that are at least constant become the ridge on C's last column.
    distance = jnp.maximum(optax.tree.norm(coefficients(at.params)) - radius, 0)
    constant = problem.mean(offsets) + problem.l2 / 2 * distance**2
    padded = jnp.maximum(constant, least / 16)
    beta = 1 + ratio(padded - constant, least)
    column = ratio(at.slopes, curvatures) * jnp.sqrt(
        jnp.where(weight > 0, ratio(weight, padded), 1)
    )
    C = with_intercept(problem, jnp.sqrt(shares * curvatures))
    C = C._replace(extra=jnp.hstack([C.extra, column[:, None]]))
    scores = leverage.scores(C, 2 * weight, seed, method)

    squares = problem.X.row_squares(problem.dtype) + problem.fit_intercept
    drift = 0 if quadratic else _curvature_drift(problem, at.margins, radius * jnp.sqrt(squares))
    remainders = shares * squares * drift / 2
    overshoot = jnp.sum(remainders + shares * squares * (curvatures - exact) / 2)
    reach = ratio(radius**2, least)
    if not quadratic:
        reach = jnp.minimum(reach, ratio(1, weight, jnp.inf))
    return beta * scores + ratio(shares * values, least) + reach * (remainders + scores * overshoot)


def with_intercept(problem: GLM, scale: Array) -> leverage.Matrix:
    """The problem's rows, each times its scale, with a column of ones if it has an intercept."""
    ones = jnp.ones((problem.num_examples, int(problem.fit_intercept)), problem.dtype)
    return leverage.Matrix(problem.X, ones, scale)


def _curvature_drift(problem: GLM, margins: Array, reach: Array) -> Array:
    """For each row, a k such that Taylor's remainder is at most `k t² / 2` for `|t| <= reach`."""
    loss, y = problem.loss, problem.y
    assert loss.smoothness is not None
    if loss.name == "logistic":
        return jnp.minimum(THIRD_DERIVATIVES[loss.name] * reach / 3, loss.smoothness)
    # The others are quadratic in one stretch and linear outside it: exact, unless an end is met.
    here, low, high = (loss.curvature(y, margins + t) for t in (0, -reach, reach))
    bends = loss.slope(y, margins - reach) != loss.slope(y, margins + reach)
    return jnp.where(here > 0, (low == 0) | (high == 0), bends) * loss.smoothness


def _least_value(problem: GLM, at: Evaluation, radius: Array, weight: Array) -> Array:
    """A lower bound on F_λ in the ball, from its tangent. It holds for the quadratic model too."""
    assert at.margins is not None
    w, penalty = coefficients(at.params), Penalty(problem.l1, problem.l2)
    smooth, l1 = coefficients(at.gradient) + problem.l2 * w, penalty.l1_for(w)
    subgradient = jnp.where(w == 0, soft_threshold(smooth, l1), smooth + l1 * jnp.sign(w))
    slope = optax.tree.norm((subgradient, problem.intercept(at.gradient) * 1.0))
    growth = weight + (0 if problem.fit_intercept else problem.l2 / 2)
    step = jnp.minimum(radius, ratio(slope, 2 * growth, jnp.inf))
    value = problem.mean(problem.loss.value(problem.y, at.margins)) + penalty.value(w)
    return value - slope * step + growth * step**2
