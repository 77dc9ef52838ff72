"""Proximal Newton with an explicit, subsampled Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count
from vrjax._tree import branch, per_row, ratio
from vrjax._types import Key
from vrjax.backend.products import exact_dot
from vrjax.methods.newton.conjugate import by_matrix
from vrjax.methods.newton.constants import with_idle_columns
from vrjax.methods.newton.corners import Corners, Kinks
from vrjax.methods.newton.descent import NEEDS, Layout, Proposal, as_glm, newton_method
from vrjax.methods.newton.hessian import (
    Frame,
    frame,
    num_params,
    outputs_alike,
    sampled_hessian,
    with_missed_columns,
)
from vrjax.methods.newton.quadratic import minimise_quadratic
from vrjax.methods.record import Need, require
from vrjax.methods.stages import Tick
from vrjax.problems.base import Evaluation, Problem
from vrjax.problems.certificates.duality import deviance
from vrjax.problems.glm import GLM

FEW_PARAMS = Need("at most 8192 params", lambda problem: num_params(problem) <= 8192)

_PATIENCE = 16
"""After this many steps, the Hessian's sampling or its rounding may be what holds the run back."""

_PATIENCE_IF_EXACT = 3
"""The same for least squares on all the rows, where only rounding calls for a second step."""

_DAMPED_STEPS = 2
"""More gain nothing, and hold a run back where the answer does lie along the flat directions."""

_MOST_BATCHES = 32


class Estimate(NamedTuple):
    """The Hessian of the loss and the l2 term, in centred coordinates.

    Attributes:
        curvature: The rows' curvatures that it stands for.
        variance: Its squared relative error from sampling.
        point: Where the last step began.
        gradient: The gradient there.
    """

    hessian: Array
    curvature: Array
    variance: Array
    point: Array
    gradient: Array


def proximal_newton(
    problem: Problem, *, batch_size: int | None = None, key: Key = None
) -> optax.GradientTransformationExtraArgs:
    """Proximal Newton, for up to a few thousand params. The scales of the features do not matter.

        x⁺ = argmin_u  ∇F(x)·(u - x) + (u - x)·H (u - x) / 2 + penalty(u),

    followed by a line search. The gradient is exact. H is a running average of Hessians of rows
    drawn by curvature and leverage, corrected after each step by BFGS. A new sample is weighed
    against the average as a Kalman filter would, and is skipped when it would add little.
    In the first two steps its diagonal is raised, so that the sample's noise does not spoil them.
    A rare column that a sample missed gets its true diagonal entry, by sums that count as no pass.
    Large Hessians are formed in float32 for the first 16 steps, or 3 for least squares on all the
    rows, and in the problem's dtype after. The default sample then grows too: fourfold, and twofold
    every four steps, up to 32 times. Such a large one replaces the average.
    Under a group penalty, the model is minimised as in `newton_cg`, by products with H.

    See Lee, Sun and Saunders, "Proximal Newton-Type Methods for Minimizing Composite Functions",
    and Na, Dereziński and Mahoney, "Hessian Averaging in Stochastic Newton Methods Achieves
    Superlinear Convergence".

    Args:
        problem: A `glm` with a separable or group penalty: in memory, sharded or on disk.
        batch_size: The rows in each sample; n or more gives the exact Hessian. The default is a
            few times the number of params, or all the rows if that is cheap. The squared loss
            needs its exact Hessian only once, so it takes all the rows more readily. Asked for
            them all, it forms that in the problem's dtype from the first step.
        key: Seeds the samples.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.diag(jnp.array([1e-2, 1e4])), jnp.array([1.0, 3e4]))
        >>> vrjax.solve(problem, "proximal_newton").params.round(2).tolist()
        [100.0, 3.0]
    """
    require("proximal_newton", problem, (*NEEDS, FEW_PARAMS))
    given, problem = problem, as_glm(problem)
    n, p, layout = problem.num_examples, num_params(problem), Layout(problem)
    size = _sample_size(problem) if batch_size is None else check_count("batch_size", batch_size)
    size = min(size, n)
    # If the model is the objective itself, a round on it is worth more than another step.
    exact = size == n and problem.loss.quadratic
    accuracy, patience = (1e-8, _PATIENCE_IF_EXACT) if exact else (1.0, _PATIENCE)
    batch_variance = 0.0 if size == n else min(0.3 * p / size, 0.5)
    most = min(-(-n // size), _MOST_BATCHES) if batch_size is None else 1

    def model(at: Evaluation) -> Estimate:
        assert at.slopes is not None
        zeros = jnp.zeros(p, problem.dtype)
        return Estimate(
            jnp.zeros((p, p), problem.dtype),
            jnp.zeros_like(at.slopes),
            zeros[0] + 1e6,
            zeros,
            zeros,
        )

    def sampled(at: Evaluation, curvature: Array, batches: Array, tick: Tick) -> Array:
        assert at.margins is not None
        precise = None if exact and batch_size is not None else tick.count >= patience
        hessian = sampled_hessian(
            problem, (at.margins, curvature), tick.constants, size, batches, tick.seed, precise
        )
        if size < n and problem.num_classes is None:
            hessian = with_missed_columns(problem, hessian, curvature, tick.constants.centre)
        if problem.fit_intercept:
            hessian = with_idle_columns(problem, hessian, tick.constants.centre)
        if problem.fit_intercept and problem.loss.labels in ("classes", "probabilities"):
            # A shift of all the intercepts changes nothing, so it may be given any curvature.
            last = slice(-(problem.num_classes or 1), None)
            hessian = hessian.at[last, last].add(jnp.min(jnp.diag(hessian)[last]))
        return hessian + jnp.diag(layout.spread(problem.l2, 0).ravel())

    def averaged(
        old: Estimate, at: Evaluation, curvature: Array, tick: Tick
    ) -> tuple[Estimate, Array, Array]:
        """Mix in a sample, if that pays. Also return the curvatures' drift, and the passes."""
        if size < n and problem.num_classes is None:
            # A row whose curvature has been falling will be flatter still along the coming step.
            curvature *= jnp.sqrt(jnp.clip(ratio(curvature, old.curvature, 1), 0.1, 1))
        mass = per_row(problem.weights * tick.constants.scores, curvature)
        drift = ratio(jnp.sum(mass * jnp.abs(curvature - old.curvature)), jnp.sum(mass * curvature))
        doublings = jnp.clip((tick.count - patience) // 4, 0, 3).astype(jnp.int32)
        batches = jnp.where(tick.count < patience, 1, jnp.minimum(4 << doublings, most))
        sample_variance = jnp.where(batches > 1, 0, batch_variance)
        # A direction whose curvature is dying away adds little to the drift, so it ages unseen.
        overlooked = jnp.where(tick.count < patience, 1e-6, 1e-30)
        error = old.variance + 2 * drift**2
        weight = error / (error + sample_variance + overlooked)
        weight = jnp.where((tick.count == 0) | (tick.count == patience), 1, weight)
        wanted = weight > 0.45
        weight = jnp.where(wanted, weight, 0)
        fresh = branch(wanted, lambda: sampled(at, curvature, batches, tick), lambda: old.hessian)
        new = old._replace(
            hessian=old.hessian + weight * (fresh - old.hessian),
            curvature=old.curvature + weight * (curvature - old.curvature),
            variance=(1 - weight) ** 2 * old.variance + weight**2 * sample_variance,
        )
        return new, drift, wanted * batches.astype(problem.dtype) * (size / n)

    def propose(
        old: Estimate, at: Evaluation, curvature: Array, corners: Kinks, tick: Tick
    ) -> Proposal[Estimate]:
        known: Frame = tick.constants
        start, corners = layout.join(at.params), corners.raveled()
        x = layout.uncentred(start, -known.centre).ravel()
        gradient = layout.centred(layout.gradient(at), known.centre).ravel()

        new, drift, passes = averaged(old, at, curvature, tick)
        hessian = kept = new.hessian
        if size < n:
            last = x - old.point, gradient - old.gradient
            kept = _bfgs(kept, *last, (tick.count > 0) & (drift < 0.3))
            gained = jnp.where(tick.count > 0, jnp.vdot(*last) / 2, jnp.inf)
            noise = new.variance * (tick.count < _DAMPED_STEPS)
            hessian = _damped(
                kept, noise, corners.residual(x, gradient), gained, deviance(problem, at)
            )
        if isinstance(corners, Corners):
            found, _ = minimise_quadratic(hessian, gradient, x, corners, accuracy=accuracy)
        else:
            found = by_matrix(hessian, gradient, x, corners, 1e-4 if exact else 0.03)
        target, move = found.reshape(start.shape), (found - x).reshape(start.shape)
        if problem.fit_intercept:
            target = target.at[-1].set(start[-1] + move[-1] - exact_dot(known.centre, move[:-1]))
        return Proposal(target, new._replace(hessian=kept, point=x, gradient=gradient), passes)

    return newton_method(
        "proximal_newton",
        given,
        model=model,
        propose=propose,
        bulk="grams",
        prepare=lambda: frame(problem, size),
        key=key,
    )


def _sample_size(problem: GLM) -> int:
    """The default `batch_size`."""
    n, p = problem.num_examples, num_params(problem)
    # A Hessian that never changes is formed once. Up to this price, later steps repay it.
    if problem.loss.quadratic and n * (p // outputs_alike(problem)) ** 2 <= 600 * problem.size:
        return n
    # On large data, a sample may take half the time of a pass.
    size = max(2048, 3 * p, min(60 * problem.size // p**2, n // 8, 16 * p))
    return n if n <= 2 * size else size


def _damped(hessian: Array, variance: Array, residual: Array, gained: Array, scale: Array) -> Array:
    """Raise the diagonal of a sampled Hessian, by less as the run nears the optimum.

    Far from it, the error lies along the steep directions, and the sample's noise would spill a
    share of the step into the flat ones. How far is told by what the last step `gained`, or by
    what the variables could gain one by one if that is less, over the objective's `scale`.
    """
    diagonal = jnp.diag(hessian)
    left = jnp.minimum(gained, jnp.sum(ratio(residual**2, diagonal)))
    far = jnp.clip(ratio(left, scale), 0, 1)
    return hessian + jnp.diag(5 * variance * far * jnp.sqrt(far) * diagonal)


def _bfgs(hessian: Array, move: Array, change: Array, valid: Array) -> Array:
    """Make the Hessian agree with a step's change in gradient, unless that is mostly noise."""
    image = exact_dot(hessian, move)
    seen, expected = jnp.vdot(move, change), jnp.vdot(move, image)
    valid &= (seen > 0.05 * expected) & (seen < 20 * expected)
    change, image = (
        jnp.where(valid, v * jax.lax.rsqrt(s), 0) for v, s in ((change, seen), (image, expected))
    )
    return hessian + jnp.outer(change, change) - jnp.outer(image, image)
