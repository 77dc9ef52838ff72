"""Proximal stochastic gradient descent."""

import jax.numpy as jnp
import optax

from vrjax._types import Key, Params
from vrjax.methods.options import Sampling
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler


def sgd(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    sampling: Sampling | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Proximal stochastic gradient descent: `x <- prox(x - η_t g)`, with g a minibatch gradient.

    The noise in g never fades, so expect a few digits, not the default `tol`. See Singer and
    Duchi, "Efficient Learning using Forward-Backward Splitting".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η, or a schedule. After t steps and p passes the default (and "theory") is
            `1 / (L_b sqrt(1 + p) + l2 t / 2)`, with L_b the smoothness of a batch.
        batch_size: The rows in each step, drawn with replacement.
        sampling: "uniform" or "importance", as for `svrg`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> bool(vrjax.solve(problem, "sgd", tol=1e-2).converged)
        True
    """
    require("sgd", problem)
    rows = row_sampler(problem, batch_size, sampling, own_step=learning_rate is None)
    rate = step_size(problem, learning_rate, default=rows.smoothness)

    def step(
        state: optax.EmptyState, x: Params, batch: Minibatch, tick: Tick
    ) -> tuple[optax.EmptyState, Params]:
        eta, count = tick.learning_rate, tick.count.astype(problem.dtype)
        if rate.base is not None:
            eta /= jnp.sqrt(1 + count * rows.passes) + eta * problem.l2 * count / 2
        return state, problem.prox_step(x, batch.gradient(x), eta)

    return Stages(
        name="sgd",
        problem=problem,
        init=lambda params, constants: optax.EmptyState(),
        step=step,
        length=rows.steps_per_pass,
        passes=lambda state, steps: steps * rows.passes,
        rows=rows,
        rate=rate,
        key=key,
        needs_indices=False,
    ).transformation()
