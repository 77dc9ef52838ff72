"""SVRG with stages that double in length, for objectives that are not strongly convex."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count
from vrjax._tree import mix
from vrjax._types import Key, Params
from vrjax.methods.lengths import LONGEST
from vrjax.methods.options import Sampling
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, Tick, blank_snapshot
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler


class SvrgPlusPlusState(NamedTuple):
    """The snapshot, this stage's length m_s, and the mean of its iterates."""

    snapshot: Evaluation
    length: Array
    average: Params

    def reported(self, params: Params) -> Params:
        return self.average


def svrg_plus_plus(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    sampling: Sampling | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """SVRG++. Stage s = 1, 2, ... goes on from the last iterate, and takes 2^s m_0 steps

        x <- prox(x - η (∇f_I(x) - ∇f_I(x̃) + ∇F(x̃))).

    The mean of its iterates is the next snapshot x̃, and what `eval_params` gives. See Allen-Zhu
    and Yuan, "Improved SVRG for Non-Strongly-Convex or Sum-of-Non-Convex Objectives".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η, or a schedule. With L_b the smoothness of a batch, the default is
            1 / L_b, halved whenever a stage raises the objective; "theory" is 1 / (7 L_b).
        batch_size: The rows in each step, drawn with replacement.
        inner_steps: m_0. The default covers n / 4 rows.
        sampling: "uniform" or "importance", as for `svrg`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "svrg_plus_plus").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("svrg_plus_plus", problem)
    rows = row_sampler(problem, batch_size, sampling, own_step=learning_rate is None)
    first = -(-rows.steps_per_pass // 4) if inner_steps is None else inner_steps
    first = min(check_count("inner_steps", first), LONGEST)

    def init(params: Params, constants: None) -> SvrgPlusPlusState:
        return SvrgPlusPlusState(blank_snapshot(problem, params), jnp.int32(first), params)

    def start(
        state: SvrgPlusPlusState, x: Params, full: Evaluation, tick: Tick
    ) -> tuple[SvrgPlusPlusState, Params]:
        return state._replace(snapshot=full, length=2 * jnp.minimum(state.length, LONGEST // 2)), x

    def step(
        state: SvrgPlusPlusState, x: Params, batch: Minibatch, tick: Tick
    ) -> tuple[SvrgPlusPlusState, Params]:
        x = problem.prox_step(x, batch.corrected_gradient(x, state.snapshot), tick.learning_rate)
        weight = 1 / (tick.step + 1).astype(problem.dtype)
        return state._replace(average=mix(state.average, x, weight)), x

    return Stages(
        name="svrg_plus_plus",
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
            theory=lambda: 7 * rows.smoothness(),
            bold=True,
        ),
        key=key,
    ).transformation()
