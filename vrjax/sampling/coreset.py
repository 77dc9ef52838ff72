"""A small reweighted problem that stands in for a large one."""

import dataclasses
import functools
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._checks import check_choice, check_count, check_real
from vrjax._tree import is_traced, ratio
from vrjax._types import Key, Params, Scalar
from vrjax.backend.strictness import lenient
from vrjax.data import packing, sparse
from vrjax.data.dense import Dense
from vrjax.problems.base import SumProblem
from vrjax.problems.glm import GLM
from vrjax.sampling import draws, leverage, sensitivity
from vrjax.sampling.importance import lottery

SAMPLINGS = ("uniform", "leverage", "local_sensitivity")

Sum = TypeVar("Sum", bound=SumProblem)

_UNIFORM_SHARE = 0.1
"""A row may score zero and yet have a loss somewhere, so every row keeps a chance of a draw."""


@lenient
def coreset(
    problem: SumProblem,
    size: int,
    *,
    sampling: str | None = None,
    params: Params | None = None,
    radius: Scalar | None = None,
    key: Key = None,
) -> SumProblem:
    """Draw `size` rows independently, row i with probability p_i, and weight it by `1 / (n p_i)`.

    The result is a problem of the same kind, with the same penalty. At every point its objective
    is an unbiased estimate of the whole problem's. See Definition G.1.1.1 of Raj, Musco and
    Mackey, "Importance Sampling via Local Sensitivity".

    Args:
        problem: A `glm`, or with uniform sampling also a `finite_sum`.
        size: How many rows to draw, with replacement.
        sampling: "uniform"; "leverage", by the leverage scores of X; or "local_sensitivity", by
            the rows' sensitivities near `params`. The default is the last if `params` is given,
            and otherwise "leverage" where the problem allows it.
        params: Where the coreset should be most accurate. The default is the problem's start.
        radius: How far around them, as for `sampling.local_sensitivities`.
        key: Seeds the draws.

    Example:
        >>> import numpy as np, vrjax
        >>> X = np.random.default_rng(0).normal(size=(1000, 3))
        >>> vrjax.coreset(vrjax.glm(X, X[:, 0]), 50, sampling="uniform").num_examples
        50
    """
    if not isinstance(problem, SumProblem):
        raise TypeError(f"problem must be a glm or finite_sum, not {type(problem).__name__}.")
    size, local = check_count("size", size), params is not None or radius is not None
    if sampling is None:
        sampling = SAMPLINGS[2 if local else isinstance(problem, GLM)]
    check_choice("sampling", sampling, SAMPLINGS)
    if sampling == "leverage" and not isinstance(problem, GLM):
        raise ValueError("sampling='leverage' needs a glm held in memory. Use sampling='uniform'.")
    if sampling == "local_sensitivity" and not sensitivity.has_sensitivities(problem):
        raise ValueError(f"sampling='local_sensitivity' needs {sensitivity.SUITABLE}.")
    if radius is not None:
        check_real("radius", radius)
    params = None if params is None else problem.as_params(params)

    indices, small = _draw(problem, params, radius, draws.key_data(key), size, sampling)
    if not isinstance(small, GLM):
        return small
    X = small.X
    if isinstance(X, sparse.Sparse) and X.tail is not None:  # it still holds every row's tail
        if is_traced(small):
            X = Dense(X.to_dense())
        else:
            whole = cast(sparse.Sparse, cast(GLM, problem).X)
            X = packing.from_scipy(packing.to_scipy(whole)[np.asarray(indices)], small.dtype)
    return dataclasses.replace(small, X=X)


@functools.partial(jax.jit, static_argnames=("size", "sampling"))
def _draw(
    problem: SumProblem,
    params: Params | None,
    radius: Scalar | None,
    key: Array,
    size: int,
    sampling: str,
) -> tuple[Array, SumProblem]:
    seed, scores = draws.seed(key), None
    if sampling == "leverage" and isinstance(problem, GLM):
        scores = design_leverage(problem, seed)
    elif sampling == "local_sensitivity" and isinstance(problem, GLM):
        at = problem.evaluate(problem.initial_params() if params is None else params)
        if radius is None:
            radius = sensitivity.ball_radius(
                problem, at, sensitivity.gradient_norm(problem, at) ** 0.5
            )
        radius, zero = (jnp.asarray(number, problem.dtype) for number in (radius, 0))
        scores = sensitivity.bounds(problem, at, radius, zero, at.objective, seed)
    indices, small = sample(problem, scores, size, draws.fold(seed, -2))
    if isinstance(small, GLM):
        squares = small.X.map(jnp.square).rmatvec(jnp.full(size, 1 / size, small.dtype))
        small = dataclasses.replace(small, column_squares=squares)
    return indices, small


def design_leverage(problem: GLM, seed: draws.Seed) -> Array:
    """The leverage scores of the weighted rows, the intercept's column included."""
    return leverage.scores(sensitivity.with_intercept(problem, jnp.sqrt(problem.weights)), 0, seed)


def sample(problem: Sum, scores: Array | None, size: int, seed: draws.Seed) -> tuple[Array, Sum]:
    """Draw rows by their scores, or with none by their weights. Return them and their problem."""
    chances = problem.weights / jnp.sum(problem.weights)
    if scores is not None:
        scores = jnp.where(jnp.isfinite(scores), scores, 0)
        chances = _UNIFORM_SHARE * chances + (1 - _UNIFORM_SHARE) * ratio(scores, jnp.sum(scores))
    table = lottery(chances)
    indices = table.draw(seed, (size,))
    return indices, cast(Sum, problem.take(indices, table.scale(indices, problem.dtype)))
