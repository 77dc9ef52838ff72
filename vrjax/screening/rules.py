"""The rule for each penalty and constraint.

Each gives a margin: how far the optimality condition that fixes a variable is from failing,
anywhere in the safe region. A positive margin is a proof.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import per_row, ratio
from vrjax._types import Params
from vrjax.backend.meshes import in_any_mesh
from vrjax.penalties.elastic_ball import ElasticNetBall
from vrjax.penalties.penalty import coefficients
from vrjax.penalties.terms import Groups, L1Ball, Simplex, soft_threshold
from vrjax.problems.base import Evaluation, Problem
from vrjax.problems.glm import GLM
from vrjax.problems.quadratic_duals import Parts, QuadraticDual, parts
from vrjax.problems.separable import Separable, separable_at
from vrjax.screening.region import Region, column_norms, safe_region, why_not_screenable


class Screening(NamedTuple):
    """What `screen` proves. The arrays are shaped like the coefficients; no intercept is fixed.

    Attributes:
        fixed: True where every optimum has the same value, which is zero or a bound.
        value: That value. Where nothing is proven, the coefficient as it was.
        gap: The duality gap that the proof rests on.
    """

    fixed: Array
    value: Array
    gap: Array


@in_any_mesh
def screen(problem: GLM | QuadraticDual, params: Params) -> Screening:
    """Find the variables that are proven to be at zero or at a bound in the optimum.

    Any point gives a safe answer, and one nearer the optimum proves more. This works under `jit`
    and `vmap`. See Raj, Olbrich, Gärtner, Schölkopf and Jaggi, "Screening Rules for Convex
    Problems".

    Args:
        problem: A `glm` with a smooth loss, an `svm_dual` or a `minimum_enclosing_ball`.
        params: A point. One outside the problem's constraint is first projected onto it.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l1=0.75)
        >>> vrjax.screen(problem, jnp.array([0.0, 1.4])).fixed.tolist()
        [True, False]
    """
    require_screenable(problem)
    return _screen(problem, problem.as_params(params))


def require_screenable(problem: Problem) -> None:
    """Refuse a problem for which there is no rule."""
    reason = why_not_screenable(problem)
    if reason is not None:
        raise ValueError(f"Screening does not suit this problem: {reason}.")


@jax.jit
def _screen(problem: GLM | QuadraticDual, params: Params) -> Screening:
    # `restore` would let a point stay slightly outside, where its gap proves less than it says.
    if problem.penalty.term is not None:
        params = type(problem.penalty)(term=problem.penalty.term).prox(params, 0.0)
    return prove(problem, problem.evaluate(params), column_norms(problem))


def prove(problem: GLM | QuadraticDual, evaluation: Evaluation, norms: Array) -> Screening:
    """Apply the problem's rule at an evaluated point."""
    region = safe_region(problem, evaluation, norms)
    margin, value = _margins(parts(problem), evaluation, region, norms)
    fixed = margin > 0
    value = jnp.where(fixed, value, coefficients(evaluation.params))
    return Screening(fixed, value, jnp.asarray(region.gap))


def distances(problem: GLM | QuadraticDual, evaluation: Evaluation, norms: Array) -> Array:
    """For each feature, how far the present slopes are from moving it off zero or its bound.

    It is negative for a feature that they would move, and -inf for one that is not at rest there.
    This is a guess at what matters, and proves nothing.
    """
    whole, w = parts(problem), coefficients(evaluation.params)
    exact = Region(-coefficients(evaluation.gradient), jnp.zeros_like(norms), 0, 0, 0, 0)
    margin, value = _margins(whole, evaluation, exact, norms)
    resting, term = w == value, problem.penalty.term
    if whole.glm.num_classes is not None:
        margin, resting = jnp.min(margin, axis=1), jnp.all(w == 0, axis=1)
    elif problem.penalty.separable:
        penalty = separable_at(whole, jnp.arange(len(w)))
        least, most = penalty.subgradients(w)
        margin, resting = _inside(penalty, w, exact), least < most
    if isinstance(term, Groups):
        norms = term.norms(norms)[term.labels]
    return jnp.where(resting, ratio(margin, norms, jnp.where(margin < 0, -1, jnp.inf)), -jnp.inf)


def _margins(
    whole: Parts, evaluation: Evaluation, region: Region, norms: Array
) -> tuple[Array, Array]:
    """Each variable's margin, and the value that it argues for."""
    w, term = coefficients(evaluation.params), whole.glm.penalty.term
    zeros, l1 = jnp.zeros_like(w), whole.glm.penalty.l1_for(w)
    reach = per_row(region.reach, w)
    if whole.glm.penalty.separable:
        return _separable(separable_at(whole, jnp.arange(len(w))), w, region)
    if isinstance(term, Simplex):
        return _vertex(whole, evaluation, region, norms, 1), zeros

    margin = l1 - jnp.abs(region.center) - reach
    if isinstance(term, Groups):
        pull = term.norms(soft_threshold(region.center, l1)) + term.norms(region.reach)
        margin = jnp.maximum(margin, per_row((term.strengths - pull)[term.labels], w))
    elif isinstance(term, L1Ball):
        sides = (_vertex(whole, evaluation, region, norms, sign) for sign in (1, -1))
        margin = jnp.maximum(margin, jnp.minimum(*sides))
    elif isinstance(term, ElasticNetBall):
        # A coefficient is zero if its pull is below α θ*, and θ* grows with every pull.
        least = jnp.maximum(jnp.abs(region.center) - reach - l1, 0)
        margin += term.l1_ratio * term.multiplier(least, whole.ridge)
    return margin, zeros


def _inside(penalty: Separable, w: Array, region: Region) -> Array:
    """How deep inside the penalty's subdifferential at `w` the whole region lies."""
    (least, most), v = penalty.subgradients(w), region.center
    return jnp.minimum(v - least, most - v) - per_row(region.reach, w)


def _separable(penalty: Separable, w: Array, region: Region) -> tuple[Array, Array]:
    """l1, l2 and a box: a variable can be caught only at a bound or at zero."""
    value = jnp.clip(jnp.zeros_like(w), penalty.lower, penalty.upper)
    margin = _inside(penalty, value, region)
    for bound in (penalty.lower, penalty.upper):
        there = jnp.where(jnp.isfinite(bound), _inside(penalty, bound + 0 * w, region), -jnp.inf)
        margin, value = jnp.fmax(margin, there), jnp.where(there > margin, bound, value)
    return margin, value


def _vertex(whole: Parts, evaluation: Evaluation, region: Region, norms: Array, sign: int) -> Array:
    """The margin by which the vertex `sign * radius * e_j` has no weight in the optimum.

    A vertex with weight is among the cheapest points under the optimum's gradient. So one has none
    if moving to it from w, along e, goes uphill for every gradient in the region.
    """
    glm, w, ridge = whole.glm, coefficients(evaluation.params), whole.ridge
    term = cast(Simplex | L1Ball, glm.penalty.term)
    share, l1, eps = w / term.radius, glm.penalty.l1_for(w), 16 * jnp.finfo(w.dtype).eps
    gradient = whole.linear + ridge * w - region.center
    uphill = sign * gradient + l1 - jnp.sum(gradient * share + l1 * jnp.abs(share))

    def for_both_ends(values: Array) -> Array:
        return values + jnp.sum(values * jnp.abs(share))

    assert evaluation.margins is not None
    image = (evaluation.margins - glm.intercept(evaluation.params)) / term.radius
    ends = per_row(norms, w) ** 2 + jnp.sum(glm.mean(image**2))
    length = (1 + eps) * ends - 2 * sign * glm.X.rmatvec(glm.weighted(image))
    ridge_length = ridge * (1 + eps - 2 * sign * share) + jnp.sum(ridge * share**2)
    ridge_part = region.ridge_radius**2 * jnp.maximum(ridge_length, 0)
    doubt = jnp.fmin(
        jnp.sqrt(region.radius**2 * jnp.maximum(length, 0) + ridge_part),
        for_both_ends(per_row(region.reach, w)) + jnp.sqrt(ridge_part),
    )
    sizes = jnp.abs(whole.linear) + ridge * jnp.abs(w) + jnp.abs(region.center) + l1
    return uphill - doubt - for_both_ends(eps * sizes + region.noise * per_row(norms, w))
