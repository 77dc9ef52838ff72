"""A gradient estimator, and its two uses: as a method, and as a link of an optax chain.

An estimator is a `Stages` whose `step` returns its estimate of the loss's gradient in the place of
the next params.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_real
from vrjax._tree import like, mix, rarely
from vrjax._types import Params, Rows, Scalar
from vrjax.methods.pair import State
from vrjax.methods.stages import StagedState, Stages, Tick
from vrjax.methods.step_size import Schedule, StepSize
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import Minibatch, RowSampler, as_indices


def descend(estimator: Stages[State, Params], rate: StepSize) -> Stages[State, Params]:
    """The method that takes a prox step along each estimate."""
    problem = estimator.problem
    assert isinstance(problem, SumProblem)

    def step(inner: State, x: Params, batch: Minibatch, tick: Tick) -> tuple[State, Params]:
        inner, gradient = estimator.step(inner, x, batch, tick)
        return inner, problem.prox_step(x, gradient, tick.learning_rate)

    return dataclasses.replace(estimator, step=step, rate=rate)


def steady_smoothness(rows: RowSampler) -> Array:
    """L_b + L_1 / b: the inverse of a step that is stable with no guard, even for least squares.

    A remembered gradient doubles the part of a batch's smoothness that is due to sampling.
    """
    single = rows.problem.batch_smoothness(1, sampling=rows.sampling)
    return rows.smoothness() + single / rows.batch_size


class EstimatorState(NamedTuple):
    """The state of a `*_gradient` link.

    Attributes:
        run: The fields of a `StagedState`, whose class would claim to apply the penalty.
        passes: The example gradients that the link itself has computed, over n.
    """

    run: tuple[Any, ...]
    passes: Array

    def recount(self) -> "EstimatorState":
        """The same state, with `passes` counted from now."""
        run = StagedState(*self.run)
        return EstimatorState(tuple(run._replace(passes=run.passes - self.passes)), self.passes * 0)


class Supply(NamedTuple):
    """What the caller of a link's `update` brought: how many rows, and whether their gradient."""

    rows: int | None = None
    gradient: bool = False


def weighted(gradient: Params, estimate: Params, weight: Scalar) -> Params:
    """The gradient plus `weight` times the estimate's correction to it, as in α-SVRG."""
    return estimate if _is_one(weight) else mix(gradient, estimate, weight)


def at_step(option: Scalar | Schedule, step: Array) -> Scalar:
    """The value of an option that may be a schedule."""
    return jnp.asarray(option(step)) if callable(option) else option


def _is_one(weight: Scalar | Schedule) -> bool:
    return isinstance(weight, int | float) and weight == 1


def link(
    make: Callable[[Supply], Stages[State, Params]], weight: Scalar | Schedule
) -> optax.GradientTransformationExtraArgs:
    """The transformation whose updates are an estimator's gradients.

    A link learns where a step has led only at its next call, so that is when it ends a stage.

    Args:
        make: Builds the estimator, with the stage length and cost that suit what the caller
            supplies. The shapes of its state must not depend on that.
        weight: The `correction_weight`.
    """
    if not callable(weight):
        check_real("correction_weight", weight)
    own = make(Supply())
    begin = own.transformation().init

    def init(params: Params) -> EstimatorState:
        run: StagedState[State] = begin(params)
        return EstimatorState(tuple(run), own.spent(run))

    def update(
        updates: Params | None, state: EstimatorState, params: Params, indices: Rows | None
    ) -> tuple[Params, EstimatorState]:
        stages, run, x = own, StagedState(*state.run), like(params, own.problem.params_shape())
        if indices is not None:
            indices = as_indices(indices, own.problem.num_examples)
            stages = make(Supply(len(indices), updates is not None))
        over = run.step >= stages.stage_length(run)
        run = rarely(over, lambda run: stages._next_stage(run, x)[0], run)

        def step(carry: tuple[StagedState[State], Params]) -> tuple[StagedState[State], Params]:
            before, x = carry
            batch = stages._given_minibatch(before, x, updates, indices)
            after, gradient = stages._step(before, x, batch)
            if not _is_one(weight):
                gradient = weighted(batch.gradient(x), gradient, at_step(weight, before.count))
            return after, like(gradient, x)

        run, gradient = stages._pace.once(step, (run, x))
        return like(gradient, params), EstimatorState(tuple(run), stages.spent(run))

    return own.pair(init, update)
