"""STORM and MARS, which correct a gradient by the same batch's at the last params."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_real, refuse_unless
from vrjax._types import Params, Scalar
from vrjax.methods.options import check_fraction
from vrjax.methods.step_size import Schedule
from vrjax.methods.variance_reduction.estimator import at_step, weighted
from vrjax.methods.variance_reduction.links.batch import Batch, zeros
from vrjax.methods.variance_reduction.links.loop import Estimate, loop_link


class LastStep(NamedTuple):
    """The params of the last step, and for STORM its estimate."""

    last_params: Params
    last_estimate: Params | None

    @property
    def gradients_per_step(self) -> int:
        return 1


def storm_gradient(
    a: Scalar | Schedule = 0.1, *, correction_weight: Scalar | Schedule = 1.0
) -> optax.GradientTransformationExtraArgs:
    """STORM's estimate of the gradient, as a link of a chain. It needs no snapshot and no epochs.

        v = g + (1 - a) (v_old - g_old)

    Here g_old is this batch's gradient at the last params, so `update` needs `value_fn` or
    `grad_fn`, as for `svrg_gradient`, and a step takes two gradients. The first v is g. The noise
    vanishes only if `a` falls to zero. See Cutkosky and Orabona, "Momentum-Based Variance
    Reduction in Non-Convex SGD".

    Args:
        a: From 0 to 1, or a schedule. At 1 the gradient passes unchanged.
        correction_weight: As for `svrg_gradient`. It does not enter the recursion.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> link, w = vrjax.storm_gradient(0.25), jnp.zeros(())
        >>> state = link.init(w)
        >>> for target in (4.0, 8.0):
        ...     value_fn = lambda w: (w - target) ** 2 / 2
        ...     v, state = link.update(jax.grad(value_fn)(w), state, w, value_fn=value_fn)
        >>> float(v)
        -5.0
    """
    if not callable(a):
        check_fraction("a", a)

    def estimate(last: LastStep, batch: Batch, step: Array) -> tuple[LastStep, Estimate]:
        assert last.last_estimate is not None
        carried = batch.corrected(last.last_params, last.last_estimate)
        v = weighted(batch.gradient, carried, jnp.where(step > 0, 1 - at_step(a, step), 0))
        return LastStep(batch.params, v), Estimate(v, last.last_estimate)

    return loop_link(
        "storm_gradient",
        lambda params: LastStep(params, zeros(params)),
        estimate,
        correction_weight,
    )


def mars_gradient(
    gamma: Scalar | Schedule = 0.025,
    b1: Scalar = 0.9,
    *,
    correction_weight: Scalar | Schedule = 1.0,
) -> optax.GradientTransformationExtraArgs:
    """MARS's corrected gradient, as a link of a chain, to go before an optimiser with momentum.

        c = g + γ β_1 / (1 - β_1) (g - g_old)

    Here g_old is this batch's gradient at the last params, so `update` needs `value_fn` or
    `grad_fn`, as for `svrg_gradient`, and a step takes two gradients. At γ = 1 the momentum of c
    follows STORM's recursion. The momentum removes the noise and the link removes its lag, so the
    link's own `variance_removed` is near or below zero. The paper's MARS-AdamW is

        optax.chain(mars_gradient(b1=0.95), optax.clip_by_global_norm(1.0),
                    optax.adamw(learning_rate, b1=0.95, b2=0.99))

    See Yuan, Liu, Wu, Zhou and Gu, "MARS: Unleashing the Power of Variance Reduction for Training
    Large Models".

    Args:
        gamma: γ, or a schedule.
        b1: β_1, the momentum of the optimiser that follows. The default is that of `optax.adam`.
        correction_weight: As for `svrg_gradient`. It multiplies γ.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> link, value_fn = vrjax.mars_gradient(0.5, b1=0.5), lambda w: w**2 / 2
        >>> state = link.init(jnp.zeros(()))
        >>> for w in jnp.array([4.0, 2.0]):
        ...     c, state = link.update(jax.grad(value_fn)(w), state, w, value_fn=value_fn)
        >>> float(c)
        1.0
    """
    if not callable(gamma):
        check_real("gamma", gamma)
    check_real("b1", b1)
    refuse_unless(lambda b: b < 1, lambda: f"b1 must be below 1, not {b1}.", b1)

    def estimate(last: LastStep, batch: Batch, step: Array) -> tuple[LastStep, Estimate]:
        scale = jnp.where(step > 0, at_step(gamma, step) * b1 / (1 - b1), 0)
        c = weighted(batch.gradient, batch.corrected(last.last_params, batch.gradient), scale)
        return LastStep(batch.params, None), Estimate(c, zeros(c))

    return loop_link(
        "mars_gradient", lambda params: LastStep(params, None), estimate, correction_weight
    )
