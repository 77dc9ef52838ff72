"""The duality gap of a GLM.

Take one dual number u_i for each row, and let `v = -mean_i u_i x_i`, every mean being weighted.
If the model has an intercept, u must also have mean zero. Then `objective - optimum` is at most

    mean_i [loss(z_i) + loss*(u_i) - u_i z_i]  +  [R(w) + R*(v) - v·w],

where R is the penalty and * the convex conjugate. Neither bracket can be negative, so summing
them loses fewer digits than subtracting a dual objective from the primal one.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import only_if, per_row, ratio, stored
from vrjax._types import Params, Scalar
from vrjax.backend.products import exact_dot
from vrjax.losses.loss import Loss
from vrjax.penalties.penalty import Penalty, coefficients
from vrjax.problems.base import Certificate, Evaluation, Problem


class LinearProblem(Problem, Protocol):
    """As much of a `GLM` as its gap needs."""

    @property
    def y(self) -> Array: ...
    @property
    def weights(self) -> Array: ...
    @property
    def penalty(self) -> Penalty: ...
    @property
    def column_squares(self) -> Array: ...
    @property
    def loss(self) -> Loss: ...
    @property
    def fit_intercept(self) -> bool: ...
    @property
    def num_classes(self) -> int | None: ...
    def intercept(self, params: Params) -> Array | float: ...
    def weighted(self, values: Array) -> Array: ...
    def mean(self, values: Array) -> Array: ...
    def combine(self, slopes: Array) -> Params: ...
    def gradient_mapping(self, evaluation: Evaluation, step: Scalar) -> Params: ...


class DualPoint(NamedTuple):
    """A feasible dual point, and the gap that it proves.

    Attributes:
        slopes: u, one entry for each row (and class).
        correlation: v, shaped like the coefficients.
        gap: The bound on `objective - optimum`, with `rounding` in it.
        rounding: The allowance for floating-point error.
        display: The part of that which covers only the error in the objective's own value.
    """

    slopes: Array
    correlation: Array
    gap: Array
    rounding: Array
    display: Array


def dual_point(
    problem: LinearProblem, evaluation: Evaluation, slopes: Array | None = None
) -> DualPoint:
    """Make a feasible dual point from the loss's slopes, or from a method's own.

    Two are tried: the slopes as they are, which l2 makes feasible, and the slopes scaled down
    until the rest of the penalty does. A method's own must lie in the conjugate's domain.
    """
    mismatch, penalty, margins = problem.loss.mismatch, problem.penalty, evaluation.margins
    assert mismatch is not None and margins is not None and evaluation.slopes is not None
    w = coefficients(evaluation.params)
    own = slopes is None and not problem.fit_intercept
    u = evaluation.slopes if slopes is None else slopes
    if problem.fit_intercept:
        u = _balance(problem, u)
    v = -coefficients(evaluation.gradient if own else problem.combine(u))

    def loss_gap(scale: Array, wanted: Array) -> Array:
        """It takes logarithms of every row, so it waits until it might matter."""

        def work() -> Array:
            terms = mismatch(problem.y, margins, scale * u)
            # In float32, a plain sum of millions of equal terms can lose half a percent.
            wide = problem.dtype == jnp.float64
            return jnp.maximum(_rough_mean(problem, terms) if wide else problem.mean(terms), 0)

        return only_if(wanted, work, jnp.full_like(scale, jnp.inf))

    noise = rounding_noise(problem, evaluation)
    strong = jnp.maximum(penalty.strong_gap(w, v), 0)
    # An error e in v moves this gap by at most e |w - w(v)| + e² / 2 l2, and l2 bounds that too.
    shift = ratio(noise.gradient**2, 2 * penalty.l2, jnp.inf)
    strong_noise = noise.bend + shift
    strong = strong + 2 * jnp.sqrt(strong * shift) + strong_noise
    if not own:  # with a stored factor, both calls compile to one kernel
        strong += loss_gap(stored(jnp.ones_like(strong)), jnp.isfinite(strong))

    # The true v must be feasible, and not only the rounded one.
    doubt = per_row(noise.column * jnp.sqrt(problem.column_squares), v)
    scale = penalty.dual_scale(w, v + jnp.where(v < penalty.l2 * w, -doubt, doubt))
    scaled_noise = noise.bend + noise.slope * noise.margin  # the last is the error in v·w
    least = jnp.maximum(penalty.scaled_gap(w, v, scale), 0) + scaled_noise
    scaled = least + loss_gap(scale, ~(strong <= least) & ((scale > 0) | jnp.isinf(strong)))

    use_strong = strong <= scaled
    scale, gap = jnp.where(use_strong, 1, scale), jnp.where(use_strong, strong, scaled)
    gap = jnp.where(jnp.isnan(gap), jnp.inf, gap)
    rounding = jnp.minimum(strong_noise, scaled_noise)
    return DualPoint(scale * u, scale * v, gap + noise.value, rounding + noise.value, noise.value)


def certify(
    problem: LinearProblem,
    evaluation: Evaluation,
    slopes: Array | None = None,
    *,
    coercive: bool = False,
) -> Certificate:
    """Judge a point by its gap if the penalty gives one, and by its stationarity otherwise.

    `coercive` says that strengths are known to hold every coefficient, so that it does give one.
    """
    objective, loss = evaluation.objective, problem.loss
    assert evaluation.margins is not None
    left, baseline = deviance(problem, evaluation), _loss_at_zero(problem, evaluation.margins)

    def by_gap() -> tuple[Array, Array, Array]:
        dual = dual_point(problem, evaluation, slopes)
        # u = 0 proves that the optimum's deviance is at least zero.
        gap = jnp.fmin(dual.gap, left + dual.rounding)

        def relative(bound: Array, otherwise: float) -> Array:
            share = ratio(bound, jnp.abs(objective), otherwise)
            if not loss.has_constant:
                return share
            # A constant must not loosen the test, nor its rounding forbid it.
            own = bound - (1 - 2 * jnp.finfo(problem.dtype).eps) * dual.display
            return jnp.maximum(share, ratio(own, left, otherwise))

        return gap, relative(gap, jnp.inf), relative(dual.rounding, 0)

    if coercive:
        gap, error, resolution = by_gap()
    else:
        gap, error, resolution = jnp.full_like(left, jnp.inf), *_stationarity(problem, evaluation)
        if loss.mismatch is not None:
            bounded = problem.penalty.is_coercive(coefficients(evaluation.params))
            gap, error, resolution = optax.tree.where(bounded, by_gap(), (gap, error, resolution))
    if (loss.mismatch is not None or loss.nonnegative) and not problem.penalty.opaque:
        # Only zero is free of such strengths, and with no intercept it predicts a constant itself.
        level = 0 if coercive and not problem.fit_intercept else zero_level(problem, evaluation)
        # Far enough out, rounding alone can put every margin where the loss is flat.
        hidden = ratio(rounding_noise(problem, evaluation).bend, baseline)
        hidden = jnp.where(hidden > jnp.sqrt(jnp.finfo(problem.dtype).eps), hidden, 0)
        error = jnp.where(left <= level, hidden, error)
    return Certificate(objective, gap, error, resolution, baseline)


def _loss_at_zero(problem: LinearProblem, margins: Array) -> Array:
    loss, zeros = problem.loss, jnp.zeros_like(margins)
    if loss.labels in ("binary", "classes") and loss.unshifted is None:  # the same for every class
        return loss.value(
            jnp.ones(1, problem.y.dtype), jnp.zeros((1, *zeros.shape[1:]), zeros.dtype)
        )[0]
    return _rough_mean(problem, loss.value(problem.y, zeros))


def deviance(problem: LinearProblem, evaluation: Evaluation) -> Array:
    """The objective, less the part that even a perfect fit would keep."""
    if not problem.loss.has_constant:
        return evaluation.objective
    assert evaluation.margins is not None
    terms = problem.loss.deviance(problem.y, evaluation.margins)
    return problem.mean(terms) + problem.penalty.value(evaluation.params)


def zero_level(problem: LinearProblem, evaluation: Evaluation) -> Array:
    """The deviance that counts as zero, since no relative gap can close on an optimum there.

    It is a tiny share of what a constant prediction leaves, so that the target's mean does not
    matter. An optimum that pays a penalty is not at zero, unless an intercept alone fits it.
    """
    assert evaluation.margins is not None
    y, margins, weights = problem.y, evaluation.margins, problem.weights
    live = jnp.where(per_row(weights > 0, y), y.astype(problem.dtype), jnp.nan)
    same = jnp.all(jnp.nanmax(live, axis=0) == jnp.nanmin(live, axis=0))
    free = (problem.penalty.value(evaluation.params) == 0) | (same & problem.fit_intercept)

    def level() -> Array:
        flat = jnp.where(same, 0, jnp.sum(problem.weighted(margins), axis=0))
        left, at_zero = (
            _rough_mean(problem, problem.loss.deviance(y, jnp.broadcast_to(z, margins.shape)))
            for z in (flat, jnp.zeros_like(flat))
        )
        left = jnp.fmin(left, at_zero)  # classes that are far apart have a wild mean margin
        return jnp.where(jnp.isfinite(left), jnp.finfo(problem.dtype).eps ** 1.5 * left, 0)

    return only_if(free, level, jnp.zeros((), problem.dtype))


def _rough_mean(problem: LinearProblem, terms: Array) -> Array:
    """A mean whose last digits do not matter. It compiles sooner than `problem.mean`."""
    return jnp.sum(problem.weighted(terms))


def _balance(problem: LinearProblem, u: Array) -> Array:
    """Shrink some rows' slopes until the mean is zero, as a free intercept demands.

    Every conjugate's domain is convex and holds zero, so a shrunken slope stays inside it.
    """
    if problem.num_classes is None or problem.loss.labels == "targets":
        up, down = problem.mean(jnp.maximum(u, 0)), problem.mean(jnp.maximum(-u, 0))
        return u * ratio(jnp.minimum(up, down), jnp.where(u > 0, up, down))

    # A class with no rows can return none of the probability given to it, so it must get none.
    y, mixed = problem.loss.split(problem.y)[0], problem.loss.labels == "probabilities"
    labels = y if mixed else jax.nn.one_hot(y, problem.num_classes, dtype=u.dtype)
    present = problem.mean(labels) > 0
    u = jnp.where(present, u, 0) + labels * jnp.sum(jnp.where(present, 0, u), 1, keepdims=True)
    # flow[c, k] is the probability that rows of class c give to class k. Its rows sum to zero, as
    # a Markov generator's do, and the factors that balance it are the stationary distribution.
    flow = exact_dot(labels.T, problem.weighted(u))
    if mixed:  # a row counts as one row of each class, weighted by its probability
        shared = exact_dot(labels.T, problem.weighted(labels))
        flow += shared - jnp.diag(jnp.sum(shared, axis=1))
    flow /= jnp.max(jnp.abs(flow))
    # The last term fixes the factors' sum. Any larger, and its rounding would swamp the flow.
    system = flow.T + jnp.diag(~present) + jnp.outer(present, present).astype(u.dtype) / len(flow)
    factors = jnp.maximum(jnp.linalg.solve(system, present.astype(u.dtype)), 0)
    factors /= jnp.max(factors)
    balanced = jnp.max(jnp.abs(exact_dot(factors, flow))) <= 256 * jnp.finfo(u.dtype).eps
    factors = jnp.where(balanced, factors, 0)
    if not mixed:
        return u * factors[y][:, None]
    kept = exact_dot(labels, factors)[:, None]
    return u * kept + labels * (kept - factors)


class Noise(NamedTuple):
    """The size of floating-point error at a point."""

    value: Array
    """In the objective."""
    bend: Array
    """In the loss's part of a gap, which feels only how the loss bends over a margin's error."""
    column: Array
    """In an entry of v whose column has unit norm."""
    gradient: Array
    """In the norm of v."""
    margin: Array
    """In a row's margin."""
    slope: Array
    """Not noise: the slopes' root mean square."""


def rounding_noise(problem: LinearProblem, evaluation: Evaluation) -> Noise:
    """Size up floating-point error.

    Separate roundings are taken to add in quadrature. The worst case, in which all n d of them
    line up, would leave float32 unable to certify anything.
    """
    assert evaluation.margins is not None and evaluation.slopes is not None
    eps, w, loss = jnp.finfo(problem.dtype).eps, coefficients(evaluation.params), problem.loss
    y, margins = problem.y, evaluation.margins
    terms = jnp.sum(per_row(problem.column_squares, w) * w**2)
    if loss.unshifted is not None:
        terms += _rough_mean(problem, jnp.square(loss.split(y)[1]))
    margin = eps * jnp.sqrt(terms + jnp.sum(problem.intercept(evaluation.params) ** 2))
    slope = jnp.sqrt(_rough_mean(problem, evaluation.slopes**2))
    magnitude = jnp.abs(evaluation.objective)
    if not loss.nonnegative:  # its terms may cancel
        magnitude = _rough_mean(problem, jnp.abs(loss.value(y, margins)))
        magnitude += problem.penalty.value(w)
    if not loss.differentiable:  # a row that seems to be on the flat side of a corner may not be
        turns = loss.slope(y, margins + 4 * margin) - loss.slope(y, margins - 4 * margin)
        bend = 2 * margin * _rough_mean(problem, turns)
    elif loss.smoothness is not None:
        bend = loss.smoothness * margin**2
    else:
        bend = _rough_mean(problem, jnp.abs(loss.curvature(y, margins))) * (margin + eps) ** 2
    crowding = _rough_mean(problem, problem.weights) / problem.num_examples
    averaging = jnp.minimum(3 * jnp.sqrt(crowding), 1)
    value = 3 * eps * magnitude + 2 * averaging * slope * margin
    gradient = eps * slope * jnp.sqrt(jnp.sum(problem.column_squares))
    return Noise(value, bend, averaging * eps * slope, gradient, margin, slope)


def _stationarity(problem: LinearProblem, evaluation: Evaluation) -> tuple[Array, Array]:
    """The largest cosine between the slopes and a column, less what the penalty accounts for.

    It is zero exactly at a stationary point, and does not change when a column is rescaled.
    Columns that are nearly parallel can fool it, so `second_opinion` has the last word.
    """
    noise, squares = rounding_noise(problem, evaluation), problem.column_squares
    w, gradient = coefficients(evaluation.params), coefficients(evaluation.gradient)
    norms = jnp.sqrt(jnp.where(squares > 0, squares, jnp.max(squares)))
    norms, tie = jnp.broadcast_to(per_row(norms, w), w.shape), problem.penalty.tie
    steps = ratio(1, jnp.max(squares), 1)
    if not problem.penalty.opaque:  # one that is not convex has fewer fixed points at a longer step
        # In a shorter step, a coefficient's own rounding would swallow the penalty's pull on it.
        steps = jnp.maximum(steps, ratio(tie(jnp.abs(w)), noise.slope * tie(norms)))
    at = evaluation._replace(params=w, gradient=gradient)
    left = coefficients(problem.gradient_mapping(at, steps))
    largest = jnp.max(ratio(jnp.abs(left), norms, jnp.abs(left)))
    largest = jnp.maximum(largest, jnp.max(jnp.abs(problem.intercept(evaluation.gradient))))
    cosine = ratio(largest, noise.slope, jnp.where(largest == 0, 0, jnp.inf))
    eps = jnp.finfo(problem.dtype).eps
    return cosine + eps, jnp.full_like(cosine, eps)
