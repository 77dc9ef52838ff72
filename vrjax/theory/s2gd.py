"""Konečný and Richtárik, "Semi-Stochastic Gradient Descent Methods"."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import scipy.optimize

from vrjax._checks import check_count, check_real
from vrjax.theory.arguments import real, row_count


class S2gdPlan(NamedTuple):
    """Settings with which S2GD cuts the error by a factor ε.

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
    *,
    failure_probability: float | None = None,
) -> S2gdPlan:
    """The step (24) and stage length (25) of Theorem 6, with the work `j (n + 2 m)`.

    Args:
        n: The number of rows.
        condition_number: κ = L / μ, above 1.
        epsilon: ε, between 0 and 1.
        epochs: j. The default is the one with the least work.
        nu: ν is "mu" or 0.
        failure_probability: ρ, for Theorem 5: one run then cuts its error by ε with a probability
            of at least 1 - ρ. By default it is the expected error that is cut.

    Example:
        >>> import vrjax
        >>> plan = vrjax.theory.s2gd_plan(10**9, 1e3, 1e-6)
        >>> plan.epochs, round(plan.passes, 2)
        (2, 2.12)
    """
    n, kappa, knows_mu = row_count(n), _condition_number(condition_number), _knows_mu(nu)

    def plan(j: int, delta: float) -> S2gdPlan:
        inverse = 4 * (kappa - 1) / delta + 2 * kappa
        if knows_mu:
            length = inverse * math.log(2 / delta + (2 * kappa - 1) / (kappa - 1))
        else:
            length = 8 * (kappa - 1) / delta**2 + 8 * kappa / delta + 2 * kappa**2 / (kappa - 1)
        m = math.ceil(length)
        return S2gdPlan(j, kappa / inverse, m, j * (1 + 2 * m / n))

    return _least_work(plan, epsilon, epochs, failure_probability)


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
    *,
    failure_probability: float | None = None,
) -> S2gdPlan:
    """The settings with the least expected work that Theorem 4 allows, found numerically.

    This is problem (20), which Section 7.1 solves. It takes the arguments of `s2gd_plan`, but its
    `passes` count the expected length ξ of a stage, not the longest.

    Example:
        >>> import vrjax
        >>> round(1 / vrjax.theory.s2gd_minimum_work(10**5, 1e4, 1e-6, nu=0).step_size, 1)
        12.3
    """
    n, kappa, knows_mu = row_count(n), _condition_number(condition_number), _knows_mu(nu)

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

    return _least_work(plan, epsilon, epochs, failure_probability)


class S2gdConvexPlan(NamedTuple):
    """Settings for a perturbed problem. The last three bear the names of `s2gd`'s options.

    Attributes:
        epochs: j.
        passes: The work over n, counting two gradients for each step as the paper does.
    """

    epochs: int
    passes: float
    learning_rate: float
    inner_steps: int
    perturbation: float


def s2gd_convex_plan(
    n: int,
    smoothness: float,
    epsilon: float,
    *,
    perturbation: float | None = None,
    failure_probability: float | None = None,
    epochs: int | None = None,
    nu: Literal["mu", 0] = "mu",
) -> S2gdConvexPlan:
    """Theorem 8, for an f that is convex but not strongly so.

    S2GD runs on `f + μ |x - x_0|² / 2`, with the settings of Theorem 6 for κ = (L + μ) / μ. Then

        f(x_j) - f* <= ε (f(x_0) - f*) + μ |x_0 - x*|² / 2.

    Args:
        n: The number of rows.
        smoothness: L.
        epsilon: ε, between 0 and 1.
        perturbation: μ. The default is the theorem's choice, ε.
        failure_probability: ρ, the chance that one run may miss the bound. By default the bound is
            on the expected error.
        epochs: j. The default is the one with the least work.
        nu: ν is "mu" or 0.

    Example:
        >>> import vrjax
        >>> plan = vrjax.theory.s2gd_convex_plan(10**9, 1.0, 1e-3, failure_probability=0.01)
        >>> plan.epochs, plan.perturbation, round(plan.passes, 2)
        (2, 0.001, 2.03)
    """
    _fraction("epsilon", epsilon)
    mu = real("perturbation", epsilon if perturbation is None else perturbation, True)
    whole = real("smoothness", smoothness, True) + mu
    plan = s2gd_plan(n, whole / mu, epsilon, epochs, nu, failure_probability=failure_probability)
    return S2gdConvexPlan(plan.epochs, plan.passes, plan.step_size / whole, plan.inner_steps, mu)


def _least_work(
    plan: Callable[[int, float], S2gdPlan], epsilon: float, epochs: int | None, rho: float | None
) -> S2gdPlan:
    """Call `plan(j, Δ)` for the given j, or for every j that could be the best."""
    epsilon = _fraction("epsilon", epsilon)
    if rho is not None:  # by Markov's inequality, c^j must then be at most ε ρ
        epsilon = _fraction(
            "epsilon times failure_probability", epsilon * _fraction("failure_probability", rho)
        )
    if epochs is not None:
        return plan(check_count("epochs", epochs), epsilon ** (1 / epochs))
    # A stage's work falls no faster than Δ⁻², so the total rises once j is above 2 log(1/ε).
    counts = range(1, math.ceil(-2 * math.log(epsilon)) + 2)
    return min((plan(j, epsilon ** (1 / j)) for j in counts), key=lambda found: found.passes)


def _fraction(name: str, value: float) -> float:
    if not 1e-100 <= real(name, value, True) < 1:
        raise ValueError(f"{name} must lie between 1e-100 and 1, not {value}.")
    return float(value)


def _condition_number(value: float) -> float:
    if real("condition_number", value) <= 1:
        raise ValueError(f"condition_number must be above 1, not {value}.")
    return float(value)


def _knows_mu(nu: Literal["mu", 0]) -> bool:
    if nu not in ("mu", 0):
        raise ValueError(f"nu must be 'mu' or 0, not {nu!r}.")
    return bool(nu == "mu")
