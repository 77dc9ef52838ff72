"""Run an optimiser that needs only gradients on a problem."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count
from vrjax._tree import like
from vrjax._types import Key, Params, Rows
from vrjax.methods.record import SMOOTH, SUM, Need, require
from vrjax.methods.reporting import states_with
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import StepSize
from vrjax.problems.base import Problem, SumProblem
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
    `svrg_gradient` or a line search takes for itself count towards the passes.

    Args:
        problem: The source of the gradients.
        make: `(constants, learning_rate) -> optimiser`.
        name: For messages.
        batch_size: The rows in each gradient. None, or n or more, gives the exact gradient.
        key: Seeds the batches.
        prepare: Computes the `constants` once.
        rate: Gives the `learning_rate`, guarded if it is a default that needs it.
        needs: What the optimiser asks of the problem.
    """
    require(name, problem, needs)
    rows = row_sampler(problem, batch_size) if is_sampled(problem, batch_size) else None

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
        more = sum(link.gradients_per_step for link in states_with("gradients_per_step", state))
        more += sum(search.num_linesearch_steps for search in _line_searches(state))
        return links + steps * (1 + more) * (rows.passes if rows else 1)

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
        if batch.indices is not None or batch_size is not None:
            every = batch.indices is None
            extra["indices"] = jnp.arange(problem.num_examples) if every else batch.indices
        updates, state = optimiser.update(gradient, state, params, **extra)
        params = optax.apply_updates(params, updates)
        return state, problem.restore(params) if plain else params

    length = rows.steps_per_pass if rows else FULL_GRADIENT_STAGE
    if rate is None and prepare is None and has_line_search(make(None, cast(Array, 1.0)), problem):
        length = 1  # each step has a price of its own

    return Stages(
        name=name,
        problem=problem,
        init=init,
        start=start,
        step=step,
        length=length,
        passes=passes,
        rows=rows,
        rate=rate,
        key=key,
        prepare=prepare,
        needs_indices=False,
    ).transformation()


def is_sampled(problem: SumProblem, batch_size: int | None) -> bool:
    """Whether `feed` draws batches of that size, and does not take the exact gradient."""
    return batch_size is not None and check_count("batch_size", batch_size) < problem.num_examples


def has_line_search(optimiser: optax.GradientTransformation, problem: Problem) -> bool:
    """Whether it holds optax's zoom line search, as `optax.lbfgs` does."""
    return bool(_line_searches(jax.eval_shape(optimiser.init, problem.params_shape())))


def _line_searches(state: optax.OptState) -> list[optax.ZoomLinesearchInfo]:
    return states_with("curvature_error", state)


def _counts_passes(node: object) -> bool:
    return hasattr(type(node), "recount")


def _subgradient(problem: SumProblem, params: Params) -> Params:
    """A subgradient of the penalty, its constraint left out."""
    gradient = jax.grad(problem.penalty.value)(params)
    # JAX gives |w| the slope 1 at zero, which would push every zero the same way.
    return like(jax.tree.map(lambda g, w: jnp.where(w == 0, 0, g), gradient, params), params)
