"""k-SVRG's estimate of the gradient, as a link of a chain."""

from typing import Literal

import optax

from vrjax._types import Key, Params, Scalar
from vrjax.methods.options import check_fraction
from vrjax.methods.record import require
from vrjax.methods.stages import Stages
from vrjax.methods.variance_reduction.estimator import (
    Supply,
    link,
)
from vrjax.methods.variance_reduction.k_svrg import KSvrgState, k_svrg_estimator, k_svrg_layout
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import row_sampler


def k_svrg_gradient(
    problem: SumProblem,
    *,
    k: int | None = None,
    variant: Literal["v1", "v2", "k2"] = "k2",
    q: int | None = None,
    batch_size: int | None = None,
    discount: Scalar = 1.0,
    pool_size: int | None = None,
    warm_start: bool = False,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """k-SVRG's estimate of the loss's gradient, `∇f_I(x) - ∇f_I(θ_I) + ᾱ`, as a link of a chain.

    The options are those of `k_svrg`. A link does not know the step, so `discount` stands for
    1 - η μ; the default of 1 is the paper's choice for a loss that is not convex. See Raj and
    Stich, "k-SVRG: Variance Reduction for Large Scale Optimization".

    Example:
        >>> import jax, jax.numpy as jnp, optax, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]))
        >>> opt = optax.chain(vrjax.k_svrg_gradient(problem, k=2), optax.adam(0.1))
        >>> jax.jit(lambda w: opt.update(None, opt.init(w), w))(jnp.zeros(2))[0].shape
        (2,)
    """
    require("k_svrg_gradient", problem)
    layout = k_svrg_layout(problem, k, variant, q, batch_size, pool_size, warm_start)
    check_fraction("discount", discount)

    def make(supply: Supply) -> Stages[KSvrgState, Params]:
        rows = row_sampler(problem, supply.rows or layout.rows.batch_size)
        return k_svrg_estimator(
            "k_svrg_gradient", problem, layout, rows, supply.gradient, lambda tick: discount, key
        )

    return link(make)
