"""SAGA."""

from typing import Any

import optax

from vrjax._tree import Params
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.methods.variance_reduction.table import Table, empty_table
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler


def saga(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    key: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """SAGA. With α_i the gradient of row i when it was last drawn, each step is

        x <- prox(x - η (∇f_I(x) - α_I + mean α)),    α_I <- ∇f_I(x).

    The table starts at zero. It holds one number a row (and class) for a GLM, and a copy of the
    params for each row of a `finite_sum`. See Defazio, Bach and Lacoste-Julien, "SAGA: A Fast
    Incremental Gradient Method with Support for Non-Strongly Convex Composite Objectives".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η, or a schedule. With L_b the smoothness of a batch, the default is
            1 / (2 L_b), and "theory" is 1 / (3 L_b).
        batch_size: The rows in each step, drawn uniformly with replacement.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "saga").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("saga", problem)
    rows = row_sampler(problem, batch_size)

    def step(table: Table, x: Params, batch: Minibatch, tick: Tick) -> tuple[Table, Params]:
        updated, difference = table.exchange(batch, x)
        gradient = optax.tree.add(difference, table.mean)
        return updated, problem.prox_step(x, gradient, tick.learning_rate)

    return Stages(
        name="saga",
        problem=problem,
        init=lambda params, constants: empty_table(problem, params, rows.batch_size),
        step=step,
        length=rows.steps_per_pass,
        passes=lambda table, steps: steps * rows.passes,
        rows=rows,
        rate=step_size(
            problem,
            learning_rate,
            default=lambda: 2 * rows.smoothness(),
            theory=lambda: 3 * rows.smoothness(),
        ),
        key=key,
    ).transformation()
