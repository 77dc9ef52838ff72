"""SCSG's estimate of the gradient, as a link of a chain."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_real, refuse_unless
from vrjax._types import Key, Params, Scalar
from vrjax.methods.lengths import LONGEST
from vrjax.methods.record import require
from vrjax.methods.stages import Stages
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
from vrjax.methods.variance_reduction.scsg import ScsgState, scsg_estimator, scsg_sizes
from vrjax.problems.base import SumProblem

_SNAPSHOT_BATCHES = 16
"""The default B where the length of an epoch is not known."""


class Stage(NamedTuple):
    """The snapshots, the number of stages so far, and the step at which this one began."""

    snapshots: Snapshots
    stage: Array
    began: Array

    @property
    def gradients_per_step(self) -> int:
        return self.snapshots.gradients_per_step


def scsg_gradient(
    problem: SumProblem | None = None,
    *,
    steps_per_epoch: int | None = None,
    correction_weight: Scalar | Schedule = 1.0,
    snapshot_size: int | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    length: Literal["fixed", "geometric"] = "fixed",
    sampling: Literal["batch", "uniform"] = "batch",
    growth: Scalar | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """SCSG's estimate of the loss's gradient, `∇f_I(x) - ∇f_I(x̃) + g_j`, as a link of a chain.

    With no problem, `update` is as for `svrg_gradient`, and a batch takes the place of a row. A
    loader cannot be read ahead, so g_j is summed over the last B batches of the stage before, at
    the params where those began. A step takes three gradients. It suits a stream with no epochs,
    but the error levels off unless B grows.

    With a problem, the options are those of `scsg`. Rows that the caller gives are used in place
    of the link's own, and a stage of geometric length 0 still yields one estimate. See Lei and
    Jordan, "Less than a Single Pass: Stochastically Controlled Stochastic Gradient".

    Args:
        problem: A `glm` or `finite_sum`, or None.
        steps_per_epoch: With no problem, the batches that cover the data once, if that is known.
            B grows no further. From then on stages end with epochs, and the link is SVRG's.
        correction_weight: As for `svrg_gradient`.
        snapshot_size: B. With no problem it counts batches, and the default is 16, or an epoch
            if that is shorter.
        batch_size: With a problem, as for `scsg`.
        inner_steps: The steps in a stage. With no problem it is at least B, and by default B.
        length: With a problem, as for `scsg`.
        sampling: With a problem, as for `scsg`.
        growth: A factor of at least 1, by which B and the stage grow each time.
        key: With a problem, seeds the draws.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> link, w = vrjax.scsg_gradient(snapshot_size=2), jnp.zeros(())
        >>> state = link.init(w)
        >>> for target in (1.0, 5.0, 100.0):
        ...     value_fn = lambda w: (w - target) ** 2 / 2
        ...     v, state = link.update(jax.grad(value_fn)(w), state, w, value_fn=value_fn)
        >>> float(v)
        -3.0
    """
    if problem is None:
        drawn = {"length": length != "fixed", "sampling": sampling != "batch", "key": key}
        refuse_options("scsg_gradient", problem, batch_size=batch_size, **drawn)
        return _on_batches(steps_per_epoch, snapshot_size, inner_steps, growth, correction_weight)
    refuse_options("scsg_gradient", problem, steps_per_epoch=steps_per_epoch)
    require("scsg_gradient", problem)

    def make(supply: Supply) -> Stages[ScsgState, Params]:
        size, rows = scsg_sizes(problem, snapshot_size, supply.rows or batch_size)
        settings = size, inner_steps, length, sampling, growth, key
        return scsg_estimator("scsg_gradient", problem, rows, supply, *settings)

    return link(make, correction_weight)


def _on_batches(
    epoch: int | None,
    snapshot_size: int | None,
    inner_steps: int | None,
    growth: Scalar | None,
    weight: Scalar | Schedule,
) -> optax.GradientTransformationExtraArgs:
    check_steps("steps_per_epoch", epoch)
    check_steps("snapshot_size", snapshot_size)
    check_steps("inner_steps", inner_steps)
    most = LONGEST if epoch is None else epoch
    first = _SNAPSHOT_BATCHES if snapshot_size is None else snapshot_size
    if growth is not None:
        check_real("growth", growth)
        refuse_unless(lambda g: g >= 1, lambda: f"growth must be at least 1, not {growth}.", growth)
    if inner_steps is not None:
        message = f"With no problem, inner_steps must be at least snapshot_size, which is {first}."
        refuse_unless(lambda n, b, most: n >= min(b, most), message, inner_steps, first, most)

    def sizes(memory: Stage) -> tuple[Array, Array]:
        """This stage's B, and its number of steps."""
        factor = 1.0 if growth is None else jnp.asarray(growth, jnp.float32) ** memory.stage
        steps = batches = jnp.minimum(jnp.round(first * factor), most).astype(jnp.int32)
        if inner_steps is not None:
            grown = jnp.round(inner_steps * (batches / jnp.minimum(first, most)))
            steps = jnp.clip(grown, batches, LONGEST).astype(jnp.int32)
        if epoch is not None:  # only an epoch's own batches hold each row once
            steps += jnp.where(batches == epoch, -(memory.began + steps) % epoch, 0)
        return batches, steps

    def init(params: Params) -> Stage:
        return Stage(no_snapshots(params, running=True), jnp.int32(0), jnp.int32(0))

    def estimate(memory: Stage, batch: Batch, step: Array) -> tuple[Stage, Estimate]:
        batches, steps = sizes(memory)
        left = memory.began + steps - step
        snapshots = memory.snapshots.gather(batch, left >= batches, left == 1)
        began = jnp.where(left == 1, step + 1, memory.began)
        return Stage(snapshots, memory.stage + (left == 1), began), memory.snapshots.estimate(batch)

    return loop_link("scsg_gradient", init, estimate, weight)
