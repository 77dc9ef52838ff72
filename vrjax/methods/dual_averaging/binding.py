"""The methods that need only gradients, as `solve` runs them on a problem.

Each takes the problem's penalty, and full gradients unless `batch_size` is below the rows' number.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_real
from vrjax._tree import like, ratio
from vrjax._types import Key, Params, Scalar
from vrjax.methods.dual_averaging import accelerated, conversion, ftrl, universal
from vrjax.methods.dual_averaging.weights import Weights
from vrjax.methods.feeding import feed, is_sampled
from vrjax.methods.pair import optax_pair
from vrjax.methods.record import SUM
from vrjax.methods.step_size import LearningRate, StepSize, step_size
from vrjax.penalties.penalty import Penalty
from vrjax.problems.base import SumProblem

Transformation: TypeAlias = optax.GradientTransformationExtraArgs

_RADIUS_REVIEW = 16
"""The steps between two looks at whether a guessed radius is too small."""


def optimistic_ftrl(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    weights: Weights = "uniform",
    hint: Literal["last"] | None = "last",
    adaptive: bool = False,
    batch_size: int | None = None,
    key: Key = None,
) -> Transformation:
    """The default step is 1 / (2 L α_t), since a hint makes 1 / L unstable."""
    if adaptive and learning_rate is None:
        learning_rate = 1.0  # an adaptive step is a distance, to which L says nothing
    learner = functools.partial(
        ftrl.optimistic_ftrl, weights=weights, hint=hint, penalty=problem.penalty, adaptive=adaptive
    )
    return _online("optimistic_ftrl", problem, learner, learning_rate, 2, weights, batch_size, key)


def dual_averaging(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    key: Key = None,
) -> Transformation:
    """The default step is 1 / L."""
    learner = functools.partial(ftrl.dual_averaging, penalty=problem.penalty)
    return _online("dual_averaging", problem, learner, learning_rate, 1, None, batch_size, key)


def online_to_batch(
    problem: SumProblem,
    *,
    learner: optax.GradientTransformation | None = None,
    weights: Weights | None = None,
    batch_size: int | None = None,
    key: Key = None,
) -> Transformation:
    """The default learner is `dual_averaging`."""

    def make(rate: ftrl.Rate) -> Transformation:
        own = ftrl.dual_averaging(rate, problem.penalty) if learner is None else learner
        return conversion.online_to_batch(own, weights=weights)

    rate = None if learner is None else 1.0
    return _online("online_to_batch", problem, make, rate, 1, weights, batch_size, key)


def anytime_online_to_batch(
    problem: SumProblem,
    *,
    learner: optax.GradientTransformation | None = None,
    weights: Weights | None = None,
    batch_size: int | None = None,
    key: Key = None,
) -> Transformation:
    """The default learner is the `optimistic_ftrl` of `accelerated_dual_averaging`."""

    def make(rate: ftrl.Rate) -> Transformation:
        own = ftrl.optimistic_ftrl(rate, weights="linear", penalty=problem.penalty)
        return conversion.anytime_online_to_batch(learner or own, weights=weights)

    rate = None if learner is None else 1.0
    exact = functools.partial(_steepness, weights) if callable(weights) else None
    shrink = (weights or "linear") if is_sampled(problem, batch_size) else exact
    return _online("anytime_online_to_batch", problem, make, rate, 4, shrink, batch_size, key)


def accelerated_dual_averaging(
    problem: SumProblem,
    *,
    smoothness: Scalar | None = None,
    noise: Scalar | None = None,
    strong_convexity: Scalar | None = None,
    batch_size: int | None = None,
    key: Key = None,
) -> Transformation:
    """On minibatches, the default `noise` makes the steps fall as those of `sgd` do."""
    given = 1.0 if smoothness is None else smoothness
    accelerated.accelerated_dual_averaging(given, noise=noise, strong_convexity=strong_convexity)
    sampled = is_sampled(problem, batch_size)
    if sampled and strong_convexity is not None:
        raise ValueError("strong_convexity needs exact gradients: leave out it or batch_size.")

    def make(constants: None, rate: Array) -> Transformation:
        level = noise
        if noise is None and sampled:
            level = _noisy_share(problem, batch_size) ** 0.5 / rate
        return accelerated.accelerated_dual_averaging(
            1 / rate, problem.penalty, noise=level, strong_convexity=strong_convexity
        )

    rate = _rate(problem, None if smoothness is None else 1 / smoothness, 1, batch_size)
    name = "accelerated_dual_averaging"
    return feed(problem, make, name=name, batch_size=batch_size, key=key, rate=rate)


def universal_dual_averaging(
    problem: SumProblem,
    *,
    radius: Scalar | None = None,
    batch_size: int | None = None,
    key: Key = None,
) -> Transformation:
    """By default the radius starts at a few gradient steps, and grows as the run needs.

    On badly scaled columns, the objective rises for some tens of steps after each growth.
    """
    method = functools.partial(universal.universal_dual_averaging, penalty=problem.penalty)
    if radius is not None:
        check_real("radius", radius, positive=True)

    def guess() -> Array:
        slope = optax.tree.norm(problem.gradient(problem.initial_params()), ord="inf")
        step = ratio(slope, problem.smoothness(rows=2048))
        return jnp.where(step > 0, 8 * step, 1)

    return feed(
        problem,
        lambda first, _: _growing(problem.penalty, first) if radius is None else method(radius),
        name="universal_dual_averaging",
        batch_size=batch_size,
        key=key,
        prepare=guess if radius is None else None,
        needs=(SUM,),
    )


def _rate(problem: SumProblem, given: LearningRate, factor: int, size: int | None) -> StepSize:
    def default() -> Array:
        if size is not None and is_sampled(problem, size):
            return factor * problem.batch_smoothness(size)
        return factor * problem.smoothness()

    return step_size(problem, given, default=default)


def _noisy_share(problem: SumProblem, size: int | None) -> float:
    """The passes that a step takes, if its gradient is sampled; and else zero."""
    return size / problem.num_examples if size and is_sampled(problem, size) else 0


def _steepness(weights: Callable[..., Scalar], t: Array) -> Array:
    """`α_t² / (2 α_{1:t})`, or 1: what an accelerated step is divided by, to stay stable.

    The sum is exact for linear weights, and too small, which is safe, for any that curve upwards.
    """
    return jnp.maximum(weights(t) ** 2 / (2 * (weights(t) + (t - 1) * weights(t / 2))), 1)


def _online(
    name: str,
    problem: SumProblem,
    make: Callable[[ftrl.Rate], Transformation],
    learning_rate: LearningRate,
    factor: int,
    weights: Weights | None,
    batch_size: int | None,
    key: Key,
) -> Transformation:
    """Feed a learner whose default step is `1 / (factor L α_t)`, less as noisy passes go by."""
    make(1.0)  # checks the options
    rate = _rate(problem, learning_rate, factor, batch_size)

    def falling(step: Array, count: Array) -> Array:
        t = count.astype(problem.dtype) + 2
        alpha = weights(t) if callable(weights) else t if weights == "linear" else 1
        return step / (alpha * jnp.sqrt(1 + t * _noisy_share(problem, batch_size)))

    def build(constants: None, step: Array) -> Transformation:
        return make(step if rate.base is None else functools.partial(falling, step))

    return feed(problem, build, name=name, batch_size=batch_size, key=key, rate=rate)


class GrowingState(NamedTuple):
    """A run of the universal method, and the box that it began with."""

    run: conversion.AnytimeState
    centre: Params
    radius: Array


def _growing(penalty: Penalty, first: Array) -> Transformation:
    """Begin again with a larger radius whenever the params settle far out in their box.

    Steps that are too long also throw them far out. So convexity must show as well that they are
    no worse than the centre, or the radius would feed on its own overshoot. A run's first steps are
    as long as its radius, so a coordinate that has stayed small keeps a small one.
    """

    def radii(centre: Params, radius: Array) -> Params:
        if not penalty.separable:
            return radius
        return jax.tree.map(lambda c: like(jnp.clip(4 * jnp.abs(c), first, radius), c), centre)

    def begin(params: Params, radius: Array) -> GrowingState:
        run = universal.within(radii(params, radius), penalty).init(params)
        return GrowingState(run, params, radius)

    def update(
        updates: Params, state: GrowingState, params: Params, **extra: object
    ) -> tuple[Params, GrowingState]:
        rise = optax.tree.vdot(updates, optax.tree.sub(params, state.centre))
        rise += penalty.value(params) - penalty.value(state.centre)
        sizes = radii(state.centre, state.radius)
        updates, run = universal.within(sizes, penalty).update(updates, state.run, params)
        params, state = optax.apply_updates(params, updates), state._replace(run=run)
        shares = optax.tree.div(
            optax.tree.sub(params, state.centre), jax.tree.broadcast(sizes, params)
        )
        grow = optax.tree.norm(shares, ord="inf") > 0.8
        grow &= state.run.round.t % _RADIUS_REVIEW == 0
        grow &= rise <= 0
        return updates, optax.tree.where(grow, like(begin(params, 3 * state.radius), state), state)

    return optax_pair("universal_dual_averaging", lambda params: begin(params, first), update)
