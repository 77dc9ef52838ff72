"""Accelerated proximal dual averaging: an optimistic learner inside anytime averaging."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_real
from vrjax._tree import like
from vrjax._types import Params, Scalar
from vrjax.methods.dual_averaging.ftrl import FtrlState, optimistic_ftrl
from vrjax.methods.dual_averaging.weights import Geometric
from vrjax.methods.pair import optax_pair
from vrjax.penalties.penalty import Penalty, as_penalty


def accelerated_dual_averaging(
    smoothness: Scalar,
    penalty: Penalty | None = None,
    *,
    noise: Scalar | None = None,
    strong_convexity: Scalar | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Minimise f + φ at the optimal rate: `anytime_online_to_batch` around `optimistic_ftrl`.

    The hint is the last gradient. With D the distance from the start to a solution and σ² the
    variance of a gradient, the regimes of Corollary F.4.1.1 are:

        options               α_t        η_t             error after T steps
        noise=η               t          4 L + η t^1.5   L D² / T² + (η D² + σ² / η) / √T
        none, φ holding l2    t          4 L             L D² / T² + σ² / (l2 T)
        none, σ = 0           t          4 L             L D² / T²
        strong_convexity=μ    geometric  0               (1 - 1 / sqrt(2 (L + μ) / μ))^T, if σ = 0

    `params` is also the reported point. It is an average, so l1 makes its entries small rather
    than zero. The bounds need unbiased gradients and unaltered updates, so a clip before it or a
    scale after it voids them. See Joulani, Raj, György and Szepesvári, "A Simpler Approach to
    Accelerated Stochastic Optimization: Iterative Averaging Meets Optimism".

    Args:
        smoothness: L, the Lipschitz constant of f's gradient.
        penalty: φ: a penalty or constraint from `vrjax.penalties`.
        noise: η, best near σ / D. Noisy gradients need it unless φ is strongly convex.
        strong_convexity: μ, that of f + φ, such as the penalty's l2. For exact gradients only.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> opt = vrjax.accelerated_dual_averaging(1.0, penalty=vrjax.penalties.l1(0.5))
        >>> x = jnp.zeros(2)
        >>> jax.jit(opt.update)(jnp.array([0.3, -1.5]), opt.init(x), x)[0].round(3).tolist()
        [0.0, 0.5]
    """
    check_real("smoothness", smoothness, positive=True)
    phi, mu = as_penalty(penalty), strong_convexity
    if noise is not None:
        check_real("noise", noise)

    def learning_rate(count: Array) -> Scalar:
        t = count + 2.0  # the round of the point that is being chosen
        return 1 / (4 * smoothness + (0 if noise is None else noise * t**1.5))

    if mu is None:
        learner = optimistic_ftrl(learning_rate, weights="linear", penalty=penalty)
    elif noise is None:
        learner = _geometric_learner(smoothness, penalty, mu)
    else:
        raise ValueError(
            "Give noise or strong_convexity, not both: the linear rate needs exact gradients. "
            "Under noise, a penalty's l2 term is used without being named."
        )

    def update(
        updates: Params, state: FtrlState, params: Params, **extra: object
    ) -> tuple[Params, FtrlState]:
        if mu is not None:
            updates = jax.tree.map(
                lambda g, ridge, x, origin: g + ridge - mu * (x - origin),
                updates,
                jax.grad(Penalty(l2=phi.l2).value)(params),
                params,
                state.origin,
            )
        # This learner's next point does not depend on its last. Shown x̄_t in its place, it returns
        # x_{t+1} - x̄_t, so that Algorithm 17 needs no copy of x_t.
        move, state = learner.update(updates, state, params)
        return like(optax.tree.scale(state.next_share, move), params), state

    return optax_pair("accelerated_dual_averaging", learner.init, update, needs_gradient=True)


def _geometric_learner(
    smoothness: Scalar, penalty: Penalty | None, mu: Scalar
) -> optax.GradientTransformationExtraArgs:
    """Regime (iii), with `μ |x - x_1|² / 2` in the place of φ's own l2 term.

    `update` adds the difference between the two to f. Since the weights are rescaled to a sum of
    1, that term is a regulariser with a constant η = μ, and nothing grows with t.
    """
    check_real("strong_convexity", mu, positive=True)
    kappa = (smoothness + jnp.maximum(as_penalty(penalty).l2, mu)) / mu
    rest = None if penalty is None else dataclasses.replace(penalty, l2=0.0)
    return optimistic_ftrl(1 / mu, weights=Geometric((2 * kappa) ** -0.5), penalty=rest)
