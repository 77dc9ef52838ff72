"""Variance-reduced anytime online-to-batch conversion, with negative momentum."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count
from vrjax._tree import mix, ratio
from vrjax._types import Key, Params
from vrjax.methods.options import Sampling
from vrjax.methods.record import require
from vrjax.methods.restarts import Restart, read_restart, restart_due
from vrjax.methods.stages import Stages, Tick, blank_snapshot
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler

_PROGRESS = 0.2
"""The factor by which the gradient mapping shrinks between two restarts."""

_PULL = 8
"""By default p_t is t² / (8 T_s); the proof has 124 log₂(2 t) for the 8."""


class VarianceReducedState(NamedTuple):
    """The state of Algorithm 18.

    Attributes:
        snapshot: At x̃.
        origin: x_1, or the point of the last restart.
        mean_gradient: Σ α_s g_s / α_{1:t}.
        average: This epoch's average (F.20) so far; None without negative momentum.
        mass: The sum of this epoch's p_t so far.
        rounds: The steps since the origin.
        epochs: The epochs begun since the origin.
        length: T_s.
        residual: The norm of the gradient mapping at the origin.
    """

    snapshot: Evaluation
    origin: Params
    mean_gradient: Params
    average: Params | None
    mass: Array
    rounds: Array
    epochs: Array
    length: Array
    residual: Array

    def reported(self, params: Params) -> Params:
        return params if self.average is None else self.average


def variance_reduced_dual_averaging(
    problem: SumProblem,
    *,
    negative_momentum: bool = True,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    restart: Restart = "gradient",
    sampling: Sampling = "importance",
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Accelerated dual averaging on SVRG's gradients, in epochs of 1, 2, 4, ... up to τ steps.

    With α_t = t, an optimistic learner (F.6) chooses x_{t+1}, and the next gradient is taken at

        x̄_{t+1} = (α_{1:t} x̄_t + α_{t+1} x_{t+1} + p_{t+1} x̃) / (α_{1:t+1} + p_{t+1}).

    `params` is x̄_t. With negative momentum, the next snapshot x̃ is the epoch's p-weighted average
    of the x̄_t, which `eval_params` gives. This is Algorithm 18 of Joulani, Raj, György and
    Szepesvári, "A Simpler Approach to Accelerated Stochastic Optimization: Iterative Averaging
    Meets Optimism"; the theorems' setting is `learning_rate="theory", restart=None`. A clip before
    it or a scale after it voids them.

    Args:
        problem: A `glm` or `finite_sum`.
        negative_momentum: True for Theorem F.5.2.2, where the hint is the last gradient and p_t
            goes as t² / T_s. False for Theorem F.5.1.1, where p_t = 0, the hint is the snapshot's
            gradient and the next snapshot is the last x̄_t.
        learning_rate: 1 / η. "theory" is η_t = 1860 L T_s log₂(2 t), or 8 L τ² without negative
            momentum: safe, and very slow. The default is far larger, and is halved whenever an
            epoch raises the objective.
        batch_size: The rows in each step. The default is √n.
        inner_steps: τ. The default covers n rows.
        restart: When the sums begin again from the snapshot, which makes the rate linear under
            strong convexity: never (None), after that many epochs, when the objective rises
            ("function"), or also when the "gradient" mapping has shrunk fivefold. The epochs
            keep their length.
        sampling: "importance" for rows in proportion to their smoothness, or "uniform".
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "variance_reduced_dual_averaging").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("variance_reduced_dual_averaging", problem)
    if not isinstance(negative_momentum, bool):
        raise TypeError(f"negative_momentum must be True or False, not {negative_momentum!r}.")
    restart = read_restart(restart)
    rows = row_sampler(problem, batch_size, sampling, default=math.isqrt(problem.num_examples))
    tau = check_count("inner_steps", rows.steps_per_pass if inner_steps is None else inner_steps)
    theory = isinstance(learning_rate, str) and learning_rate == "theory"

    def epoch_length(stage: Array) -> Array:
        return jnp.minimum(tau, 1 << jnp.minimum(stage, 30))

    def pull(t: Array, length: Array) -> Array:
        """p_t."""
        return t**2 / length / (124 * jnp.log2(2 * t) if theory else _PULL)

    def init(params: Params, constants: None) -> VarianceReducedState:
        zero, count = jnp.zeros((), problem.dtype), jnp.int32(0)
        return VarianceReducedState(
            snapshot=blank_snapshot(problem, params),
            origin=params,
            mean_gradient=optax.tree.zeros_like(params),
            average=params if negative_momentum else None,
            mass=zero,
            rounds=count,
            epochs=count,
            length=count + 1,
            residual=zero,
        )

    def start(
        state: VarianceReducedState, query: Params, full: Evaluation, tick: Tick
    ) -> tuple[VarianceReducedState, Params]:
        residual, rose = state.residual, full.objective > state.snapshot.objective
        if restart == "gradient":
            # At one step's length, l1 entries on their way to zero would show no progress.
            residual = optax.tree.norm(problem.gradient_mapping(full, tick.learning_rate * tau))
            residual = jax.lax.stop_gradient(residual)  # a norm's derivative at zero is NaN
        fell = residual < _PROGRESS * state.residual
        drop = restart_due(restart, state.epochs, lambda: rose | fell, lambda: rose)
        here = state.reported(query)
        afresh = init(here, None)._replace(residual=residual)
        state, query = optax.tree.where(drop, (afresh, here), (state, query))
        epochs, length = state.epochs + 1, epoch_length(tick.stage)
        return state._replace(
            snapshot=full, mass=state.mass * 0, epochs=epochs, length=length
        ), query

    def step(
        state: VarianceReducedState, query: Params, batch: Minibatch, tick: Tick
    ) -> tuple[VarianceReducedState, Params]:
        t, rate = (state.rounds + 1).astype(problem.dtype), tick.learning_rate
        gradient = batch.corrected_gradient(query, state.snapshot)
        mean_gradient = mix(state.mean_gradient, gradient, 2 / (t + 1))
        state = state._replace(mean_gradient=mean_gradient, rounds=state.rounds + 1)
        # The last step of an epoch chooses the first point of the next.
        last = tick.step + 1 == state.length
        length = jnp.where(last, epoch_length(tick.stage + 1), state.length).astype(t.dtype)
        if theory and negative_momentum:
            rate /= length * jnp.log2(2 * (t + 1))
        hint = gradient if negative_momentum else state.snapshot.gradient
        total, share = (t + 1) * (t + 2) / 2, 2 / (t + 2)
        x = problem.prox_step(state.origin, mix(mean_gradient, hint, share), rate * total)
        if not negative_momentum:
            return state, mix(query, x, share)
        p, following = pull(t, state.length), pull(t + 1, length)
        average = mix(state.average, query, ratio(p, state.mass + p))
        anchor = optax.tree.where(last, average, state.snapshot.params)
        query = mix(mix(query, x, share), anchor, following / (total + following))
        return state._replace(average=average, mass=state.mass + p), query

    def bold() -> Array:
        variance = problem.batch_smoothness(1, sampling=sampling) / rows.batch_size
        return 2 * rows.smoothness() + tau * variance / (4 if negative_momentum else 2)

    return Stages(
        name="variance_reduced_dual_averaging",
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
            default=bold,
            theory=lambda: (1860.0 if negative_momentum else 8.0 * tau**2) * rows.smoothness(),
            bold=True,
            schedules=False,
        ),
        key=key,
    ).transformation()
