"""Katyusha."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count
from vrjax._tree import mix
from vrjax._types import Key, Params, Scalar
from vrjax.methods.options import Sampling, strong_convexity_of
from vrjax.methods.record import require
from vrjax.methods.restarts import Restart, read_restart, restart_due
from vrjax.methods.stages import Stages, Tick, blank_snapshot
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler


class KatyushaState(NamedTuple):
    """Algorithms 1 and 2, in the paper's symbols.

    Attributes:
        snapshot: At x̃.
        average: The weighted mean of this stage's y so far, which becomes the next x̃.
        weight: The sum of its weights, over the last of them.
        age: How many stages have begun since the last restart.
    """

    snapshot: Evaluation
    y: Params
    z: Params
    average: Params
    weight: Array
    tau: Array
    age: Array

    def reported(self, params: Params) -> Params:
        return self.average

    def coupling(self) -> Params:
        """x = τ_1 z + τ_2 x̃ + (1 - τ_1 - τ_2) y, with τ_2 = 1/2."""
        return jax.tree.map(
            lambda base, y, z: base + self.tau * (z - base) + (0.5 - self.tau) * (y - base),
            self.snapshot.params,
            self.y,
            self.z,
        )


def katyusha(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    strong_convexity: Scalar | None = None,
    restart: Restart = "gradient",
    sampling: Sampling | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Katyusha: accelerated SVRG, kept stable by a pull towards the snapshot x̃. Each step is

        x = τ z + x̃ / 2 + (1/2 - τ) y,    g = ∇f_I(x) - ∇f_I(x̃) + ∇F(x̃),
        z <- prox(z - (η / τ) g),    y <- prox(x - η g).

    The next x̃ is the mean of the stage's y_j with weights `(1 + σ η / τ)^j`. If σ > 0, τ is
    `min(sqrt(m σ η), 1/2)`; if σ = 0, it is 2 / (s + 4) in stage s. `params` is x, and
    `eval_params` gives the mean. See Allen-Zhu, "Katyusha: The First Direct Acceleration of
    Stochastic Gradient Methods".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η. With L_b the smoothness of a batch, the default is 2 / (3 L_b), and
            "theory" is 1 / (3 L_b).
        batch_size: The rows in each step, drawn with replacement.
        inner_steps: m. The default covers 2 n rows.
        strong_convexity: σ. The default is the problem's `l2`.
        restart: None for the paper's method, whose rate follows σ even where the loss is far more
            curved. Otherwise τ is the larger of its two values, and y, z and s start afresh after
            that many stages, when z - x̃ points uphill ("gradient"), or when the objective rises
            ("function").
        sampling: "uniform" or "importance", as for `svrg`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "katyusha").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("katyusha", problem)
    restart = read_restart(restart)
    rows = row_sampler(problem, batch_size, sampling, own_step=learning_rate is None)
    m = check_count("inner_steps", 2 * rows.steps_per_pass if inner_steps is None else inner_steps)
    sigma = strong_convexity_of(problem, strong_convexity)

    def init(params: Params, constants: None) -> KatyushaState:
        zero, snapshot = jnp.zeros((), problem.dtype), blank_snapshot(problem, params)
        return KatyushaState(snapshot, params, params, params, zero, zero, jnp.int32(0))

    def start(
        state: KatyushaState, x: Params, full: Evaluation, tick: Tick
    ) -> tuple[KatyushaState, Params]:
        last, base = state.snapshot, full.params

        def uphill() -> Array:
            slope = problem.gradient_mapping(full, tick.learning_rate)
            return optax.tree.vdot(slope, optax.tree.sub(state.z, base)) > 0

        drop = restart_due(restart, state.age, uphill, lambda: full.objective > last.objective)
        age = jnp.where(drop, 0, state.age)
        y, z = optax.tree.where(drop, (base, base), (state.y, state.z))
        falling = 2 / (age.astype(problem.dtype) + 4)
        steady = jnp.minimum(jnp.sqrt(m * sigma * tick.learning_rate), 0.5)
        tau = jnp.where(sigma > 0, steady, falling)
        if restart is not None:
            tau = jnp.maximum(steady, falling)
        state = KatyushaState(full, y, z, state.average, state.weight * 0, tau, age + 1)
        return state, state.coupling()

    def step(
        state: KatyushaState, x: Params, batch: Minibatch, tick: Tick
    ) -> tuple[KatyushaState, Params]:
        gradient = batch.corrected_gradient(x, state.snapshot)
        alpha = tick.learning_rate / state.tau
        z = problem.prox_step(state.z, gradient, alpha)
        y = problem.prox_step(x, gradient, tick.learning_rate)
        weight = state.weight / (1 + alpha * sigma) + 1
        state = state._replace(y=y, z=z, average=mix(state.average, y, 1 / weight), weight=weight)
        return state, state.coupling()

    return Stages(
        name="katyusha",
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
            default=lambda: 1.5 * rows.smoothness(),
            theory=lambda: 3 * rows.smoothness(),
            schedules=False,
        ),
        key=key,
    ).transformation()
