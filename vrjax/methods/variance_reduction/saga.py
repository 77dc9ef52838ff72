"""SAGA."""

import dataclasses

import optax
from jax import Array

from vrjax._types import Key, Params
from vrjax.methods.lazy.columns import choose_lazy
from vrjax.methods.lazy.prox_steps import PRICE, lazy_saga_steps
from vrjax.methods.options import Sampling
from vrjax.methods.record import require
from vrjax.methods.stages import Draw, Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.methods.table import Table, empty_table
from vrjax.methods.variance_reduction.estimator import descend, steady_smoothness
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import Minibatch, RowSampler, row_sampler


def saga(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    sampling: Sampling | None = None,
    lazy: bool | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """SAGA. With α_i the gradient of row i when it was last drawn, each step is

        x <- prox(x - η (∇f_I(x) - α_I + mean α)),    α_I <- ∇f_I(x).

    The table starts at zero. It holds one number a row (and class) for a GLM, and a copy of the
    params for each row of a `finite_sum`. See Defazio, Bach and Lacoste-Julien, "SAGA: A Fast
    Incremental Gradient Method with Support for Non-Strongly Convex Composite Objectives".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η, or a schedule. With L_b the smoothness of b rows, the default is
            1 / (L_b + L_1 / b), and "theory" is 1 / (3 L_b).
        batch_size: The rows in each step, drawn with replacement.
        sampling: As for `svrg`, but under "importance" half of the draws stay uniform.
        lazy: Whether `solve` updates only the coefficients that a batch touches, as for `svrg`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "saga").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("saga", problem)
    rows = row_sampler(problem, batch_size, sampling, own_step=learning_rate is None, revisits=True)
    rate = step_size(
        problem,
        learning_rate,
        default=lambda: steady_smoothness(rows),
        theory=lambda: 3 * rows.smoothness(),
    )
    lazy = choose_lazy(lazy, rows, learning_rate, rows.steps_per_pass, price=PRICE)

    def run(table: Table, x: Params, steps: Array, draw: Draw) -> tuple[Table, Params]:
        return lazy_saga_steps(problem, table, x, draw(steps)[1].learning_rate, steps, draw)

    estimator = saga_estimator("saga", problem, rows, rows.batch_size, key)
    return dataclasses.replace(
        descend(estimator, rate),
        run=run if lazy else None,
        recover=lambda old, fresh, at: fresh.refilled(problem, at),
    ).transformation()


def saga_estimator(
    name: str, problem: SumProblem, rows: RowSampler, pending: int, key: Key
) -> Stages[Table, Params]:
    def step(table: Table, x: Params, batch: Minibatch, tick: Tick) -> tuple[Table, Params]:
        updated, difference = table.exchange(batch, x)
        return updated, optax.tree.add(difference, table.mean)

    return Stages(
        name=name,
        problem=problem,
        init=lambda params, constants: empty_table(problem, params, pending),
        step=step,
        length=rows.steps_per_pass,
        passes=lambda table, steps: steps * rows.passes,
        rows=rows,
        key=key,
    )
