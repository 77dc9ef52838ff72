"""Proximal stochastic variance-reduced gradient."""

from typing import Literal, NamedTuple

import optax
from jax import Array

from vrjax._checks import check_choice, check_count
from vrjax._tree import mix
from vrjax._types import Key, Params
from vrjax.methods.lazy.columns import choose_lazy
from vrjax.methods.lazy.prox_steps import PRICE, lazy_svrg_steps
from vrjax.methods.options import Sampling
from vrjax.methods.record import require
from vrjax.methods.stages import Draw, Stages, Tick, blank_snapshot
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler


class SvrgState(NamedTuple):
    """The snapshot, and the mean of this stage's iterates if the next snapshot is to be that."""

    snapshot: Evaluation
    average: Params | None


def svrg(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    snapshot: Literal["last", "average"] = "last",
    sampling: Sampling | None = None,
    lazy: bool | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Proximal SVRG. Each stage takes the full gradient at a snapshot x̃, and then m steps

        x <- prox(x - η (∇f_I(x) - ∇f_I(x̃) + ∇F(x̃)))

    on minibatches I. See Xiao and Zhang, "A Proximal Stochastic Gradient Method with Progressive
    Variance Reduction".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η, or a schedule. With L_b the smoothness of a batch, the default is
            1 / L_b, halved whenever a stage raises the objective; "theory" is 0.1 / L_b.
        batch_size: The rows in each step, drawn with replacement.
        inner_steps: m. The default covers 2 n rows.
        snapshot: The next stage starts from the "last" iterate or from their "average", which
            is the choice that the paper's theorem covers.
        sampling: "uniform", or "importance" for rows in proportion to their smoothness. The default
            is "uniform", unless the step is the default too and some weight is 8 times the mean.
        lazy: Whether `solve` updates only the coefficients that a batch touches, which gives the
            same iterates in time that follows the nonzeros. It needs a `glm` with no penalty but
            l1 and l2, and a constant step. The default is to do so when that is quicker.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, optax, vrjax
        >>> opt = vrjax.svrg(vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5))
        >>> params = jnp.zeros(2)
        >>> updates, state = opt.update(None, opt.init(params), params)
        >>> params = optax.apply_updates(params, updates)
    """
    require("svrg", problem)
    check_choice("snapshot", snapshot, ("last", "average"))
    rows = row_sampler(problem, batch_size, sampling, own_step=learning_rate is None)
    m = check_count("inner_steps", 2 * rows.steps_per_pass if inner_steps is None else inner_steps)
    averaged = snapshot == "average"
    obstacle = "snapshot='last'" if averaged else None
    lazy = choose_lazy(lazy, rows, learning_rate, m, price=PRICE, obstacle=obstacle)

    def init(params: Params, constants: None) -> SvrgState:
        return SvrgState(blank_snapshot(problem, params), params if averaged else None)

    def start(
        state: SvrgState, x: Params, full: Evaluation, tick: Tick
    ) -> tuple[SvrgState, Params]:
        return state._replace(snapshot=full), x

    def step(state: SvrgState, x: Params, batch: Minibatch, tick: Tick) -> tuple[SvrgState, Params]:
        x = problem.prox_step(x, batch.corrected_gradient(x, state.snapshot), tick.learning_rate)
        if averaged:
            weight = 1 / (tick.step + 1).astype(problem.dtype)
            state = state._replace(average=mix(state.average, x, weight))
        return state, x

    def run(state: SvrgState, x: Params, steps: Array, draw: Draw) -> tuple[SvrgState, Params]:
        eta = draw(steps)[1].learning_rate
        return state, lazy_svrg_steps(problem, state.snapshot, x, eta, steps, draw)

    def finish(state: SvrgState, x: Params, tick: Tick) -> tuple[SvrgState, Params]:
        return state, x if state.average is None else state.average

    return Stages(
        name="svrg",
        problem=problem,
        init=init,
        start=start,
        step=step,
        finish=finish,
        length=m,
        passes=lambda state, steps: steps * rows.corrected_passes,
        snapshot=True,
        rows=rows,
        rate=step_size(
            problem,
            learning_rate,
            default=rows.smoothness,
            theory=lambda: 10 * rows.smoothness(),
            bold=True,
        ),
        key=key,
        run=run if lazy else None,
    ).transformation()
