"""Accelerated stochastic variance-reduced dual averaging: DASVRDA's inner loop on its own."""

import functools
import math

import optax
from jax import Array

from vrjax._checks import check_count
from vrjax._types import Key, Params
from vrjax.methods.lazy.columns import choose_lazy
from vrjax.methods.lazy.svrda_steps import PRICE
from vrjax.methods.options import Sampling
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.methods.svrda_stage import SvrdaState, svrda_init, svrda_run, svrda_step
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import row_sampler


def svrda(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    sampling: Sampling = "importance",
    lazy: bool | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Accelerated SVRDA: `dasvrda` with no momentum from one stage to the next.

    Each stage starts from its snapshot x̃. With θ_k = (k + 1) / 2 and SVRG's gradient g_k at y_k,

        ḡ_k = (1 - 1/θ_k) ḡ_{k-1} + g_k / θ_k
        z_k = prox(x̃ - η θ_k θ_{k-1} ḡ_k)
        x_k = (1 - 1/θ_k) x_{k-1} + z_k / θ_k
        y_{k+1} = (1 - 1/θ_{k+1}) x_k + z_k / θ_{k+1}

    `params` is y_k, and `eval_params` gives x_k. A clip before it or a scale after it voids the
    rate. This is Algorithm 7 of Murata and Suzuki, "Doubly Accelerated Stochastic Variance Reduced
    Dual Averaging".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η. "theory" is the paper's `1 / ((1 + γ (m + 1) / b) L̄)` with γ = 3. The
            default is several times that, and is halved whenever a stage raises the objective.
        batch_size: b. The default is √n.
        inner_steps: m. The default is n / b.
        sampling: "importance" for rows in proportion to their smoothness, or "uniform".
        lazy: Whether `solve` updates only the coefficients that a batch touches, as for `svrg`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "svrda").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("svrda", problem)
    rows = row_sampler(problem, batch_size, sampling, default=math.isqrt(problem.num_examples))
    m = check_count("inner_steps", rows.steps_per_pass if inner_steps is None else inner_steps)

    def start(
        state: SvrdaState, y: Params, full: Evaluation, tick: Tick
    ) -> tuple[SvrdaState, Params]:
        return state._replace(snapshot=full, origin=state.x), state.x

    def variance() -> Array:
        return (m + 1) / rows.batch_size * problem.batch_smoothness(1, sampling=sampling)

    return Stages(
        name="svrda",
        problem=problem,
        init=lambda params, constants: svrda_init(problem, params),
        start=start,
        step=svrda_step,
        length=m,
        passes=lambda state, steps: steps * rows.corrected_passes,
        snapshot=True,
        rows=rows,
        rate=step_size(
            problem,
            learning_rate,
            default=lambda: rows.smoothness() + variance() / 4,
            theory=lambda: problem.batch_smoothness(1, sampling=sampling) + 3 * variance(),
            bold=True,
            schedules=False,
        ),
        key=key,
        run=functools.partial(svrda_run, problem, m)
        if choose_lazy(lazy, rows, learning_rate, m, price=PRICE)
        else None,
    ).transformation()
