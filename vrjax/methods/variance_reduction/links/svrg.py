"""SVRG's estimate of the gradient, as a link of a chain."""

import optax

from vrjax._checks import check_count
from vrjax._types import Key, Params
from vrjax.methods.options import Sampling
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, blank_snapshot
from vrjax.methods.variance_reduction.estimator import Supply, link
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import row_sampler


def svrg_gradient(
    problem: SumProblem,
    *,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    sampling: Sampling = "uniform",
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """SVRG's estimate of the loss's gradient, `∇f_I(x) - ∇f_I(x̃) + ∇F(x̃)`, as a link of a chain.

    The penalty is left to a later link: with `proximal` after it, this is `svrg`. See Johnson and
    Zhang, "Accelerating Stochastic Gradient Descent using Predictive Variance Reduction".

    Args:
        problem: A `glm` or `finite_sum`.
        batch_size: The rows that the link draws when the caller gives none.
        inner_steps: The updates between snapshots. The default covers 2 n rows, whoever draws them.
        sampling: "uniform", or "importance" for rows in proportion to their smoothness.
        key: Seeds the draws.

    Example:
        >>> import jax, jax.numpy as jnp, optax, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]))
        >>> opt = optax.chain(vrjax.svrg_gradient(problem), optax.sgd(1.0))
        >>> jax.jit(lambda w: opt.update(None, opt.init(w), w))(jnp.zeros(2))[0].tolist()
        [0.5, 1.5]
    """
    require("svrg_gradient", problem)

    def make(supply: Supply) -> Stages[Evaluation, Params]:
        rows = row_sampler(problem, supply.rows or batch_size, sampling)
        length = 2 * rows.steps_per_pass if inner_steps is None else inner_steps
        price = rows.corrected_passes - supply.gradient * rows.passes
        return Stages(
            name="svrg_gradient",
            problem=problem,
            init=lambda params, constants: blank_snapshot(problem, params),
            start=lambda snapshot, x, full, tick: (full, x),
            step=lambda snapshot, x, batch, tick: (snapshot, batch.corrected_gradient(x, snapshot)),
            length=check_count("inner_steps", length),
            passes=lambda snapshot, steps: steps * price,
            snapshot=True,
            rows=rows,
            key=key,
        )

    return link(make)
