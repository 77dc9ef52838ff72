"""Doubly accelerated stochastic variance-reduced dual averaging."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count, check_real, refuse_unless
from vrjax._types import Key, Params, Scalar
from vrjax.methods.lazy.columns import choose_lazy
from vrjax.methods.lazy.svrda_steps import PRICE
from vrjax.methods.options import Sampling
from vrjax.methods.record import require
from vrjax.methods.restarts import Restart, read_restart, restart_due
from vrjax.methods.stages import Draw, Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.methods.svrda_stage import SvrdaState, svrda_init, svrda_run, svrda_step
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler


class DasvrdaState(NamedTuple):
    """The inner stage, and how many stages have begun since the last restart (s)."""

    stage: SvrdaState
    age: Array


def dasvrda(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    gamma: Scalar | None = None,
    restart: Restart = "gradient",
    sampling: Sampling = "importance",
    lazy: bool | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """DASVRDA: momentum both inside the stages of variance-reduced dual averaging and across them.

    With θ̃_s = (1 - 1/γ)(s + 1)/2, stage s runs `svrda_step` m times, with the snapshot x̃_{s-1},
    from the point

        ỹ_s = x̃_{s-1} + (θ̃_{s-1} - 1)/θ̃_s (x̃_{s-1} - x̃_{s-2}) + θ̃_{s-1}/θ̃_s (z̃_{s-1} - x̃_{s-1}).

    `params` is the inner y_k, and `eval_params` gives x_k. These are Algorithms 6 to 8 of Murata
    and Suzuki, "Doubly Accelerated Stochastic Variance Reduced Dual Averaging".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η. "theory" is the paper's `1 / ((1 + γ (m + 1) / b) L̄)`. The default is
            several times that, and is halved whenever a stage raises the objective; without
            restarts, where such rises are normal, it is the paper's.
        batch_size: b. The default is √n, the largest that costs no extra passes.
        inner_steps: m. The default is n / b.
        gamma: γ > 1. The default is the paper's best, `(3 + sqrt(9 + 8 b / (m + 1))) / 2`.
        restart: When the outer momentum is dropped: never (None), after that many stages, when
            it points uphill ("gradient"), or when the objective rises ("function").
        sampling: "importance" for rows in proportion to their smoothness, or "uniform".
        lazy: Whether `solve` updates only the coefficients that a batch touches, as for `svrg`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "dasvrda", restart="function").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("dasvrda", problem)
    restart = read_restart(restart)
    rows = row_sampler(problem, batch_size, sampling, default=math.isqrt(problem.num_examples))
    b = rows.batch_size
    m = check_count("inner_steps", rows.steps_per_pass if inner_steps is None else inner_steps)
    gamma = (3 + math.sqrt(9 + 8 * b / (m + 1))) / 2 if gamma is None else gamma
    check_real("gamma", gamma)
    refuse_unless(lambda g: g > 1, lambda: f"gamma must be above 1, not {gamma}.", gamma)

    def init(params: Params, constants: None) -> DasvrdaState:
        return DasvrdaState(svrda_init(problem, params), jnp.zeros((), jnp.int32))

    def start(
        state: DasvrdaState, y: Params, full: Evaluation, tick: Tick
    ) -> tuple[DasvrdaState, Params]:
        last, x = state.stage, full.params
        previous, theta = (
            (1 - 1 / gamma) * (state.age + i).astype(problem.dtype) / 2 for i in (1, 2)
        )
        momentum = optax.tree.add_scale(
            optax.tree.scale((previous - 1) / theta, optax.tree.sub(x, last.snapshot.params)),
            previous / theta,
            optax.tree.sub(last.z, x),
        )
        drop = restart_due(
            restart,
            state.age,
            uphill=lambda: optax.tree.vdot(optax.tree.sub(last.origin, x), momentum) > 0,
            rose=lambda: full.objective > last.snapshot.objective,
        )
        y = optax.tree.where(drop, last.x, optax.tree.add(x, momentum))
        age = jnp.where(drop, 1, state.age + 1)
        return DasvrdaState(last._replace(snapshot=full, origin=y), age), y

    def step(
        state: DasvrdaState, y: Params, batch: Minibatch, tick: Tick
    ) -> tuple[DasvrdaState, Params]:
        stage, y = svrda_step(state.stage, y, batch, tick)
        return state._replace(stage=stage), y

    def run(
        state: DasvrdaState, y: Params, steps: Array, draw: Draw
    ) -> tuple[DasvrdaState, Params]:
        stage, y = svrda_run(problem, m, state.stage, y, steps, draw)
        return state._replace(stage=stage), y

    def row_smoothness() -> Array:
        return problem.batch_smoothness(1, sampling=sampling)

    def safe() -> Array:
        return (1 + gamma * (m + 1) / b) * row_smoothness()

    def bold() -> Array:
        # With many classes, few rows are ever torn between just two, as the bound assumes.
        classes = getattr(getattr(problem, "model", problem), "num_classes", None) or 2
        return (rows.smoothness() + (m + 1) / (4 * b) * row_smoothness()) / min(classes / 2, 3.5)

    adaptive = restart is not None
    return Stages(
        name="dasvrda",
        problem=problem,
        init=init,
        start=start,
        step=step,
        length=m,
        passes=lambda state, steps: steps * rows.corrected_passes,
        snapshot=True,
        rows=rows,
        rate=step_size(
            problem,
            learning_rate,
            default=bold if adaptive else safe,
            theory=safe,
            bold=adaptive,
            schedules=False,
        ),
        key=key,
        run=run if choose_lazy(lazy, rows, learning_rate, m, price=PRICE) else None,
    ).transformation()
