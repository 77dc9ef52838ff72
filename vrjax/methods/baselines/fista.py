"""Accelerated proximal gradient descent."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._types import Params
from vrjax.methods.feeding import FULL_GRADIENT_STAGE
from vrjax.methods.record import require
from vrjax.methods.restarts import Restart, read_restart
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import Minibatch


class FistaState(NamedTuple):
    """The iterate x_k, the momentum sequence t_k, and for the function scheme P(x_k)."""

    iterate: Params
    momentum: Array
    objective: Array

    def reported(self, params: Params) -> Params:
        return self.iterate


def fista(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    restart: Restart = "gradient",
) -> optax.GradientTransformationExtraArgs:
    """FISTA, with the restarts of O'Donoghue and Candès.

        x_k = prox(y_k - η ∇F(y_k))
        t_{k+1} = (1 + sqrt(1 + 4 t_k²)) / 2
        y_{k+1} = x_k + (t_k - 1) / t_{k+1} (x_k - x_{k-1})

    `params` is y_k, and `eval_params` gives x_k. See Beck and Teboulle, "A Fast Iterative
    Shrinkage-Thresholding Algorithm for Linear Inverse Problems", and O'Donoghue and Candès,
    "Adaptive Restart for Accelerated Gradient Schemes".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η. The default and "theory" are 1 / L.
        restart: When the momentum is dropped: never (None), after that many steps, when it points
            uphill ("gradient"), or when the objective rises ("function", which costs one more
            product with the data in each step).

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "fista", restart=50).params.round(3).tolist()
        [0.5, 1.5]
    """
    require("fista", problem)
    restart = read_restart(restart)

    def init(params: Params, constants: None) -> FistaState:
        return FistaState(params, jnp.ones((), problem.dtype), jnp.full((), jnp.inf, problem.dtype))

    def step(
        state: FistaState, y: Params, batch: Minibatch, tick: Tick
    ) -> tuple[FistaState, Params]:
        x = problem.prox_step(y, batch.gradient(y), tick.learning_rate)
        move, objective = optax.tree.sub(x, state.iterate), state.objective
        if restart == "gradient":
            drop = optax.tree.vdot(optax.tree.sub(y, x), move) > 0
        elif restart == "function":
            objective = problem.objective(x)
            drop = objective > state.objective
        else:
            drop = isinstance(restart, int) and (tick.count + 1) % restart == 0
        momentum = jnp.where(drop, 1, (1 + jnp.sqrt(1 + 4 * state.momentum**2)) / 2)
        weight = jnp.where(drop, 0, (state.momentum - 1) / momentum)
        return FistaState(x, momentum, objective), optax.tree.add_scale(x, weight, move)

    return Stages(
        name="fista",
        problem=problem,
        init=init,
        step=step,
        length=FULL_GRADIENT_STAGE,
        passes=lambda state, steps: steps,
        rate=step_size(problem, learning_rate, default=problem.smoothness),
    ).transformation()
