"""Universal dual averaging, which adapts to smoothness and noise without being told them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from vrjax._checks import check_real
from vrjax._tree import like
from vrjax._types import Params, Scalar
from vrjax.methods.dual_averaging.conversion import anytime_online_to_batch
from vrjax.methods.dual_averaging.ftrl import optimistic_ftrl
from vrjax.methods.dual_averaging.weights import accumulator
from vrjax.methods.pair import optax_pair
from vrjax.penalties.penalty import Penalty, as_penalty


class ConfinedState(NamedTuple):
    """A learner's state, and the centre of the box in which it plays."""

    learner: optax.OptState
    centre: Params


def universal_dual_averaging(
    radius: Scalar, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """`anytime_online_to_batch` around `optimistic_ftrl` with AdaGrad's steps, and α_t = t.

        η_{t,j} = 2 / R sqrt(Σ_{s≤t} s² (g_s - g_{s-1})_j²)

    With one setting, the error falls as 1/T² + σ/√T if f is smooth, and as 1/√T if it is not.
    `params` is also the reported point. The bounds need unbiased gradients and unaltered
    updates, so a clip before it or a scale after it voids them. This is Theorem F.4.2.1 of
    Joulani, Raj, György and Szepesvári, "A Simpler Approach to Accelerated Stochastic
    Optimization: Iterative Averaging Meets Optimism".

    Args:
        radius: R, a bound on each coordinate's distance to a solution. The theorem needs a
            bounded domain, so each is kept within R of its start: a solution further away is
            never reached. Under a penalty that is not separable, R is a Euclidean distance, all
            coordinates share one step, and only that penalty confines them.
        penalty: φ: a penalty or constraint from `vrjax.penalties`.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> opt, x = vrjax.universal_dual_averaging(3.0), jnp.zeros(2)
        >>> jax.jit(opt.update)(jnp.array([0.0, -1e6]), opt.init(x), x)[0].round(3).tolist()
        [0.0, 2.0]
    """
    check_real("radius", radius, positive=True)
    return within(radius, penalty)


def within(radius: Params, penalty: Penalty | None) -> optax.GradientTransformationExtraArgs:
    """The same, where under a separable penalty each coordinate may have a radius of its own."""
    phi, rate = as_penalty(penalty), jax.tree.map(lambda r: r / 2, radius)
    learner = optimistic_ftrl(rate, weights="linear", penalty=penalty, adaptive=True)
    if not phi.separable:
        return anytime_online_to_batch(learner)

    def init(params: Params) -> ConfinedState:
        return ConfinedState(learner.init(params), accumulator(phi.restore(params)))

    def update(
        updates: Params, state: ConfinedState, params: Params, **extra: object
    ) -> tuple[Params, ConfinedState]:
        move, inner = learner.update(updates, state.learner, params, **extra)
        # Each coordinate's problem is convex in one variable, so clipping solves it on the box.
        move = jax.tree.map(
            lambda m, x, centre, r: jnp.clip(m, centre - r - x, centre + r - x),
            move,
            params,
            state.centre,
            jax.tree.broadcast(radius, params),
        )
        return like(move, params), ConfinedState(inner, state.centre)

    return anytime_online_to_batch(optax_pair("Dual averaging", init, update))
