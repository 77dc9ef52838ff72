"""Stochastic dual coordinate ascent for GLMs, plain and accelerated."""

import optax

from vrjax._checks import check_count, check_real
from vrjax._types import Key, Scalar
from vrjax.backend.devices import lives_on_cpu
from vrjax.methods.interpolation.acceleration import DualRestart, acceleration, read_restart
from vrjax.methods.interpolation.ascent import ascent
from vrjax.methods.interpolation.duals import GlmDual
from vrjax.methods.interpolation.strata import Strata
from vrjax.methods.options import check_fraction
from vrjax.methods.record import LINEAR, Need, may_hold, require
from vrjax.problems.glm import GLM
from vrjax.sampling.rows import default_batch_size

NEEDS = (
    LINEAR,
    Need("a loss whose conjugate is known", lambda p: p.loss.mismatch is not None),
    Need("l2 above zero", lambda p: may_hold(lambda l2: l2 > 0, p.l2)),
)


def sdca(
    problem: GLM, *, batch_size: int | None = None, key: Key = None
) -> optax.GradientTransformationExtraArgs:
    """Stochastic dual coordinate ascent. With one multiplier α_i for each row, a step is

        α_i <- argmin_u  loss_i*(u) - u x_i·w + |x_i|² (u - α_i)² / (2 n l2)
        w <- ∇penalty*(-mean_i α_i x_i)

    It has no step size, and takes the plain hinge loss. It starts from α = 0 whatever the params
    are. See Shalev-Shwartz and Zhang, "Stochastic Dual Coordinate Ascent Methods for Regularized
    Loss Minimization".

    Args:
        problem: A `glm` with `l2 > 0`. It may also have l1, another penalty, weights and an
            intercept.
        batch_size: The distinct rows in each step. Their steps are shortened as far as the rows
            are correlated, so a larger batch takes more passes.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([0, 1]), loss="hinge", l2=0.1)
        >>> vrjax.solve(problem, "sdca").params.round(3).tolist()
        [-1.0, 1.0]
    """
    require("sdca", problem, NEEDS)
    return ascent("sdca", _dual(problem, batch_size), key).transformation()


def accelerated_sdca(
    problem: GLM,
    *,
    batch_size: int | None = None,
    restart: DualRestart = "adaptive",
    shrinking: bool = True,
    dual_convexity: Scalar | None = None,
    step_scale: Scalar = 1.0,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """The accelerated proximal coordinate gradient method (APCG) on a GLM's dual.

        y = (1 - γ) x + γ z
        z_i <- argmin_u  loss_i*(u) - u x_i·w(y) + n γ |x_i|² (u - z_i)² / (2 n l2)
        x <- y + n γ (z_new - z)

    γ falls from 1 / n like 2 / t, and for a smooth loss stops at the value that gives the linear
    rate. The params are w(x). It starts from x = z = 0 whatever the params are. See Lin, Lu and
    Xiao, "An Accelerated Proximal Coordinate Gradient Method and its Application to Regularized
    Empirical Risk Minimization".

    Args:
        problem: A `glm` with `l2 > 0`, as for `sdca`.
        batch_size: The distinct rows in each step.
        restart: When the momentum is dropped: as the steps shrink ("adaptive"), never (None), or
            after that many steps, rounded up to whole passes. An intercept needs restarts.
        shrinking: Whether each adaptive restart sets aside the rows whose multipliers rest on a
            bound, until the next. Steps then go to the rows that still matter.
        dual_convexity: μ, at most 1: the dual's strong convexity, over its curvature along one
            coordinate. γ then stays at √μ / n from the start, as in the paper's method for a
            known μ. The default follows from the loss's smoothness.
        step_scale: A factor on the length of every step. Above 1 it may diverge.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([0, 1]), loss="hinge", l2=0.1)
        >>> vrjax.solve(problem, "accelerated_sdca").params.round(3).tolist()
        [-1.0, 1.0]
    """
    require("accelerated_sdca", problem, NEEDS)
    restart = read_restart(restart)
    if restart is None and problem.fit_intercept:
        raise ValueError("restart cannot be None with an intercept, which is set at each restart.")
    if dual_convexity is not None:
        check_fraction("dual_convexity", dual_convexity, positive=True)
    check_real("step_scale", step_scale, positive=True)
    options = restart, shrinking, dual_convexity, step_scale
    return acceleration(
        "accelerated_sdca", _dual(problem, batch_size), key, *options
    ).transformation()


def _dual(problem: GLM, batch_size: int | None) -> GlmDual:
    if batch_size is None:
        batch_size = 1 if lives_on_cpu(problem) else default_batch_size(problem)
    return GlmDual(
        Strata(problem, min(check_count("batch_size", batch_size), problem.num_examples))
    )
