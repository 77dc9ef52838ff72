"""Run an optimiser that needs only gradients on a problem."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import like
from vrjax._types import Key, Params, Rows
from vrjax.methods.record import SMOOTH, SUM, Need, require
from vrjax.methods.reporting import states_with
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import StepSize
from vrjax.penalties.terms import Groups
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler

FULL_GRADIENT_STAGE = 10
"""The steps in a stage of a full-gradient method: how often its guard looks at the objective."""


def feed(
    problem: SumProblem,
    make: Callable[[Any, Array], optax.GradientTransformation],
    *,
    name: str,
    batch_size: int | None = None,
    key: Key = None,
    prepare: Callable[[], object] | None = None,
    rate: StepSize | None = None,
    needs: Sequence[Need] = (SUM, SMOOTH),
) -> optax.GradientTransformationExtraArgs:
    """Wrap an optimiser as a method that draws its own batches and takes its own gradients.

    If some link of it applies a penalty (its state's class has `applies_penalty`), it gets the
    gradient of the loss alone. Otherwise it also gets a subgradient of the problem's penalty, and
    each step is projected onto the problem's constraint. The gradients that a link such as
    `svrg_gradient` takes for itself count towards the passes.

    Args:
        problem: The source of the gradients.
        make: `(constants, learning_rate) -> optimiser`.
        name: For messages.
        batch_size: The rows in each gradient; None for all of them.
        key: Seeds the batches.
        prepare: Computes the `constants` once.
        rate: Gives the `learning_rate`, guarded if it is a default that needs it.
        needs: What the optimiser asks of the problem.
    """
    require(name, problem, needs)
    rows = None if batch_size is None else row_sampler(problem, batch_size)

    def init(params: Params, constants: object) -> optax.OptState:
        return make(constants, jnp.ones((), problem.dtype)).init(params)

    def start(
        state: optax.OptState, params: Params, full: None, tick: Tick
    ) -> tuple[optax.OptState, Params]:
        def recount(node: Any) -> Any:
            if not _counts_passes(node):
                return node
            return optax.tree.where(tick.stage == 0, node, node.recount())

        return jax.tree.map(recount, state, is_leaf=_counts_passes), params

    def passes(state: optax.OptState, steps: Array) -> Array:
        links = sum(link.passes for link in states_with("recount", state))
        return links + steps * (rows.passes if rows else 1)

    def step(
        state: optax.OptState, params: Params, batch: Minibatch, tick: Tick
    ) -> tuple[optax.OptState, Params]:
        optimiser = optax.with_extra_args_support(make(tick.constants, tick.learning_rate))
        gradient, plain = batch.gradient(params), not states_with("applies_penalty", state)
        if plain:
            gradient = optax.tree.add(gradient, _subgradient(problem, params))

        def value_fn(params: Params, indices: Rows | None = None) -> Array:
            """optax's line searches hand on every extra argument, and insist that it is taken."""
            return batch.rows.objective(params) if plain else batch.rows.loss_value(params)

        extra = {"value": value_fn(params), "grad": gradient, "value_fn": value_fn}
        indices = {} if batch.indices is None else {"indices": batch.indices}
        updates, state = optimiser.update(gradient, state, params, **indices, **extra)
        params = optax.apply_updates(params, updates)
        return state, problem.restore(params) if plain else params

    return Stages(
        name=name,
        problem=problem,
        init=init,
        start=start,
        step=step,
        length=rows.steps_per_pass if rows else FULL_GRADIENT_STAGE,
        passes=passes,
        rows=rows,
        rate=rate,
        key=key,
        prepare=prepare,
        needs_indices=False,
    ).transformation()


def _counts_passes(node: object) -> bool:
    return hasattr(type(node), "recount")


def _subgradient(problem: SumProblem, params: Params) -> Params:
    """A subgradient of the penalty, its constraint left out."""
    penalty = problem.penalty
    if not isinstance(penalty.term, Groups):
        penalty = type(penalty)(penalty.l1, penalty.l2)
    gradient = jax.grad(penalty.value)(params)
    # JAX gives |w| the slope 1 at zero, which would push every zero the same way.
    return like(jax.tree.map(lambda g, w: jnp.where(w == 0, 0, g), gradient, params), params)
