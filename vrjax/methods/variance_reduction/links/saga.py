"""SAGA's estimate of the gradient, as a link of a chain."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._types import Key, Params, Scalar
from vrjax.methods.record import require
from vrjax.methods.stages import Stages
from vrjax.methods.step_size import Schedule
from vrjax.methods.table import Table
from vrjax.methods.variance_reduction.estimator import Supply, link
from vrjax.methods.variance_reduction.links.batch import Batch, scalar_dtype, stacked, zeros
from vrjax.methods.variance_reduction.links.loop import (
    Estimate,
    checked_num_batches,
    loop_link,
    noted,
    per_weight,
    refuse_options,
    size,
)
from vrjax.methods.variance_reduction.saga import saga_estimator
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import row_sampler


class Stored(NamedTuple):
    """Each batch's last gradient times its weight, and that weight; 0 before it is seen."""

    table: Table
    batch_weights: Array

    @property
    def gradients_per_step(self) -> int:
        return 0


def saga_gradient(
    problem: SumProblem | None = None,
    *,
    num_batches: int | None = None,
    correction_weight: Scalar | Schedule = 1.0,
    batch_size: int | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """SAGA's estimate of the loss's gradient, `∇f_I(x) - α_I + mean α`, as a link of a chain.

    With no problem, your own loop cuts the data into fixed batches, and visits them in any order:

        opt.update(grads, state, params, batch_index=i, batch_weight=len(batch))

    The link takes no further gradient, but stores one for each batch, starting from zeros. Donate
    the state to a jitted step, or each call copies them all. `batch_weight` is as for
    `svrg_gradient`. A traced `batch_index` that is out of range gives NaN.

    With a problem, and `proximal` after it, this is `saga`. The table needs each row's own
    gradient, so the link takes those even when it is given their mean. See Defazio, Bach and
    Lacoste-Julien, "SAGA: A Fast Incremental Gradient Method with Support for Non-Strongly Convex
    Composite Objectives".

    Args:
        problem: A `glm` or `finite_sum`, or None.
        num_batches: With no problem, how many batches there are.
        correction_weight: As for `svrg_gradient`.
        batch_size: With a problem, the rows that the link draws when the caller gives none. A
            caller's batches are quickest at this size too.
        key: With a problem, seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> link, w = vrjax.saga_gradient(num_batches=2), jnp.zeros(())
        >>> state = link.init(w)
        >>> for i, gradient in [(0, 1.0), (1, 5.0), (0, 1.0)]:
        ...     estimate, state = link.update(gradient, state, w, batch_index=i)
        >>> float(estimate)
        3.0
    """
    if problem is None:
        refuse_options("saga_gradient", problem, batch_size=batch_size, key=key)
        return _on_batches(checked_num_batches("saga_gradient", num_batches), correction_weight)
    refuse_options("saga_gradient", problem, num_batches=num_batches)
    require("saga_gradient", problem)
    own = row_sampler(problem, batch_size).batch_size

    def make(supply: Supply) -> Stages[Table, Params]:
        rows = row_sampler(problem, supply.rows or own)
        return saga_estimator("saga_gradient", problem, rows, own, key)

    return link(make, correction_weight)


def _on_batches(
    num_batches: int, weight: Scalar | Schedule
) -> optax.GradientTransformationExtraArgs:
    def init(params: Params) -> Stored:
        count, zero = size("num_batches", num_batches), zeros(params)
        table = Table(stacked(zero, count), zero, jnp.zeros(1, jnp.int32), stacked(zero, 1))
        return Stored(table, jnp.zeros(count, scalar_dtype(params)))

    def estimate(stored: Stored, batch: Batch, step: Array) -> tuple[Stored, Estimate]:
        index, valid = batch.index(len(stored.batch_weights))
        weights, mean = noted(stored.batch_weights, index, batch.weight), stored.table.mean
        table, difference = stored.table.exchange(batch.as_row(index, batch.weight), batch.params)
        found = Estimate(optax.tree.add(difference, mean), mean)
        return Stored(table, weights), per_weight(found, weights, valid)

    return loop_link("saga_gradient", init, estimate, weight)
