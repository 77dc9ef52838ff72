"""k-SVRG's estimate of the gradient, as a link of a chain."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import refuse_unless
from vrjax._tree import like, mix
from vrjax._types import Key, Params, Scalar
from vrjax.methods.options import check_fraction
from vrjax.methods.pair import widened
from vrjax.methods.record import require
from vrjax.methods.stages import Stages
from vrjax.methods.step_size import Schedule
from vrjax.methods.variance_reduction.estimator import Supply, link
from vrjax.methods.variance_reduction.k_svrg import KSvrgState, k_svrg_estimator, k_svrg_layout
from vrjax.methods.variance_reduction.links.batch import Batch, scalar_dtype, stacked, zeros
from vrjax.methods.variance_reduction.links.loop import (
    Estimate,
    check_steps,
    checked_num_batches,
    loop_link,
    noted,
    per_weight,
    refuse_options,
    size,
)
from vrjax.problems.base import SumProblem
from vrjax.sampling.rows import row_sampler

_STAGES = 10
"""The default k."""


class Points(NamedTuple):
    """The snapshots θ_i, as a few points and each batch's place among them.

    Attributes:
        points: Params, with a leading axis of slots.
        slots: For each batch, the slot of its snapshot; -1 before it is seen.
        newest: x̃, which the batches of this stage take as their snapshot.
        slot: Where that belongs in `points`.
        average: The weighted mean of this stage's iterates so far.
        average_weight: The sum of their weights.
    """

    points: Params
    slots: Array
    newest: Params
    slot: Array
    average: Params
    average_weight: Array


class Pooled(NamedTuple):
    """The memory of k-SVRG on the caller's batches.

    Attributes:
        mean_gradient: ᾱ, with each batch's gradient times its weight.
        recounted: The same sum, begun afresh, over the batches that are `counted`. It replaces ᾱ
            once it is whole. Under dropout, what is taken out of ᾱ for a batch is not what was
            put in, and the differences would pile up for ever.
    """

    pool: Points
    batch_weights: Array
    mean_gradient: Params
    recounted: Params
    counted: Array

    @property
    def gradients_per_step(self) -> int:
        return 2


def k_svrg_gradient(
    problem: SumProblem | None = None,
    *,
    num_batches: int | None = None,
    correction_weight: Scalar | Schedule = 1.0,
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

    With no problem, your own loop cuts the data into fixed batches, and visits them in any order:

        opt.update(grads, state, params, value_fn=value_fn, batch_index=i, batch_weight=len(batch))

    The arguments are as for `svrg_gradient` and `saga_gradient`. A batch takes the place of a row.
    It can be evaluated only while it is at hand, so that is when it gets its new snapshot, the mean
    iterate of the stage before. A step takes three gradients.

    With a problem, the options are those of `k_svrg`. See Raj and Stich, "k-SVRG: Variance
    Reduction for Large Scale Optimization".

    Args:
        problem: A `glm` or `finite_sum`, or None.
        num_batches: With no problem, how many batches there are.
        correction_weight: As for `svrg_gradient`.
        k: The stages in a pass. The default is 10.
        variant: With a problem, as for `k_svrg`.
        q: With a problem, as for `k_svrg`.
        batch_size: With a problem, as for `k_svrg`.
        discount: Stands for 1 - η μ, as a link does not know the step. The default is the paper's
            choice for a loss that is not convex.
        pool_size: How many points are stored. With no problem the default is 2 k, and a stage
            that finds them all in use keeps the last snapshot.
        warm_start: With a problem, as for `k_svrg`.
        key: With a problem, seeds the draws.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> link, w = vrjax.k_svrg_gradient(num_batches=2, k=2), jnp.zeros(())
        >>> state = link.init(w)
        >>> for i, target in [(0, 1.0), (1, 5.0), (0, 1.0)]:
        ...     f = lambda w: (w - target) ** 2 / 2
        ...     v, state = link.update(jax.grad(f)(w), state, w, value_fn=f, batch_index=i)
        >>> float(v)
        -3.0
    """
    if problem is None:
        drawn = {"variant": variant != "k2", "q": q, "warm_start": warm_start, "key": key}
        refuse_options("k_svrg_gradient", problem, batch_size=batch_size, **drawn)
        count = checked_num_batches("k_svrg_gradient", num_batches)
        return _on_batches(count, k, pool_size, discount, correction_weight)
    refuse_options("k_svrg_gradient", problem, num_batches=num_batches)
    require("k_svrg_gradient", problem)
    layout = k_svrg_layout(problem, k, variant, q, batch_size, pool_size, warm_start)
    check_fraction("discount", discount)

    def make(supply: Supply) -> Stages[KSvrgState, Params]:
        rows = row_sampler(problem, supply.rows or layout.rows.batch_size)
        return k_svrg_estimator(
            "k_svrg_gradient", problem, layout, rows, supply.gradient, lambda tick: discount, key
        )

    return link(make, correction_weight)


def _on_batches(
    num_batches: int,
    k: int | None,
    pool_size: int | None,
    discount: Scalar,
    weight: Scalar | Schedule,
) -> optax.GradientTransformationExtraArgs:
    check_steps("k", k)
    check_steps("pool_size", pool_size)
    check_fraction("discount", discount)
    if pool_size is not None:
        message = "With no problem, pool_size must be at least 2, or no snapshot is ever renewed."
        refuse_unless(lambda slots: slots > 1, message, pool_size)
    stages = _STAGES if k is None else k

    def init(params: Params) -> Pooled:
        count, dtype = size("num_batches", num_batches), scalar_dtype(params)
        room = 2 * min(size("k", stages), count) if pool_size is None else pool_size
        points, unseen = stacked(params, size("pool_size", room)), jnp.full(count, -1, jnp.int32)
        pool = Points(points, unseen, params, jnp.int32(0), widened(params), jnp.zeros((), dtype))
        zero = zeros(params)
        return Pooled(pool, jnp.zeros(count, dtype), zero, zero, jnp.zeros(count, bool))

    def estimate(memory: Pooled, batch: Batch, step: Array) -> tuple[Pooled, Estimate]:
        count, pool, mean = len(memory.counted), memory.pool, memory.mean_gradient
        index, valid = batch.index(count)
        # Writing before reading lets XLA work in place.
        row = batch.as_row(pool.slots[index], batch.weight)
        points = row.write(pool.points, pool.slot[None], stacked(pool.newest, 1))
        theta = row.rows.combine(row.read(points))
        old = optax.tree.scale(memory.batch_weights[index], batch.gradient_at(theta))
        found = Estimate(
            optax.tree.add(row.gradient_less(batch.params, stacked(old, 1)), mean), mean
        )

        memory = _renew(memory, index, batch.weight, old, row.rows.gradient(pool.newest))
        pool = pool._replace(points=points, slots=pool.slots.at[index].set(pool.slot))
        pool = _advance(pool, batch.params, discount, (step + 1) % -(-count // stages) == 0)
        return memory._replace(pool=pool), per_weight(found, memory.batch_weights, valid)

    return loop_link("k_svrg_gradient", init, estimate, weight)


def _renew(memory: Pooled, index: Array, weight: Array, old: Params, new: Params) -> Pooled:
    """Exchange a batch's part of ᾱ."""
    share, counted = 1 / len(memory.counted), memory.counted.at[index].set(True)
    again, whole = memory.counted[index].astype(weight.dtype), jnp.all(counted)
    mean = optax.tree.add_scale(memory.mean_gradient, share, optax.tree.sub(new, old))
    afresh = optax.tree.add_scale(memory.recounted, share, optax.tree.add_scale(new, -again, old))
    mean, afresh = optax.tree.where(whole, (afresh, zeros(afresh)), (mean, afresh))
    weights = noted(memory.batch_weights, index, weight)
    return Pooled(memory.pool, weights, mean, afresh, counted & ~whole)


def _advance(pool: Points, params: Params, discount: Scalar, last: Array) -> Points:
    """Add an iterate to the stage's mean. After its `last`, that is x̃ if a slot is free."""
    total = discount * pool.average_weight + 1
    average = mix(pool.average, params, 1 / total)
    room = max((len(leaf) for leaf in jax.tree.leaves(pool.points)), default=1)
    free = jnp.all(pool.slots != jnp.arange(room)[:, None], axis=1)
    newest, slot = optax.tree.where(
        last & jnp.any(free), (like(average, params), jnp.argmax(free)), (pool.newest, pool.slot)
    )
    return Points(pool.points, pool.slots, newest, slot, average, jnp.where(last, 0, total))
