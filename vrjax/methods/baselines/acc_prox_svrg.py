"""SVRG with Nesterov's momentum inside each stage."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count
from vrjax._tree import ratio
from vrjax._types import Key, Params, Scalar
from vrjax.methods.options import Sampling, check_fraction, strong_convexity_of
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, Tick, blank_snapshot
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler


class AccProxSvrgState(NamedTuple):
    """The snapshot, and the iterate x_k."""

    snapshot: Evaluation
    iterate: Params

    def reported(self, params: Params) -> Params:
        return self.iterate


def acc_prox_svrg(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    momentum: Scalar | None = None,
    strong_convexity: Scalar | None = None,
    sampling: Sampling | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Acc-Prox-SVRG. Each stage starts from x = y = x̃, with the full gradient there, and repeats

        x_{k+1} = prox(y_k - η (∇f_I(y_k) - ∇f_I(x̃) + ∇F(x̃)))
        y_{k+1} = x_{k+1} + β (x_{k+1} - x_k).

    `params` is y_k, and `eval_params` gives x_k. See Nitanda, "Stochastic Proximal Gradient
    Descent with Acceleration Techniques".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: η, or a schedule. With L_b the smoothness of a batch, the default is
            1 / L_b, halved whenever a stage raises the objective. With L that of a row, "theory"
            is `min((b / 80)² μ / L², 1 / (2 L))`, or the latter if μ = 0.
        batch_size: b. The default is √n.
        inner_steps: The steps in a stage. The default covers 2 n rows.
        momentum: β. The default is the paper's `(1 - √(μ η)) / (1 + √(μ η))`, but at most
            `1 - η L / b`, beyond which it would amplify the estimate's noise.
        strong_convexity: μ. The default is the problem's `l2`.
        sampling: "uniform" or "importance", as for `svrg`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "acc_prox_svrg").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("acc_prox_svrg", problem)
    rows = row_sampler(
        problem,
        batch_size,
        sampling,
        default=math.isqrt(problem.num_examples),
        own_step=learning_rate is None,
    )
    length = 2 * rows.steps_per_pass if inner_steps is None else inner_steps
    mu, b = strong_convexity_of(problem, strong_convexity), rows.batch_size
    if momentum is not None:
        check_fraction("momentum", momentum)

    def row_smoothness() -> Array:
        return problem.batch_smoothness(1, sampling=rows.sampling)

    def theory() -> Array:
        smoothness = row_smoothness()
        return jnp.maximum(ratio((80 * smoothness / b) ** 2, mu), 2 * smoothness)

    def beta(tick: Tick) -> Scalar:
        if momentum is not None:
            return momentum
        root = jnp.sqrt(mu * tick.learning_rate)
        calm = 1 - tick.learning_rate * tick.constants / b
        return jnp.maximum(jnp.minimum((1 - root) / (1 + root), calm), 0)

    def init(params: Params, constants: object) -> AccProxSvrgState:
        return AccProxSvrgState(blank_snapshot(problem, params), params)

    def step(
        state: AccProxSvrgState, y: Params, batch: Minibatch, tick: Tick
    ) -> tuple[AccProxSvrgState, Params]:
        x = problem.prox_step(y, batch.corrected_gradient(y, state.snapshot), tick.learning_rate)
        y = optax.tree.add_scale(x, beta(tick), optax.tree.sub(x, state.iterate))
        return state._replace(iterate=x), y

    return Stages(
        name="acc_prox_svrg",
        problem=problem,
        init=init,
        start=lambda state, y, full, tick: (AccProxSvrgState(full, y), y),
        step=step,
        finish=lambda state, y, tick: (state, state.iterate),
        length=check_count("inner_steps", length),
        passes=lambda state, steps: steps * rows.corrected_passes,
        snapshot=True,
        rows=rows,
        rate=step_size(problem, learning_rate, default=rows.smoothness, theory=theory, bold=True),
        key=key,
        prepare=row_smoothness if momentum is None else None,
    ).transformation()
