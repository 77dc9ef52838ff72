"""The rates and settings that the papers prove.

S2GD is from Konečný and Richtárik, "Semi-Stochastic Gradient Descent Methods", and SCSG from Lei
and Jordan, "Less than a Single Pass: Stochastically Controlled Stochastic Gradient". Both take one
row in a step, so run their settings with `batch_size=1`. L bounds the smoothness of every row's
term, l2 included: it is `problem.example_smoothness().max() + problem.l2`.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
import scipy.optimize
from jax import Array

from vrjax._checks import check_choice, check_count, check_real, refuse_unless
from vrjax._types import Params
from vrjax.methods.record import SUM, require
from vrjax.problems.base import SumProblem
from vrjax.problems.glm import GLM

__all__ = ["heterogeneity", "s2gd_contraction", "s2gd_minimum_work", "s2gd_plan", "scsg_plan"]

_SQUARED_SLOPE = {"logistic": 1, "multinomial": 2, "smooth_hinge": 1, "hinge": 1}
"""For the losses that have one, a bound on the squared norm of a row's slope."""


class S2gdPlan(NamedTuple):
    """Settings with which S2GD cuts the expected error by a factor ε.

    Attributes:
        epochs: j.
        step_size: h, in units of 1 / L.
        inner_steps: m.
        passes: The work over n, counting two gradients for each step as the paper does.
    """

    epochs: int
    step_size: float
    inner_steps: int
    passes: float


def s2gd_plan(
    n: int,
    condition_number: float,
    epsilon: float,
    epochs: int | None = None,
    nu: Literal["mu", 0] = "mu",
) -> S2gdPlan:
    """The step (24) and stage length (25) of Theorem 6, with the work `j (n + 2 m)`.

    Args:
        n: The number of rows.
        condition_number: κ = L / μ, above 1.
        epsilon: ε, between 0 and 1.
        epochs: j. The default is the one with the least work.
        nu: ν is "mu" or 0.

    Example:
        >>> import vrjax
        >>> plan = vrjax.theory.s2gd_plan(10**9, 1e3, 1e-6)
        >>> plan.epochs, round(plan.passes, 2)
        (2, 2.12)
    """
    n, kappa, knows_mu = _rows(n), _condition_number(condition_number), _knows_mu(nu)

    def plan(j: int, delta: float) -> S2gdPlan:
        inverse = 4 * (kappa - 1) / delta + 2 * kappa
        if knows_mu:
            length = inverse * math.log(2 / delta + (2 * kappa - 1) / (kappa - 1))
        else:
            length = 8 * (kappa - 1) / delta**2 + 8 * kappa / delta + 2 * kappa**2 / (kappa - 1)
        m = math.ceil(length)
        return S2gdPlan(j, kappa / inverse, m, j * (1 + 2 * m / n))

    return _least_work(plan, epsilon, epochs)


def s2gd_contraction(
    condition_number: float, step_size: float, inner_steps: int, nu: Literal["mu", 0] = "mu"
) -> float:
    """The factor c of Theorem 4, by which a stage cuts the expected error if it is below 1.

    Args:
        condition_number: κ = L / μ, above 1.
        step_size: h, in units of 1 / L. From 1/2 on the theorem says nothing, and c is inf.
        inner_steps: m.
        nu: ν is "mu" or 0.

    Example:
        >>> import vrjax
        >>> round(vrjax.theory.s2gd_contraction(100, 0.1, 5000, nu=0), 4)
        0.4975
    """
    kappa, m = _condition_number(condition_number), check_count("inner_steps", inner_steps)
    check_real("step_size", step_size, positive=True)
    h, knows_mu = float(step_size), _knows_mu(nu)
    if h >= 0.5:
        return math.inf
    log_power = m * math.log1p(-h / kappa)
    memory = math.exp(log_power) / -math.expm1(log_power) if knows_mu else kappa / (h * m)
    return (memory + 2 * (1 - 1 / kappa) * h) / (1 - 2 * h)


def s2gd_minimum_work(
    n: int,
    condition_number: float,
    epsilon: float,
    epochs: int | None = None,
    nu: Literal["mu", 0] = "mu",
) -> S2gdPlan:
    """The settings with the least expected work that Theorem 4 allows, found numerically.

    This is problem (20), which Section 7.1 solves. It takes the arguments of `s2gd_plan`, but its
    `passes` count the expected length ξ of a stage, not the longest.

    Example:
        >>> import vrjax
        >>> round(1 / vrjax.theory.s2gd_minimum_work(10**5, 1e4, 1e-6, nu=0).step_size, 1)
        12.3
    """
    n, kappa, knows_mu = _rows(n), _condition_number(condition_number), _knows_mu(nu)

    def plan(j: int, delta: float) -> S2gdPlan:
        def longest(h: float) -> float:
            """The m at which c = Δ."""
            room = delta * (1 - 2 * h) - 2 * (1 - 1 / kappa) * h
            return math.log1p(1 / room) / -math.log1p(-h / kappa) if knows_mu else kappa / h / room

        def expected(h: float, m: float) -> float:
            """ξ, which is the sum (5) in closed form."""
            if not knows_mu:
                return (m + 1) / 2
            return m / -math.expm1(m * math.log1p(-h / kappa)) - kappa / h + 1

        limit = delta / (2 * (delta + 1 - 1 / kappa))
        best = scipy.optimize.minimize_scalar(
            lambda share: math.log(expected(share * limit, longest(share * limit))),
            bounds=(1e-6, 1 - 1e-6),
            options={"xatol": 1e-9},
        )
        h = float(best.x) * limit
        m = math.ceil(longest(h))
        return S2gdPlan(j, h, m, j * (1 + 2 * expected(h, m) / n))

    return _least_work(plan, epsilon, epochs)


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

    Example:
        >>> import vrjax
        >>> vrjax.theory.scsg_plan(10**6, 2.0, 4.0, 1 / 64)
        ScsgPlan(snapshot_size=288, learning_rate=0.000434...)
    """
    n = _rows(n)
    check_choice("target", target, ("objective", "distance"))
    h, mu = _real("heterogeneity", heterogeneity), _real("strong_convexity", strong_convexity)
    smoothness, epsilon = _real("smoothness", smoothness, True), _real("epsilon", epsilon, True)
    gamma = _real("gamma", gamma, True)
    if mu > smoothness:
        raise ValueError(f"strong_convexity must be at most the smoothness, not {mu}.")
    if mu == 0:
        if target == "distance":
            raise ValueError("target='distance' needs a positive strong_convexity.")
        size = max(math.ceil(min(gamma * h / (smoothness * epsilon), n)), 1)
        theta = min(gamma / 18, size / 26) if theta is None else _real("theta", theta, True)
        if 9 * theta >= 2 * gamma * (1 - 13 * theta / size):
            raise ValueError(
                f"theta is too large: 9 θ must be below 2 γ (1 - 13 θ / B), and B is {size}."
            )
        return ScsgPlan(size, theta / (smoothness * size))
    theta = min(gamma / 36, 0.25) if theta is None else _real("theta", theta, True)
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


def _least_work(
    plan: Callable[[int, float], S2gdPlan], epsilon: float, epochs: int | None
) -> S2gdPlan:
    """Call `plan(j, Δ)` for the given j, or for every j that could be the best."""
    epsilon = _real("epsilon", epsilon, True)
    if not 1e-100 <= epsilon < 1:
        raise ValueError(f"epsilon must lie between 1e-100 and 1, not {epsilon}.")
    if epochs is not None:
        return plan(check_count("epochs", epochs), epsilon ** (1 / epochs))
    # A stage's work falls no faster than Δ⁻², so the total rises once j is above 2 log(1/ε).
    counts = range(1, math.ceil(-2 * math.log(epsilon)) + 2)
    return min((plan(j, epsilon ** (1 / j)) for j in counts), key=lambda found: found.passes)


def _real(name: str, value: float, positive: bool = False) -> float:
    check_real(name, value, positive=positive)
    return float(value)


def _rows(n: float) -> int:
    return check_count("n", int(n) if isinstance(n, float) and n.is_integer() else n)


def _condition_number(value: float) -> float:
    if _real("condition_number", value) <= 1:
        raise ValueError(f"condition_number must be above 1, not {value}.")
    return float(value)


def _knows_mu(nu: Literal["mu", 0]) -> bool:
    if nu not in ("mu", 0):
        raise ValueError(f"nu must be 'mu' or 0, not {nu!r}.")
    return bool(nu == "mu")
