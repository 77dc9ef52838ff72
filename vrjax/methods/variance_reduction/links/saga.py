"""SAGA's estimate of the gradient, as a link of a chain."""

import optax

from vrjax._types import Key, Params
from vrjax.methods.record import require
from vrjax.methods.stages import Stages
from vrjax.methods.table import Table
from vrjax.methods.variance_reduction.estimator import Supply, link
from vrjax.methods.variance_reduction.saga import saga_estimator
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import row_sampler


def saga_gradient(
    problem: SumProblem, *, batch_size: int | None = None, key: Key = None
) -> optax.GradientTransformationExtraArgs:
    """SAGA's estimate of the loss's gradient, `∇f_I(x) - α_I + mean α`, as a link of a chain.

    With `proximal` after it, this is `saga`. The table needs each row's own gradient, so the link
    takes those even when it is given their mean. See Defazio, Bach and Lacoste-Julien, "SAGA: A
    Fast Incremental Gradient Method with Support for Non-Strongly Convex Composite Objectives".

    Args:
        problem: A `glm` or `finite_sum`.
        batch_size: The rows that the link draws when the caller gives none. A caller's batches
            are quickest at this size too.
        key: Seeds the draws.

    Example:
        >>> import jax, jax.numpy as jnp, optax, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]))
        >>> opt = optax.chain(vrjax.saga_gradient(problem), optax.sgd(1.0))
        >>> first = jax.jit(lambda w: opt.update(None, opt.init(w), w, indices=jnp.arange(2)))
        >>> first(jnp.zeros(2))[0].tolist()
        [0.5, 1.5]
    """
    require("saga_gradient", problem)
    own = row_sampler(problem, batch_size).batch_size

    def make(supply: Supply) -> Stages[Table, Params]:
        rows = row_sampler(problem, supply.rows or own)
        return saga_estimator("saga_gradient", problem, rows, own, key)

    return link(make)
