"""Dual coordinate ascent for interpolation problems, plain and accelerated."""

import optax

from vrjax._checks import check_choice
from vrjax._types import Key
from vrjax.methods.interpolation.acceleration import DualRestart, acceleration, read_restart
from vrjax.methods.interpolation.ascent import ascent
from vrjax.methods.interpolation.duals import InterpolationDual
from vrjax.methods.interpolation.strata import Strata
from vrjax.methods.options import Sampling
from vrjax.methods.record import Need, require
from vrjax.problems.interpolation import Interpolation

INTERPOLATION = Need(
    "an interpolation or perceptron problem", lambda p: isinstance(p, Interpolation)
)


def dual_coordinate_ascent(
    problem: Interpolation, *, sampling: Sampling = "uniform", key: Key = None
) -> optax.GradientTransformationExtraArgs:
    """Randomised Dykstra. With Π_i the projection onto example i's set, a step is

        α_i <- α_i + (n / L_i) (x_i·θ - Π_i(x_i·θ + (L_i / n) α_i))
        θ <- ∇ψ*(-mean_i α_i x_i)

    It starts from α = 0 whatever the params are. See Algorithm 23 of Raj and Bach, "Explicit
    Regularization of Stochastic Gradient Methods through Duality".

    Args:
        problem: From `interpolation` or `perceptron`.
        sampling: "uniform", or "importance" for examples in proportion to L_i.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.interpolation(jnp.array([[1.0, 1.0]]), 2.0, 2.0)
        >>> vrjax.solve(problem, "dual_coordinate_ascent").params.round(3).tolist()
        [1.0, 1.0]
    """
    require("dual_coordinate_ascent", problem, (INTERPOLATION,))
    check_choice("sampling", sampling, ("uniform", "importance"))
    dual = InterpolationDual(Strata(problem, importance=sampling == "importance"))
    return ascent("dual_coordinate_ascent", dual, key).transformation()


def accelerated_dual_coordinate_ascent(
    problem: Interpolation,
    *,
    restart: DualRestart = "adaptive",
    shrinking: bool = True,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Accelerated randomised Dykstra. From γ = 1 / n, a step on a uniform example i is

        y = (1 - γ) α + γ z
        z_i <- z_i + (x_i·θ(y) - Π_i(x_i·θ(y) + γ L_i z_i)) / (γ L_i)
        α <- y + n γ (z_new - z),    γ <- (sqrt(γ⁴ + 4 γ²) - γ²) / 2

    and costs O(d). The params are θ(α). It starts from α = z = 0 whatever the params are. See
    Algorithms 24 to 26 of Raj and Bach, "Explicit Regularization of Stochastic Gradient Methods
    through Duality".

    Args:
        problem: From `interpolation` or `perceptron`.
        restart: When the momentum is dropped: as the steps shrink ("adaptive"), never (None, as
            in the paper), or after that many steps, rounded up to whole passes.
        shrinking: Whether each adaptive restart sets aside the rows whose multipliers rest on a
            bound, until the next. Steps then go to the rows that still matter.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.perceptron(jnp.array([[1.0, 0.0], [0.0, 2.0]]), jnp.array([1, -1]))
        >>> vrjax.solve(problem, "accelerated_dual_coordinate_ascent").params.round(3).tolist()
        [1.0, -0.5]
    """
    name = "accelerated_dual_coordinate_ascent"
    require(name, problem, (INTERPOLATION,))
    dual = InterpolationDual(Strata(problem))
    return acceleration(name, dual, key, read_restart(restart), shrinking).transformation()
