"""SCSG's estimate of the gradient, as a link of a chain."""

from typing import Literal

import optax

from vrjax._types import Key, Params, Scalar
from vrjax.methods.record import require
from vrjax.methods.stages import Stages
from vrjax.methods.variance_reduction.estimator import Supply, link
from vrjax.methods.variance_reduction.scsg import ScsgState, scsg_estimator, scsg_sizes
from vrjax.problems.base import SumProblem


def scsg_gradient(
    problem: SumProblem,
    *,
    snapshot_size: int | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    length: Literal["fixed", "geometric"] = "fixed",
    sampling: Literal["batch", "uniform"] = "batch",
    growth: Scalar | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """SCSG's estimate of the loss's gradient, `∇f_I(x) - ∇f_I(x̃) + g_j`, as a link of a chain.

    The options are those of `scsg`. Rows that the caller gives are used in place of the link's
    own, and a stage of geometric length 0 still yields one estimate. See Lei and Jordan, "Less
    than a Single Pass: Stochastically Controlled Stochastic Gradient".

    Example:
        >>> import jax, jax.numpy as jnp, optax, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]))
        >>> opt, params = optax.chain(vrjax.scsg_gradient(problem), optax.adam(0.1)), jnp.zeros(2)
        >>> jax.jit(lambda w: opt.update(None, opt.init(w), w))(params)[0].shape
        (2,)
    """
    require("scsg_gradient", problem)

    def make(supply: Supply) -> Stages[ScsgState, Params]:
        size, rows = scsg_sizes(problem, snapshot_size, supply.rows or batch_size)
        settings = size, inner_steps, length, sampling, growth, key
        return scsg_estimator("scsg_gradient", problem, rows, supply, *settings)

    return link(make)
