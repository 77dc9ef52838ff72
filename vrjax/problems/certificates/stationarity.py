"""The test of a point where there is no duality gap."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import like, ratio
from vrjax._types import Params
from vrjax.problems.base import Certificate, Evaluation, SumProblem


def certify_sum(
    problem: SumProblem, probes: SumProblem, start: Params, evaluation: Evaluation
) -> Certificate:
    """There is no gap, as the loss may not be convex: the test is of stationarity.

    The gradient mapping's norm is compared with the size of one example's gradient at the
    problem's start or at zero, whichever is less: a distant start must not loosen the test.
    """

    def gradient_size(scale: Array) -> Array:
        slopes = probes.slopes(like(optax.tree.scale(scale, start), start))
        squares = jax.vmap(lambda g: optax.tree.norm(g, squared=True))(slopes)
        return jnp.sqrt(ratio(jnp.sum(probes.weights * squares), jnp.sum(probes.weights)))

    sizes = jax.vmap(gradient_size)(jnp.arange(2, dtype=problem.dtype))
    typical = jnp.min(jnp.where(sizes > 0, sizes, jnp.inf))
    typical = jnp.where(typical < jnp.inf, typical, 1)
    step = jnp.maximum(optax.tree.norm(evaluation.params), 1e-3) / typical
    eps = jnp.asarray(jnp.finfo(problem.dtype).eps)
    error = optax.tree.norm(problem.gradient_mapping(evaluation, 1e-2 * step)) / typical + eps
    gap = jnp.full_like(evaluation.objective, jnp.inf)
    return Certificate(evaluation.objective, gap, error, eps, probes.loss_value(start))
