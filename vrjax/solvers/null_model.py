"""Where a path begins, at the best model whose penalised coefficients are zero, and goes on."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

from vrjax._checks import as_array, refuse_unless
from vrjax._tree import is_traced, per_row, ratio
from vrjax._types import Params, Scalar
from vrjax.backend.meshes import in_any_mesh
from vrjax.backend.releases import on_host
from vrjax.data.dense import Dense
from vrjax.engine.job import make_job, run_traced
from vrjax.engine.rounds import run_job
from vrjax.methods.record import SUM, require
from vrjax.penalties.penalty import penalised, scaled_strengths
from vrjax.penalties.terms import Box, Simplex
from vrjax.problems.base import SumProblem
from vrjax.problems.glm import linear_model

Sum = TypeVar("Sum", bound=SumProblem)

_COPIED = 1 << 24
"""The most entries of which a centred copy is made."""


@in_any_mesh
def l1_max(problem: SumProblem) -> Array:
    """The least l1 strength at which every penalised coefficient of the optimum is zero.

    An intercept is fitted first. The problem's own `l1` plays no part, unless it has an entry for
    each feature. Those are then weights that the strength multiplies, and features of weight zero
    are fitted first too. Under the hinge with an intercept, a somewhat lower strength may do.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> float(vrjax.l1_max(vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]))))
        1.5
    """
    require("l1_max", problem, (SUM,))
    term = problem.penalty.term
    refusal = (
        "The problem's constraint excludes zero, so no l1 strength makes every coefficient "
        "zero. To follow a path, give its strengths as l1=."
    )
    if isinstance(term, Simplex):
        raise ValueError(refusal)
    if isinstance(term, Box):
        refuse_unless(lambda a, b: np.all(a <= 0) & np.all(b >= 0), refusal, term.lower, term.upper)
    return _threshold(problem, null_model(problem))


def with_penalty(problem: Sum, **strengths: Scalar) -> Sum:
    """The problem with another `l1` or `l2`."""
    fields: Any = strengths
    return altered(problem, penalty=dataclasses.replace(problem.penalty, **fields))


def altered(problem: Sum, **fields: object) -> Sum:
    """`dataclasses.replace`. Each kind of `SumProblem` is a dataclass, though the base is not."""
    return dataclasses.replace(problem, **fields)  # type: ignore[type-var]


def with_strength(problem: Sum, strength: Scalar) -> Sum:
    """The problem at another l1 strength, which multiplies an l1 that is one for each feature."""
    l1 = scaled_strengths(problem.l1, strength) if problem.l1.ndim else strength
    return with_penalty(problem, l1=as_array(l1, problem.dtype))


def null_model(problem: SumProblem) -> Params:
    """The optimum under an endless l1 strength."""
    params = _intercept_only(problem)
    if not np.ndim(problem.l1) or (not is_traced(problem.l1) and np.all(np.asarray(problem.l1))):
        return params
    info = np.finfo(problem.dtype)
    l1 = jnp.where(problem.l1 > 0, info.max**0.25, 0).astype(problem.dtype)
    held = with_penalty(problem, l1=l1)
    job = make_job(held, "auto", {}, params=params, tol=float(info.eps) ** 0.7)
    return (run_job(job) if on_host(job) else run_traced(job)).params


@jax.jit
def _intercept_only(given: SumProblem) -> Params:
    zeros, problem = optax.tree.zeros_like(given.initial_params()), linear_model(given)
    if problem is None or not problem.fit_intercept:
        return zeros
    loss, shape = problem.loss, (problem.num_examples, *zeros.intercept.shape)

    def slope(intercept: Array) -> Array:
        return problem.mean(loss.slope(problem.y, jnp.broadcast_to(intercept, shape)))

    if loss.labels in ("classes", "probabilities"):
        # Scale each class by its share over its predicted share. With no offset, once is exact.
        def rescale(_: Array, logits: Array) -> Array:
            given = problem.mean(loss.coupling(problem.y, jnp.broadcast_to(logits, shape)))
            logits += jnp.log(jnp.maximum(1 - slope(logits) / given, jnp.finfo(problem.dtype).eps))
            return logits - jnp.mean(logits)

        rounds = 1 if loss.unshifted is None else 200
        return zeros._replace(intercept=jax.lax.fori_loop(0, rounds, rescale, zeros.intercept))

    y, offset = loss.split(problem.y)
    live = per_row(problem.weights > 0, y)
    reach = 64 + jnp.max(jnp.where(live, jnp.abs(y) + jnp.abs(offset), 0), axis=0)
    return zeros._replace(intercept=_bisect(lambda b: slope(b) >= 0, -reach, reach))


def _gradient(given: SumProblem, params: Params) -> Params:
    """The penalised part of the gradient at the null model, whose intercept has been rounded.

    Slopes with a mean of zero, and centred columns, keep a column's mean from magnifying that.
    """
    problem = linear_model(given)
    if problem is None or not problem.fit_intercept:
        return penalised(given.gradient(params))
    X, slopes = problem.X, problem.slopes(params)
    if not problem.loss.differentiable:  # the rows on a corner share what the others leave
        margins = problem.margins(params)
        room = 8 * jnp.finfo(problem.dtype).eps * (1 + jnp.abs(margins))
        low, high = (problem.loss.slope(problem.y, margins + step) for step in (-room, room))
        slopes = low + ratio(-problem.mean(low), problem.mean(high - low)) * (high - low)
    if isinstance(X, Dense) and X.size <= _COPIED:
        X = Dense(X.values - X.rmatvec(problem.weights / problem.num_examples))
    return X.rmatvec(problem.weighted(slopes - problem.mean(slopes)))


@jax.jit
def _threshold(problem: SumProblem, params: Params) -> Array:
    pull = optax.tree.scale(-1, _gradient(problem, params))
    pull = pull if isinstance(pull, jax.Array) else ravel_pytree(pull)[0]
    weights = with_strength(problem, 1).penalty.l1_for(pull)
    plain = jnp.max(ratio(jnp.abs(pull), weights))
    if problem.penalty.term is None:
        return plain

    def all_zero(strength: Array) -> Array:
        moved = with_strength(problem, strength).penalty.prox(jnp.where(weights > 0, pull, 0))
        return jnp.all(moved == 0)

    zero = jnp.zeros_like(plain)
    return jnp.where(all_zero(zero), 0, _bisect(all_zero, zero, plain))


def _bisect(holds: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """The least number in an interval at which a test holds, given that it holds from there on."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        above = holds(middle)
        return jnp.where(above, ends[0], middle), jnp.where(above, middle, ends[1])

    return jax.lax.fori_loop(0, jnp.finfo(low.dtype).nmant + 32, halve, (low, high))[1]


def extrapolate(stride: Array, before: Array, last: Array) -> Array:
    """Go on along the path, but leave a zero at zero, and stop at it."""
    ahead = last + stride.astype(last.dtype) * (last - before)
    return jnp.where(ahead * last > 0, ahead, 0)
