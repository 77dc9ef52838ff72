"""Adaptive optimistic follow-the-regularised-leader, and plain dual averaging."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vrjax._checks import check_choice, check_rate
from vrjax._tree import like
from vrjax._types import Params
from vrjax.methods.dual_averaging.weights import (
    Round,
    Weights,
    accumulator,
    check_weights,
    next_round,
    no_round,
    towards,
)
from vrjax.methods.pair import optax_pair
from vrjax.penalties.penalty import Penalty, as_penalty

Rate: TypeAlias = Params | Callable[[Array], Params]
"""One step size, or one for each coordinate; or a schedule of either."""


class FtrlState(NamedTuple):
    """Sums are kept as weighted means, so that none grows with the weights.

    Attributes:
        round: The last round whose gradient is in.
        next_share: α_t / α_{1:t} for the point just chosen, which a conversion around it reads.
        origin: The regulariser's centre.
        mean_gradient: Σ α_s g_s / α_{1:t}.
        hint: g̃ for the point just chosen; None unless the steps are adaptive.
        spread: sqrt(Σ α_s² (g_s - g̃_s)²) / α_{1:t}; None unless the steps are adaptive.
    """

    round: Round
    next_share: Array
    origin: Params
    mean_gradient: Params
    hint: Params | None
    spread: Params | None


class PenalisedFtrlState(FtrlState):
    """The same with a penalty, which tells `solve` not to add the problem's."""

    applies_penalty = True


def optimistic_ftrl(
    learning_rate: Rate,
    *,
    weights: Weights = "uniform",
    hint: Literal["last"] | None = "last",
    penalty: Penalty | None = None,
    constraint: Penalty | None = None,
    adaptive: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """AO-FTRL, the online learner from which the other dual averaging methods are built.

        x_{t+1} = argmin ⟨Σ_{s≤t} α_s g_s + α_{t+1} g̃_{t+1}, x⟩ + α_{1:t+1} φ(x)
                         + Σ_j η_j (x_j - x_{1,j})² / 2

    over the constraint, where x_1 is the params given to `init`. A link after it in a chain
    moves the params off this minimiser, which voids the regret bound. These are (F.4) to (F.6) of
    Joulani, Raj, György and Szepesvári, "A Simpler Approach to Accelerated Stochastic
    Optimization: Iterative Averaging Meets Optimism".

    Args:
        learning_rate: 1 / η: a number, a pytree like the params with a step for each leaf or
            coordinate, or a schedule that returns either. The bound needs it not to rise.
        weights: α_t: "uniform" (1), "linear" (t), or a function of t = 1, 2, ...
        hint: g̃, the guess at the next gradient: the "last" one, or None for zero. Pass your own
            as `update(grads, state, params, hint=guess)`.
        penalty: φ, from `vrjax.penalties`.
        constraint: A constraint from `vrjax.penalties`.
        adaptive: Whether η_j is multiplied by `sqrt(Σ α_s² (g_s - g̃_s)_j²)`, with each increase
            centred on that round's point (Theorem F.4.2.1). Under a penalty that is not
            separable, all coordinates share the root of the sum of those squares.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> opt, x = vrjax.optimistic_ftrl(0.25), jnp.zeros(2)
        >>> jax.jit(opt.update)(jnp.array([1.0, -2.0]), opt.init(x), x)[0].tolist()
        [-0.5, 1.0]
    """
    check_choice("hint", hint, ("last", None))
    check_weights(weights)
    if not callable(learning_rate):
        for rate in jax.tree.leaves(learning_rate) or [learning_rate]:
            check_rate(rate, scalar=False)
    penalised = penalty is not None or constraint is not None
    phi, optimistic = _with_constraint(penalty, constraint), hint == "last"

    def init(params: Params) -> FtrlState:
        phi.check(params)
        origin, before = accumulator(params), no_round(params)
        spread = optax.tree.zeros_like(origin if phi.separable else before.total)
        return (PenalisedFtrlState if penalised else FtrlState)(
            round=before,
            next_share=before.share + 1,
            origin=origin,
            mean_gradient=optax.tree.zeros_like(origin),
            hint=optax.tree.zeros_like(origin) if adaptive else None,
            spread=spread if adaptive else None,
        )

    def update(
        updates: Params,
        state: FtrlState,
        params: Params,
        *,
        hint: Params | None = None,
        averaging_weights: Weights = weights,
        **extra: object,
    ) -> tuple[Params, FtrlState]:
        gradient = like(updates, state.origin)
        now = next_round(averaging_weights, state.round)
        following = next_round(averaging_weights, now)
        if hint is None:
            hint = gradient if optimistic else optax.tree.zeros_like(gradient)
        mean_gradient = towards(state.mean_gradient, gradient, now.share)
        rate = learning_rate(state.round.t) if callable(learning_rate) else learning_rate
        state = state._replace(round=now, next_share=following.share, mean_gradient=mean_gradient)
        if adaptive:
            state = _adapt(state, gradient, params, phi.separable)
            state = state._replace(hint=like(hint, gradient))
            scale = jax.tree.map(lambda s: _inverse((1 - following.share) * s), state.spread)
        else:
            scale = following.total
        step = _steps(rate, scale, state.origin)
        point = leader(state.origin, towards(mean_gradient, hint, following.share), step)
        point = phi.prox(point, step) if penalised else point
        return like(optax.tree.sub(point, params), params), state

    return optax_pair("Dual averaging", init, update, needs_gradient=True)


def dual_averaging(
    learning_rate: Rate, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """Regularised dual averaging: `optimistic_ftrl` with equal weights and no hint.

        x_{t+1} = argmin ⟨Σ_{s≤t} g_s, x⟩ + (t + 1) φ(x) + |x - x_1|² / (2 learning_rate)

    An l1 penalty is weighed against the mean of all the gradients, not the latest, so the
    iterates hold exact zeros even under noise. A later link that rescales the updates loses
    them. `eval_params` gives the iterate; wrap it in `online_to_batch` for the average. See Xiao,
    "Dual Averaging Methods for Regularized Stochastic Learning and Online Optimization".

    Args:
        learning_rate: As for `optimistic_ftrl`. Use 1 / L for exact gradients, and under noise a
            schedule such as `lambda count: c / jnp.sqrt(count + 1)`.
        penalty: φ: a penalty or constraint from `vrjax.penalties`.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> opt, x = vrjax.dual_averaging(0.5, penalty=vrjax.penalties.l1(0.5)), jnp.zeros(2)
        >>> jax.jit(opt.update)(jnp.array([0.3, -3.0]), opt.init(x), x)[0].tolist()
        [0.0, 1.0]
    """
    return optimistic_ftrl(learning_rate, hint=None, penalty=penalty)


def leader(origin: Params, slope: Params, step: Params) -> Params:
    """`origin - step * slope`, whose prox is the leader, for one step or one per coordinate."""
    steps = jax.tree.broadcast(step, origin)
    return jax.tree.map(lambda x, g, s: (x - s * g).astype(x.dtype), origin, slope, steps)


def _with_constraint(penalty: Penalty | None, constraint: Penalty | None) -> Penalty:
    phi = as_penalty(penalty)
    if constraint is None:
        return phi
    if not isinstance(constraint, Penalty) or constraint.term is None:
        raise TypeError(
            f"constraint must be one such as vrjax.penalties.box(0, 1), not {constraint!r}."
        )
    if phi.term is not None:
        raise ValueError("With a constraint, penalty can only be l1, l2 or elastic_net.")
    return Penalty(phi.l1 + constraint.l1, phi.l2 + constraint.l2, constraint.term)


def _adapt(state: FtrlState, gradient: Params, point: Params, separable: bool) -> FtrlState:
    """Grow η by this round's surprise, and move the centre by the increase's share of η."""
    share, surprise = state.round.share, optax.tree.sub(gradient, state.hint)
    surprise = surprise if separable else optax.tree.norm(surprise)
    before = optax.tree.scale(1 - share, state.spread)
    spread = jax.tree.map(lambda s, e: jnp.hypot(s, share * e), before, surprise)
    gains = jax.tree.map(lambda new, old: (new - old) * _inverse(new), spread, before)
    origin = jax.tree.map(towards, state.origin, point, jax.tree.broadcast(gains, state.origin))
    return state._replace(origin=origin, spread=like(spread, state.spread))


def _inverse(value: Array) -> Array:
    """1 / value, huge but finite at zero: a coordinate with no gradient yet obeys φ alone."""
    return 1 / jnp.maximum(value, jnp.finfo(value.dtype).tiny ** 0.6)


def _steps(rate: Any, scale: Any, model: Params) -> Params:
    """The product of two steps: one number if both are, and else shaped like the params."""
    if all(jax.tree_util.all_leaves([step]) and np.ndim(step) == 0 for step in (rate, scale)):
        return rate * scale
    try:
        rate, scale = (jax.tree.broadcast(step, model) for step in (rate, scale))
        return jax.tree.map(lambda x, a, b: jnp.broadcast_to(a * b, x.shape), model, rate, scale)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"learning_rate must be one number or shaped like the params, "
            f"{jax.tree.map(jnp.shape, model)}, not {jax.tree.map(jnp.shape, rate)}."
        ) from error
