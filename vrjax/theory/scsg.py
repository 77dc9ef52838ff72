"""Lei and Jordan, "Less than a Single Pass: Stochastically Controlled Stochastic Gradient"."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice, refuse_unless
from vrjax._types import Params
from vrjax.methods.record import SUM, require
from vrjax.problems.base import SumProblem
from vrjax.problems.glm import GLM
from vrjax.theory.arguments import real, row_count

_SQUARED_SLOPE = {"logistic": 1, "multinomial": 2, "smooth_hinge": 1, "hinge": 1}
"""For the losses that have one, a bound on the squared norm of a row's slope."""


def heterogeneity(problem: SumProblem, params: Params | None = None) -> Array:
    """SCSG's measure H of how much the rows disagree: the mean of `|∇f_i(x*)|²`.

    Each f_i is taken to hold the penalty, so H is the variance of the rows' gradients.

    Args:
        problem: A `glm` or `finite_sum`.
        params: A solution, for H itself. Without one, the result is a bound: the lesser of
            `2 L P(x_0)`, for a smooth loss that is never negative, and the mean of `|a_i|²` times
            a bound on the squared slope. A `finite_sum` needs its `smoothness` for that, and is
            trusted to be convex and never negative.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.ones((2, 1)), jnp.array([1.0, 3.0]))
        >>> float(vrjax.theory.heterogeneity(problem, jnp.array([2.0])))
        1.0
        >>> float(vrjax.theory.heterogeneity(problem))
        5.0
    """
    require("heterogeneity", problem, (SUM,))
    if params is not None:
        return _gradient_variance(problem, problem.as_params(params))
    bounds = []
    if isinstance(problem, GLM) and problem.loss.name in _SQUARED_SLOPE:
        bounds.append(_SQUARED_SLOPE[problem.loss.name] * jnp.mean(_squared_rows(problem)))
    if problem.smoothness_is_bound and (not isinstance(problem, GLM) or problem.loss.nonnegative):
        start = problem.objective(problem.initial_params())
        message = "This loss can be negative, so H has no bound: pass params=solution."
        refuse_unless(lambda value: ~(value < 0), message, start)
        bounds.append(2 * jnp.max(problem.example_smoothness()) * start)
    if not bounds:
        raise ValueError(
            "H has a bound only for a loss that has a known smoothness and is never negative: "
            "pass params=solution, or give finite_sum its smoothness."
        )
    return jnp.min(jnp.stack(bounds))


class ScsgPlan(NamedTuple):
    """SCSG's B and η, under the names of its options."""

    snapshot_size: int
    learning_rate: float


def scsg_plan(
    n: int,
    heterogeneity: float,
    smoothness: float,
    epsilon: float,
    *,
    strong_convexity: float = 0.0,
    target: str = "objective",
    gamma: float = 9.0,
    theta: float | None = None,
) -> ScsgPlan:
    """The batch and step with which SCSG, of geometric length and sampling all rows, reaches ε.

    With μ = 0, Corollary 3.6 has `B = γ H / (L ε)` and `η = θ / (L B)`, for the averaged output.
    With μ > 0, Corollary 3.8 has `B = γ max(H, L ε) / (μ ε)` and `η = θ / max(μ B, γ L)`, and
    Corollary 3.9 divides that B by μ again. B is rounded up, and is at most n.

    Args:
        n: The number of rows.
        heterogeneity: H, or a bound on it.
        smoothness: L.
        epsilon: The absolute error that is wanted.
        strong_convexity: μ.
        target: The error is in the "objective", or is the squared "distance" to the solution.
        gamma: γ.
        theta: θ. The default meets the conditions of the corollary and of the theorem behind it.
            With μ > 0 only the corollary's are checked, and Theorem 3.7 also needs θ well below 1.

    Example:
        >>> import vrjax
        >>> vrjax.theory.scsg_plan(10**6, 2.0, 4.0, 1 / 64)
        ScsgPlan(snapshot_size=288, learning_rate=0.000434...)
    """
    n = row_count(n)
    check_choice("target", target, ("objective", "distance"))
    h, mu = real("heterogeneity", heterogeneity), real("strong_convexity", strong_convexity)
    smoothness, epsilon = real("smoothness", smoothness, True), real("epsilon", epsilon, True)
    gamma = real("gamma", gamma, True)
    if mu > smoothness:
        raise ValueError(f"strong_convexity must be at most the smoothness, not {mu}.")
    if mu == 0:
        if target == "distance":
            raise ValueError("target='distance' needs a positive strong_convexity.")
        size = max(math.ceil(min(gamma * h / (smoothness * epsilon), n)), 1)
        theta = min(gamma / 18, size / 26) if theta is None else real("theta", theta, True)
        if 9 * theta >= 2 * gamma * (1 - 13 * theta / size):
            raise ValueError(
                f"theta is too large: 9 θ must be below 2 γ (1 - 13 θ / B), and B is {size}."
            )
        return ScsgPlan(size, theta / (smoothness * size))
    theta = min(gamma / 36, 0.25) if theta is None else real("theta", theta, True)
    if gamma <= 4.5 or theta > gamma / 22:
        raise ValueError(f"gamma must be above 9/2 and at least 22 theta, not {gamma}.")
    divisor = mu * epsilon * (mu if target == "distance" else 1)
    size = math.ceil(min(gamma * max(h, smoothness * epsilon) / divisor, n))
    return ScsgPlan(size, theta / max(mu * size, gamma * smoothness))


def _squared_rows(problem: GLM) -> Array:
    return problem.weights**2 * (problem.X.row_squares(problem.dtype) + problem.fit_intercept)


@jax.jit
def _gradient_variance(problem: SumProblem, params: Params) -> Array:
    n = problem.num_examples
    if isinstance(problem, GLM):
        slopes = jnp.sum(problem.slopes(params).reshape(n, -1) ** 2, axis=1)
        squares = jnp.where(problem.weights > 0, slopes * _squared_rows(problem), 0)
    else:
        squares = jax.lax.map(
            lambda row: optax.tree.norm(problem.gradient(params, row[None]), squared=True),
            jnp.arange(n, dtype=jnp.int32),
            batch_size=min(n, 32),
        )
    mean = optax.tree.norm(problem.gradient(params), squared=True)
    return jnp.maximum(jnp.mean(squares) - mean, 0)
