"""Stochastic average gradient."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._types import Key, Params
from vrjax.methods.options import Sampling, check_flag
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.methods.table import Table, empty_table, first_occurrences
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler


class SagState(NamedTuple):
    """The table and, for SAG+, what counts the rows that it holds.

    Attributes:
        seen: How many distinct rows have been drawn.
        arrival: For each row, what `seen` was when it was first drawn; n if it has not been.
    """

    table: Table
    seen: Array
    arrival: Array | None


def sag(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    sampling: Sampling | None = None,
    plus: bool = False,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """SAG. With α_i the gradient of row i when it was last drawn, and zero at first, each step is

        α_I <- ∇f_I(x),    x <- prox(x - η mean α).

    The estimate is biased, and the theory covers no penalty but l2. See Schmidt, Le Roux and Bach,
    "Minimizing Finite Sums with the Stochastic Average Gradient".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η, or a schedule. With L_b the smoothness of a batch, the default is
            1 / (2 L_b), and "theory" is 1 / (16 L_b).
        batch_size: The rows in each step, drawn with replacement.
        sampling: As for `saga`. SAG+ draws uniformly.
        plus: Whether to run SAG+, whose mean is over the rows drawn so far and not all n.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "sag", plus=True).params.round(2).tolist()
        [0.5, 1.5]
    """
    require("sag", problem)
    check_flag("plus", plus)
    if plus and sampling == "importance":
        raise ValueError("sampling must be 'uniform' with plus=True, which counts all rows alike.")
    n, own_step = problem.num_examples, learning_rate is None and not plus
    rows = row_sampler(problem, batch_size, sampling, own_step=own_step, revisits=True)

    def init(params: Params, constants: None) -> SagState:
        table = empty_table(problem, params, rows.batch_size)
        return SagState(
            table, jnp.zeros((), jnp.int32), jnp.full(n, n, jnp.int32) if plus else None
        )

    def step(state: SagState, x: Params, batch: Minibatch, tick: Tick) -> tuple[SagState, Params]:
        table, _ = state.table.exchange(batch, x)
        seen, arrival, gradient = state.seen, state.arrival, table.mean
        if arrival is not None:
            # Writing before reading lets XLA work in place.
            arrival = arrival.at[batch.indices].min(seen)
            new = (batch.read(arrival) == seen) & first_occurrences(batch.indices)
            seen += jnp.sum(new, dtype=jnp.int32)
            gradient = optax.tree.scale(n / seen.astype(problem.dtype), gradient)
        return SagState(table, seen, arrival), problem.prox_step(x, gradient, tick.learning_rate)

    def recover(old: SagState, state: SagState, at: Evaluation) -> SagState:
        arrival = optax.tree.zeros_like(state.arrival)
        return SagState(state.table.refilled(problem, at), jnp.int32(n), arrival)

    return Stages(
        name="sag",
        problem=problem,
        init=init,
        step=step,
        recover=recover,
        length=rows.steps_per_pass,
        passes=lambda state, steps: steps * rows.passes,
        rows=rows,
        rate=step_size(
            problem,
            learning_rate,
            default=lambda: 2 * rows.smoothness(),
            theory=lambda: 16 * rows.smoothness(),
        ),
        key=key,
    ).transformation()
