"""Estimate a GLM's Hessian from the rows that matter most."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import ratio
from vrjax.problems.base import spread_rows
from vrjax.problems.dense import exact_dot
from vrjax.problems.glm import GLM
from vrjax.sampling import draws


class Frame(NamedTuple):
    """What is known of the data beforehand.

    Attributes:
        centre: Near the columns' means if the model has an intercept, and else zero. The Hessian
            is that of the centred data, where a large mean cannot swamp a small spread.
        scores: Each row's squared norm once the columns have one scale. It stands in for the
            row's leverage, and is large for a row that holds a rare feature.
    """

    centre: Array
    scores: Array


def frame(problem: GLM, size: int) -> Frame:
    """Take the frame. It costs a pass if `size` rows are to be sampled, and nothing otherwise."""
    n, d = problem.X.shape
    centre, scores = jnp.zeros(d, problem.dtype), jnp.ones(n, problem.dtype)
    if problem.fit_intercept:
        count = min(n, 256)
        centre = problem.X.take(spread_rows(n, count)).rmatvec(
            jnp.full(count, 1 / count, problem.dtype)
        )
    if size < n:
        ridge = problem.l2 / jnp.mean(problem.curvature_bounds())
        scores = (
            problem.X.squares_matvec(ratio(1, problem.column_squares + ridge))
            + problem.fit_intercept
        )
    return Frame(centre, scores)


def systematic_sample(importance: Array, size: int, seed: draws.Seed) -> tuple[Array, Array]:
    """Draw rows at even steps along their cumulative importance, and give the unbiasing factors.

    A row that is due a whole draw is sure to be taken, and counts exactly once.
    """
    importance = jnp.minimum(importance, jnp.sum(importance) / size)
    ends = jnp.cumsum(importance)
    spacing, offset = ends[-1] / size, draws.uniform(seed, (), ends.dtype)
    marks = (jnp.arange(size, dtype=ends.dtype) + offset) * spacing
    rows = jnp.minimum(jnp.searchsorted(ends, marks, side="right"), len(ends) - 1)
    repeated = jnp.diff(rows, prepend=-1) == 0
    factors = jnp.maximum(ratio(spacing, importance[rows]), 1)
    return rows, jnp.where(repeated, 0, factors)


def gram(
    rows: GLM, shares: Array, curvature: Array, margins: Array, centre: Array, dtype: Any
) -> Array:
    """The Hessian of `sum_i shares_i loss_i` on centred rows, with the product taken in `dtype`."""
    X = rows.X.to_dense().astype(rows.dtype)
    if rows.fit_intercept:
        X = jnp.concatenate([X - centre, jnp.ones((len(X), 1), X.dtype)], axis=1)
    if rows.num_classes is None:
        scaled = (jnp.sqrt(shares * curvature)[:, None] * X).astype(dtype)
        return exact_dot(scaled.T, scaled).astype(rows.dtype)

    def for_each_class(factors: Array) -> Array:
        return (X[:, :, None] * (jnp.sqrt(shares)[:, None] * factors)[:, None]).astype(dtype)

    # Two classes have the curvature -p_k p_l. One with itself has p_k (1 - p_k), which is given.
    across, within = for_each_class(jax.nn.softmax(margins)), for_each_class(jnp.sqrt(curvature))
    others = jnp.einsum("iak,ibl->akbl", across, across, precision="highest")
    own = jnp.einsum("iak,ibk->akb", within, within, precision="highest")
    same = jnp.eye(rows.num_classes, dtype=bool)[:, None]
    return jnp.where(same, own[..., None], -others).reshape(across[0].size, -1).astype(rows.dtype)
