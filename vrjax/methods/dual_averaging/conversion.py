"""Turn an online learner into an optimiser, by averaging the points that it plays."""

from collections.abc import Mapping
from typing import NamedTuple

import optax
from jax import Array

from vrjax._tree import like, per_row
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
from vrjax.methods.reporting import states_with, where_unmasked


class OnlineToBatchState(NamedTuple):
    """The learner's state, the round of the current params, and the average of those before."""

    learner: optax.OptState
    round: Round
    average: Params

    def reported(self, params: Params) -> Params:
        def include(average: Array, latest: Array) -> Array:
            return like(towards(average, latest, per_row(self.round.share, average)), latest)

        return where_unmasked(include, self.average, params)


class AnytimeState(NamedTuple):
    """The learner's state, the round of the current params, and the learner's own point x_t."""

    learner: optax.OptState
    round: Round
    iterate: Params

    def reported(self, params: Params) -> Params:
        return params


def online_to_batch(
    learner: optax.GradientTransformation, *, weights: Weights | None = None
) -> optax.GradientTransformationExtraArgs:
    """Take gradients at a learner's own points, and report their weighted average.

    The learner is sent `α_t g_t`, and `eval_params` gives `Σ α_t x_t / α_{1:T}`, whose expected
    error is at most the learner's regret over α_{1:T}. A clip before it biases the gradients, which
    voids that. This is Algorithm 16 of Joulani, Raj, György and Szepesvári, "A Simpler Approach to
    Accelerated Stochastic Optimization: Iterative Averaging Meets Optimism".

    Args:
        learner: Any optax optimiser.
        weights: α_t: "uniform", "linear" (t), or a function of t = 1, 2, ... An `optimistic_ftrl`
            learner takes these in place of its own, and applies them once. The default is the
            learner's own if it has any, and else "uniform".

    Example:
        >>> import jax.numpy as jnp, optax, vrjax
        >>> opt, x = vrjax.online_to_batch(optax.sgd(1.0)), jnp.zeros(1)
        >>> updates, state = opt.update(jnp.ones(1), opt.init(x), x)
        >>> vrjax.eval_params(state, x + updates).tolist()
        [-0.5]
    """
    learner = _checked(learner, weights)

    def init(params: Params) -> OnlineToBatchState:
        return OnlineToBatchState(
            learner.init(params), _first(weights, params), accumulator(params)
        )

    def update(
        updates: Params, state: OnlineToBatchState, params: Params, **extra: object
    ) -> tuple[Params, OnlineToBatchState]:
        average = towards(state.average, params, state.round.share)
        move, inner, following = _play(learner, weights, updates, state, params, extra)
        return move, OnlineToBatchState(inner, following, average)

    return optax_pair("online_to_batch", init, update, needs_gradient=True)


def anytime_online_to_batch(
    learner: optax.GradientTransformation, *, weights: Weights | None = None
) -> optax.GradientTransformationExtraArgs:
    """Take gradients at the running average of a learner's points, and report that average.

        x̄_{t+1} = x̄_t + α_{t+1} / α_{1:t+1} (x_{t+1} - x̄_t)

    The learner is sent `α_t g_t`. `params` is x̄_t, so the bound of `online_to_batch` holds for
    the params themselves, and an optimistic learner is accelerated. A later link that changes
    the updates voids both: put it inside, after the learner. This is Cutkosky's conversion,
    Algorithm 17 of Joulani, Raj, György and Szepesvári, "A Simpler Approach to Accelerated
    Stochastic Optimization: Iterative Averaging Meets Optimism".

    Args:
        learner: Any optax optimiser.
        weights: As for `online_to_batch`.

    Example:
        >>> import jax.numpy as jnp, optax, vrjax
        >>> opt, x = vrjax.anytime_online_to_batch(optax.sgd(1.0)), jnp.zeros(1)
        >>> opt.update(jnp.ones(1), opt.init(x), x)[0].tolist()
        [-0.5]
    """
    learner = _checked(learner, weights)

    def init(params: Params) -> AnytimeState:
        iterate = accumulator(params)
        return AnytimeState(learner.init(iterate), _first(weights, params), iterate)

    def update(
        updates: Params,
        state: AnytimeState,
        params: Params,
        **extra: object,
    ) -> tuple[Params, AnytimeState]:
        gradient = like(updates, state.iterate)
        move, inner, following = _play(learner, weights, gradient, state, state.iterate, extra)
        iterate = optax.apply_updates(state.iterate, move)
        move = optax.tree.scale(following.share, optax.tree.sub(iterate, params))
        return like(move, params), AnytimeState(inner, following, iterate)

    return optax_pair("Anytime averaging", init, update, needs_gradient=True)


def _checked(
    learner: optax.GradientTransformation, weights: Weights | None
) -> optax.GradientTransformationExtraArgs:
    if not isinstance(learner, optax.GradientTransformation):
        raise TypeError(
            f"learner must be an optax transformation, such as optax.sgd(0.1), not {learner!r}."
        )
    if weights is not None:
        check_weights(weights)
    return optax.with_extra_args_support(learner)


def _first(weights: Weights | None, params: Params) -> Round:
    return next_round(weights or "uniform", no_round(params))


def _play(
    learner: optax.GradientTransformationExtraArgs,
    weights: Weights | None,
    gradient: Params,
    state: OnlineToBatchState | AnytimeState,
    point: Params,
    extra: Mapping[str, object],
) -> tuple[Params, optax.OptState, Round]:
    """Send the learner one weighted loss. Return its move, its state and the next round."""
    following = next_round(weights or "uniform", state.round)
    weighs_itself = bool(states_with("next_share", state.learner))
    if weights is not None and weighs_itself:
        extra = {**extra, "averaging_weights": weights}
    elif weights is not None:
        gradient = like(optax.tree.scale(state.round.share * state.round.total, gradient), gradient)
    move, inner = learner.update(gradient, state.learner, point, **extra)
    if weighs_itself:
        share = states_with("next_share", inner)[0].next_share
        following = following._replace(share=like(share, following.share))
    return move, inner, following
