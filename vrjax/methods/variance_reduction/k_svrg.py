"""k-SVRG, which lies between SVRG's one snapshot and SAGA's one for each row."""

import dataclasses
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice, check_count
from vrjax._tree import branch, like, mix, per_row
from vrjax._types import Key, Params, Scalar
from vrjax.methods.options import Sampling, check_flag, strong_convexity_of
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate, watched_step_size
from vrjax.methods.variance_reduction.estimator import descend, steady_smoothness
from vrjax.methods.variance_reduction.pool import Pool, new_pool, smallest_integer
from vrjax.problems.base import SumProblem
from vrjax.sampling import draws
from vrjax.sampling.permutation import permuted
from vrjax.sampling.rows import Minibatch, RowSampler, default_batch_size, row_sampler


class Visits(NamedTuple):
    """The set Φ of V1: the rows that a stage's steps have drawn.

    Attributes:
        rows: Each draw's row, or n if an earlier draw had it.
        first: For each row, its first draw; the length of `rows` if it has had none.
        old_sum: Their share of ᾱ, which (E.7) gets from the steps for nothing.
    """

    rows: Array
    first: Array
    old_sum: Params


class KSvrgState(NamedTuple):
    """The state of Algorithms 14 and 15.

    Attributes:
        pool: The θ_i and ᾱ.
        average: The weighted mean (E.5) of this stage's iterates so far.
        weight: The sum S of their weights.
        output: The last finished average x̃; None for a link, which reports no point.
        drawn: How many rows this stage's steps have drawn.
        visits: For V1.
        shuffle: For k2, the seed of the permutation that is being worked through.
        renewal: The gradients, over n, that the start of this stage computed.
        reads: The rows fetched, over n, apart from this stage's `drawn`.
    """

    pool: Pool
    average: Params
    weight: Array
    output: Params | None
    drawn: Array
    visits: Visits | None
    shuffle: draws.Seed
    renewal: Array
    reads: Array

    def reported(self, params: Params) -> Params:
        return params if self.output is None else self.output


class _Layout(NamedTuple):
    """The checked options that fix the shapes.

    Attributes:
        block: ⌈n / k⌉.
        renewed: The most rows that a stage gives a new snapshot, evictions aside.
    """

    variant: str
    block: int
    renewed: int
    pool_size: int
    warm_start: bool
    rows: RowSampler


def k_svrg(
    problem: SumProblem,
    *,
    k: int | None = None,
    variant: Literal["v1", "v2", "k2"] = "k2",
    q: int | None = None,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    sampling: Sampling | None = None,
    strong_convexity: Scalar | None = None,
    pool_size: int | None = None,
    warm_start: bool = False,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """k-SVRG: variance reduction with no full pass, in the memory of a few copies of the params.

    Row i has a snapshot θ_i, and ᾱ is the mean of all ∇f_i(θ_i). A stage draws n / k rows in
    ℓ steps

        x <- prox(x - η (∇f_I(x) - ∇f_I(θ_I) + ᾱ)),

    and then a set Φ of rows takes as its snapshot the mean x̃ of the stage's iterates, x_t having
    the weight `(1 - η μ)^(ℓ - 1 - t)`. `eval_params` gives the last x̃. In the trace's `extras`,
    "reads" counts the rows fetched, over n, and "snapshots" the points in use. See Raj and Stich,
    "k-SVRG: Variance Reduction for Large Scale Optimization", and for a loss that is not convex
    `vrjax.theory.k_svrg_nonconvex_plan`.

    Args:
        problem: A `glm` or `finite_sum`.
        k: The stages in a pass, at most n. The default is 10.
        variant: Φ is the rows that the stage drew ("v1"), q fresh ones ("v2"), or the next block
            of a random permutation ("k2").
        q: For "v2". The default is n / k. Its theorem needs at least a third of ℓ.
        learning_rate: η, or a schedule. With L_b the smoothness of b rows, the default is
            1 / (L_b + L_1 / b), and "theory" is the largest that the convex theorems allow.
        batch_size: The rows in each step, drawn with replacement.
        sampling: How the steps draw them, as for `saga`.
        strong_convexity: μ. The default is the problem's `l2`.
        pool_size: How many points are stored. The default is 2 k for "k2", which is always enough,
            and at most k (ln k + 4) otherwise, with n / q for k under "v2". When all are in use,
            the rows of the least used one join Φ, at the price of two gradients each.
        warm_start: Whether to begin with a pass that makes the start every row's snapshot.
            Otherwise a row's remembered gradient is zero until it first joins Φ.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "k_svrg", k=2, variant="v1").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("k_svrg", problem)
    layout = k_svrg_layout(problem, k, variant, q, batch_size, pool_size, warm_start)
    mu = strong_convexity_of(problem, strong_convexity)
    n, size = problem.num_examples, layout.rows.batch_size
    rows = row_sampler(problem, size, sampling, own_step=learning_rate is None, revisits=True)

    def theory() -> Array:
        constant = mu * n / rows.batch_size + 2 * (rows.smoothness() + problem.l2)
        return (2.5 / (1 - (layout.block - 1) / (2 * n)) if variant == "v1" else 3) * constant

    def discount(tick: Tick) -> Array:
        return jnp.maximum(1 - tick.learning_rate * mu, 0)

    def init(params: Params, constants: None) -> KSvrgState:
        return estimator.init(params, constants)._replace(output=params)

    def diagnostics(state: KSvrgState) -> dict[str, Array]:
        reads = state.reads + state.drawn.astype(problem.dtype) / n
        return {"reads": reads, "snapshots": jnp.sum(state.pool.counts > 0, dtype=jnp.int32)}

    estimator = k_svrg_estimator("k_svrg", problem, layout, rows, False, discount, key)
    rate = watched_step_size(
        problem, learning_rate, layout.block, default=lambda: steady_smoothness(rows), theory=theory
    )
    return dataclasses.replace(
        descend(estimator, rate),
        init=init,
        finish=lambda state, x, tick: (state._replace(output=state.average), x),
        diagnostics=diagnostics,
    ).transformation()


def k_svrg_layout(
    problem: SumProblem,
    k: int | None,
    variant: str,
    q: int | None,
    batch_size: int | None,
    pool_size: int | None,
    warm_start: bool,
) -> _Layout:
    n = problem.num_examples
    check_choice("variant", variant, ("v1", "v2", "k2"))
    check_flag("warm_start", warm_start)
    for name, value in (("k", k), ("q", q)):
        if value is not None and check_count(name, value) > n:
            raise ValueError(f"{name} must be at most the {n} rows of the problem, not {value}.")
    if q is not None and variant != "v2":
        raise ValueError(f"q belongs to variant='v2', but the variant is {variant!r}.")
    block = -(-n // (k or 10))
    rows = row_sampler(problem, batch_size, default=min(default_batch_size(problem), block))
    renewed = -(-block // rows.batch_size) * rows.batch_size if variant == "v1" else q or block
    if pool_size is None and variant == "k2":
        pool_size = 2 * -(-n // block)
    elif pool_size is None:
        # A point outlives j stages in a share exp(-j / turns) of its rows. The first size makes
        # evictions a few percent of the work; the second is more than are likely to be in use.
        turns = max(n / renewed, 1)
        pool_size = min(math.ceil(turns * min(math.log(turns) + 4, math.log(renewed) + 2)), n)
    return _Layout(variant, block, renewed, check_count("pool_size", pool_size), warm_start, rows)


def k_svrg_estimator(
    name: str,
    problem: SumProblem,
    layout: _Layout,
    rows: RowSampler,
    given_gradient: bool,
    discount: Callable[[Tick], Scalar],
    key: Key,
) -> Stages[KSvrgState, Params]:
    n, dtype, renewed = problem.num_examples, problem.dtype, layout.renewed
    blocks = -(-n // layout.block)
    may_fill = layout.variant != "k2" or layout.pool_size < 2 * blocks

    def init(params: Params, constants: None) -> KSvrgState:
        visits = None
        if layout.variant == "v1":
            first = jnp.full(n, renewed, smallest_integer(renewed))
            visits = Visits(jnp.full(renewed, n, jnp.int32), first, optax.tree.zeros_like(params))
        pool = new_pool(problem, params, layout.pool_size, layout.warm_start)
        zero, cost = jnp.zeros((), dtype), jnp.asarray(layout.warm_start, dtype)
        return KSvrgState(
            pool, params, zero, None, jnp.int32(0), visits, draws.seed(None), cost, cost
        )

    def renew(state: KSvrgState, tick: Tick) -> KSvrgState:
        """Lines 14 to 18 of Algorithm 14, for the stage that has just ended."""
        visits, shuffle, places = state.visits, state.shuffle, jnp.arange(renewed, dtype=jnp.int32)
        if visits is not None:
            chosen, old_sum = visits.rows, visits.old_sum
            first = visits.first.at[chosen].set(renewed, mode="drop")
            visits = Visits(jnp.full_like(chosen, n), first, optax.tree.zeros_like(old_sum))
        elif layout.variant == "v2":
            chosen, old_sum = permuted(tick.seed, places, n), None
        else:
            turn = (tick.stage - 1) % blocks
            shuffle = optax.tree.where(turn == 0, tick.seed, shuffle)
            places += turn * renewed
            chosen = jnp.where(places < n, permuted(shuffle, jnp.minimum(places, n - 1), n), n)
            old_sum = None
        pool, evicted = state.pool.assign(problem, chosen, state.average, old_sum, may_fill)
        gradients = renewed * (2 if visits is None else 1) + 2 * evicted
        return state._replace(
            pool=pool,
            weight=state.weight * 0,
            drawn=state.drawn * 0,
            visits=visits,
            shuffle=shuffle,
            renewal=gradients.astype(dtype) / n,
            reads=state.reads + (state.drawn + renewed + evicted).astype(dtype) / n,
        )

    def start(state: KSvrgState, x: Params, full: None, tick: Tick) -> tuple[KSvrgState, Params]:
        # Lanes of a vmap begin together, so a common flag is right for each of them.
        return branch(tick.stage > 0, lambda: like(renew(state, tick), state), lambda: state), x

    def step(
        state: KSvrgState, x: Params, batch: Minibatch, tick: Tick
    ) -> tuple[KSvrgState, Params]:
        old, visits = state.pool.slopes(batch), state.visits
        weight = discount(tick) * state.weight + 1
        state = state._replace(
            average=mix(state.average, x, 1 / weight),
            weight=weight,
            drawn=state.drawn + len(batch.indices),
            visits=None if visits is None else _visit(visits, batch, old, state.drawn),
        )
        return state, optax.tree.add(batch.gradient_less(x, old), state.pool.mean_gradient)

    price = (1 if given_gradient else 2) * rows.passes
    return Stages(
        name=name,
        problem=problem,
        init=init,
        start=start,
        step=step,
        length=-(-layout.block // rows.batch_size),
        passes=lambda state, steps: state.renewal + steps * price,
        rows=rows,
        key=key,
    )


def _visit(visits: Visits, batch: Minibatch, old: Params, drawn: Array) -> Visits:
    """Add a batch to Φ. Draws that do not fit, from a caller's larger batches, stay out of it."""
    n, room, count = len(visits.first), len(visits.rows), len(batch.indices)
    places = drawn + jnp.arange(count, dtype=jnp.int32)
    # Writing before reading lets XLA work in place, and settles repeats within the batch too.
    first = visits.first.at[batch.indices].min(jnp.minimum(places, room).astype(visits.first.dtype))
    new = (batch.read(first) == places) & (places < room)
    old = jax.tree.map(lambda s: jnp.where(per_row(new, s), s, 0), batch.unscaled(old))
    return Visits(
        visits.rows.at[places].set(jnp.where(new, batch.indices, n), mode="drop"),
        first,
        optax.tree.add_scale(visits.old_sum, count / n, batch.rows.combine(old)),
    )
