"""Proximal gradient descent."""

import optax

from vrjax._types import Params
from vrjax.methods.feeding import FULL_GRADIENT_STAGE
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import Minibatch


def gradient_descent(
    problem: SumProblem, *, learning_rate: LearningRate = None
) -> optax.GradientTransformationExtraArgs:
    """Proximal gradient descent: `x <- prox(x - η ∇F(x))`.

    It is ISTA in Beck and Teboulle, "A Fast Iterative Shrinkage-Thresholding Algorithm for Linear
    Inverse Problems".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η, or a schedule. The default and "theory" are 1 / L.

    Example:
        >>> import jax.numpy as jnp, optax, vrjax
        >>> opt = vrjax.gradient_descent(vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l1=0.5))
        >>> params = jnp.zeros(2)
        >>> updates, state = opt.update(None, opt.init(params), params)
        >>> optax.apply_updates(params, updates).round(3).tolist()
        [0.0, 2.0]
    """
    require("gradient_descent", problem)

    def step(
        state: optax.EmptyState, x: Params, batch: Minibatch, tick: Tick
    ) -> tuple[optax.EmptyState, Params]:
        return state, problem.prox_step(x, batch.gradient(x), tick.learning_rate)

    return Stages(
        name="gradient_descent",
        problem=problem,
        init=lambda params, constants: optax.EmptyState(),
        step=step,
        length=FULL_GRADIENT_STAGE,
        passes=lambda state, steps: steps,
        rate=step_size(problem, learning_rate, default=problem.smoothness),
    ).transformation()
