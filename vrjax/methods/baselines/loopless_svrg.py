"""SVRG whose snapshot is renewed on the toss of a coin."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._types import Key, Params, Scalar
from vrjax.methods.lengths import failures
from vrjax.methods.options import Sampling, check_fraction
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, Tick, blank_snapshot
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler


class LooplessState(NamedTuple):
    """The snapshot at w, the steps until the coin renews it, and where the last step began."""

    snapshot: Evaluation
    length: Array
    previous: Params

    def reported(self, params: Params) -> Params:
        return self.previous


def loopless_svrg(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    probability: Scalar | None = None,
    sampling: Sampling | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """L-SVRG. Each step is

        x_{k+1} = prox(x_k - η (∇f_I(x_k) - ∇f_I(w) + ∇F(w))),    w <- x_k with probability p.

    The tosses up to the next success are drawn at once, so under `vmap` no step pays for another
    lane's full gradient. `params` is x_{k+1}, and `eval_params` gives x_k, where a snapshot would
    be taken. See Kovalev, Horváth and Richtárik, "Don't Jump Through Hoops and Remove Those Loops:
    SVRG and Katyusha are Better Without the Outer Loop".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η, or a schedule. With L_b the smoothness of a batch, the default is
            1 / L_b, halved whenever a new snapshot is worse; "theory" is 1 / (6 L_b).
        batch_size: b, the rows in each step, drawn with replacement.
        probability: p. The default is b / n.
        sampling: "uniform" or "importance", as for `svrg`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "loopless_svrg").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("loopless_svrg", problem)
    rows = row_sampler(problem, batch_size, sampling, own_step=learning_rate is None)
    p = 1 / rows.steps_per_pass if probability is None else probability
    check_fraction("probability", p, positive=True)

    def init(params: Params, constants: None) -> LooplessState:
        return LooplessState(blank_snapshot(problem, params), jnp.ones((), jnp.int32), params)

    def start(
        state: LooplessState, x: Params, full: Evaluation, tick: Tick
    ) -> tuple[LooplessState, Params]:
        return LooplessState(full, 1 + failures(tick.seed, p, problem.dtype), state.previous), x

    def step(
        state: LooplessState, x: Params, batch: Minibatch, tick: Tick
    ) -> tuple[LooplessState, Params]:
        gradient = batch.corrected_gradient(x, state.snapshot)
        return state._replace(previous=x), problem.prox_step(x, gradient, tick.learning_rate)

    return Stages(
        name="loopless_svrg",
        problem=problem,
        init=init,
        start=start,
        step=step,
        length=lambda state: state.length,
        passes=lambda state, steps: steps * rows.corrected_passes,
        snapshot=True,
        rows=rows,
        rate=step_size(
            problem,
            learning_rate,
            default=rows.smoothness,
            theory=lambda: 6 * rows.smoothness(),
            bold=True,
        ),
        key=key,
    ).transformation()
