"""SVRG's estimate of the gradient, as a link of a chain."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count
from vrjax._types import Key, Params, Scalar, Tree
from vrjax.data.boxes import boxed_like, unboxed
from vrjax.methods.options import Sampling
from vrjax.methods.record import require
from vrjax.methods.reporting import is_left_out
from vrjax.methods.stages import Stages, blank_snapshot
from vrjax.methods.step_size import Schedule
from vrjax.methods.variance_reduction.estimator import Supply, link
from vrjax.methods.variance_reduction.links.batch import Batch
from vrjax.methods.variance_reduction.links.loop import (
    Estimate,
    check_steps,
    loop_link,
    refuse_options,
)
from vrjax.methods.variance_reduction.links.snapshots import Snapshots, no_snapshots
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import row_sampler


def svrg_gradient(
    problem: SumProblem | None = None,
    *,
    steps_per_epoch: int | None = None,
    correction_weight: Scalar | Schedule = 1.0,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    sampling: Sampling = "uniform",
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """SVRG's estimate of the loss's gradient, `∇f_I(x) - ∇f_I(x̃) + ∇F(x̃)`, as a link of a chain.

    With no problem, your own loop makes the batches, and says how to evaluate each one elsewhere:

        opt.update(grads, state, params, value_fn=value_fn, batch_weight=len(batch))

    `value_fn(params)` is the batch's loss, or `(loss, aux)`, under the dropout key that gave
    `grads`. `grad_fn(params)` may stand in for it. `batch_weight`, by default 1, is the batch's
    share of the epoch up to a constant. `optax.tree.get(state, "variance_removed")` tells how well
    the link is doing. Gradients pass unchanged until there is a snapshot.

    With a problem, `update` takes None, or `grads` with `indices`, and the link takes its own
    snapshots. The penalty is left to a later link: with `proximal` after it, this is `svrg`. See
    Johnson and Zhang, "Accelerating Stochastic Gradient Descent using Predictive Variance
    Reduction".

    Args:
        problem: A `glm` or `finite_sum`, or None.
        steps_per_epoch: With no problem, the batches that cover the data once. The params at an
            epoch's start are the next epoch's snapshot, and ∇F there is summed on the way: three
            gradients a step, and no extra pass. Without it a step takes two, and you call
            `set_snapshot`.
        correction_weight: α, or a schedule: the link passes on `g + α (estimate - g)`. See Yin et
            al., "A Coefficient Makes SVRG Effective", who let it fall to zero for networks.
        batch_size: With a problem, the rows that the link draws when the caller gives none.
        inner_steps: With a problem, the updates between snapshots. The default covers 2 n rows.
        sampling: With a problem, "uniform", or "importance" for rows in proportion to their
            smoothness.
        key: With a problem, seeds the draws.

    Example:
        >>> import jax, jax.numpy as jnp, optax, vrjax
        >>> opt = optax.chain(vrjax.svrg_gradient(steps_per_epoch=2), optax.sgd(0.5))
        >>> @jax.jit
        ... def step(w, state, batch):
        ...     value_fn = lambda w: jnp.mean((w - batch) ** 2) / 2
        ...     updates, state = opt.update(jax.grad(value_fn)(w), state, w, value_fn=value_fn)
        ...     return optax.apply_updates(w, updates), state
        >>> w, state = jnp.zeros(()), opt.init(jnp.zeros(()))
        >>> for batch in 10 * [jnp.array([1.0, 2.0]), jnp.array([3.0, 6.0])]:
        ...     w, state = step(w, state, batch)
        >>> round(float(w), 3)
        3.0
    """
    if problem is None:
        drawn = {"batch_size": batch_size, "sampling": sampling != "uniform", "key": key}
        refuse_options("svrg_gradient", problem, inner_steps=inner_steps, **drawn)
        return _on_batches(steps_per_epoch, correction_weight)
    refuse_options("svrg_gradient", problem, steps_per_epoch=steps_per_epoch)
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

    return link(make, correction_weight)


def _on_batches(
    steps: int | None, weight: Scalar | Schedule
) -> optax.GradientTransformationExtraArgs:
    check_steps("steps_per_epoch", steps)

    def init(params: Params) -> Snapshots:
        return no_snapshots(params, running=steps is not None)

    def estimate(memory: Snapshots, batch: Batch, step: Array) -> tuple[Snapshots, Estimate]:
        found = memory.estimate(batch)
        if steps is not None:
            memory = memory.gather(batch, step % steps == 0, step % steps == steps - 1)
        return memory, found

    return loop_link("svrg_gradient", init, estimate, weight)


def set_snapshot(state: Tree, params: Params, gradient: Params) -> Tree:
    """Return the state with a new snapshot for its `svrg_gradient` link, one with no problem.

    Args:
        state: The optimiser's state, however deep the link is in it, or a Flax `TrainState`. For
            an `nnx.Optimizer`, assign the result for its `opt_state` to that attribute.
        params: The snapshot x̃, usually the current params.
        gradient: ∇F(x̃), the mean gradient there over all the data.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> loss = lambda w, batch: jnp.mean((w - batch) ** 2) / 2
        >>> link, w, data = vrjax.svrg_gradient(), jnp.zeros(()), jnp.array([1.0, 2.0, 6.0])
        >>> state = vrjax.set_snapshot(link.init(w), w, jax.grad(loss)(w, data))
        >>> value_fn = lambda w: loss(w, data[:1])
        >>> float(link.update(jax.grad(value_fn)(w), state, w, value_fn=value_fn)[0])
        -3.0
    """

    def is_memory(node: object) -> bool:
        return isinstance(node, Snapshots)

    def renewed(node: object) -> object:
        if not isinstance(node, Snapshots):
            return node
        return node._replace(
            snapshot=_fitted("params", params, node.snapshot),
            mean_gradient=_fitted("gradient", gradient, node.mean_gradient),
            ready=jax.tree.map(jnp.ones_like, node.ready),
        )

    if not any(map(is_memory, jax.tree.leaves(state, is_leaf=is_memory))):
        raise ValueError(
            "state holds no vrjax.svrg_gradient() link; one with a problem takes its own "
            "snapshots. Call state = vrjax.set_snapshot(state, params, gradient)."
        )
    return jax.tree.map(renewed, state, is_leaf=is_memory)


def _fitted(name: str, given: Params, held: Params) -> Params:
    """A copy of `given` with the masks, boxes and dtypes of what the state holds."""

    def fit(old: Array, new: Array) -> Array:
        if is_left_out(old):
            return old
        if getattr(new, "shape", ()) != old.shape:
            raise ValueError
        return jnp.array(new, old.dtype)

    try:
        fitted = jax.tree.map(fit, unboxed(held), unboxed(given), is_leaf=is_left_out)
    except ValueError:
        wanted, found = (jax.tree.map(jnp.shape, unboxed(tree)) for tree in (held, given))
        raise ValueError(
            f"{name} has shape {found}, but the link's params have {wanted}."
        ) from None
    return boxed_like(fitted, held)
