"""Estimate a GLM's Hessian from the rows that matter most."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from vrjax._tree import branch, entries, only_if, ratio, stored
from vrjax.backend.products import exact_dot, gram_matrix
from vrjax.backend.sums import locate
from vrjax.data.sparse import Sparse
from vrjax.problems.base import Problem
from vrjax.problems.glm import GLM
from vrjax.problems.spread.pieces import sum_over_pieces
from vrjax.sampling import draws

_BLOCK, _FEWEST_ROWS = 1 << 20, 2048
"""A whole Hessian is summed over blocks of that many entries, or of that many rows if more."""

_SUSPECT, _SHORT = 1e-3, 0.5
"""A diagonal entry is suspect below this share of the usual, and short below this of the true."""


def num_params(problem: Problem) -> int:
    """The order of the Hessian."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(problem.params_shape()))


def outputs_alike(problem: GLM) -> int:
    """How many times over the Hessian holds one Gram matrix: in least squares, once an output."""
    return (problem.loss.quadratic and problem.num_classes) or 1


class Frame(NamedTuple):
    """What is known of the data beforehand.

    Attributes:
        centre: The columns' means if the model has an intercept, and else zero. The Hessian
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
        centre = problem.X.rmatvec(problem.weights / n)
    if size < n:
        ridge = problem.l2 / jnp.mean(problem.curvature_bounds())
        scores = (
            problem.X.squares_matvec(ratio(1, problem.column_squares + ridge))
            + problem.fit_intercept
        )
    return Frame(centre, scores)


def sampled_hessian(
    problem: GLM,
    at: tuple[Array, Array],
    known: Frame,
    size: int,
    batches: Array,
    seed: draws.Seed,
    precise: Array | None,
) -> Array:
    """Estimate the loss's Hessian from batches of `size` rows, given all margins and curvatures.

    Each piece of a sharded or streamed problem draws its share from its own rows, so that only the
    sum has to travel.
    """

    def of_piece(piece: GLM, own: tuple[tuple[Array, Array], Array]) -> Array:
        (at, scores), n = own, piece.num_examples
        shares, count = piece.weights / n, -(-size * n // problem.num_examples)
        if count >= n:
            return _whole_gram(piece, shares, at, known.centre, precise)
        # Score times curvature overstates a large leverage: use powers of 7/8 and 3/4.
        bends = at[1].reshape(n, -1).sum(axis=1)
        excess = jnp.sqrt(jnp.sqrt(jnp.sqrt(scores) * bends))
        batch = systematic_sample(shares * ratio(scores * bends, excess), count, batches, seed)

        def of_batch(number: Array) -> Array:
            rows, factors = batch(number)
            own, theirs = entries((shares, at), rows)
            return gram(piece, rows, own * factors, theirs, known.centre, precise)

        return _added_up(piece, of_batch, batches)

    return sum_over_pieces(problem, of_piece, (at, known.scores))


def with_missed_columns(problem: GLM, hessian: Array, curvature: Array, centre: Array) -> Array:
    """Give its true diagonal entry to each column of which the sample saw too little.

    A sample misses some rare levels of a category, and a step would then have no bound along them.
    The true entries take a pass, so they are summed only if some column looks suspect.
    """
    d = problem.num_features
    seen = jnp.diag(hessian)[:d]
    if problem.fit_intercept:  # as it would be without centring
        seen += centre * (2 * hessian[:d, d] + centre * hessian[d, d])
    usual = jnp.sum(problem.weighted(curvature)) * problem.column_squares

    def shortfall() -> Array:
        true = sum_over_pieces(problem, lambda p, c: p.X.squares_rmatvec(p.weighted(c)), curvature)
        return jnp.where(seen < _SHORT * true, true - jnp.maximum(seen, 0), 0)

    # Where l2 outweighs a column's usual entry, the step has its bound from that.
    suspect = (seen < _SUSPECT * usual) & (usual > problem.l2)
    missed = only_if(jnp.any(suspect), shortfall, jnp.zeros_like(seen))
    return hessian + jnp.diag(jnp.pad(missed, (0, len(hessian) - d)))


def _whole_gram(
    problem: GLM, shares: Array, at: tuple[Array, Array], centre: Array, precise: Array | None
) -> Array:
    """The `gram` of all the rows, a block at a time, so that no dense copy of them is made."""
    n = len(shares)
    blocks, height = blocks_of(n, num_params(problem) // outputs_alike(problem))
    if blocks <= 2:
        return gram(problem, slice(None), shares, at, centre, precise)

    def of_block(number: Array) -> Array:
        rows = number * height + jnp.arange(height, dtype=jnp.int32)
        own, theirs = entries((shares, at), rows)
        return gram(problem, rows, jnp.where(rows < n, own, 0), theirs, centre, precise)

    return _added_up(problem, of_block, blocks)


def blocks_of(rows: int, columns: int) -> tuple[int, int]:
    """How many blocks a Gram matrix of that many rows is summed over, and the rows in each."""
    count = -(-rows // max(_BLOCK // columns, _FEWEST_ROWS))
    return count, -(-rows // count)


def _added_up(problem: GLM, part: Callable[[Array], Array], count: Array | int) -> Array:
    zeros = jnp.zeros((num_params(problem),) * 2, problem.dtype)
    return jax.lax.fori_loop(jnp.int32(0), count, lambda i, total: total + part(i), zeros)


def systematic_sample(
    importance: Array, size: int, batches: Array | int, seed: draws.Seed
) -> Callable[[Array], tuple[Array, Array]]:
    """Draw rows at even steps along their cumulative importance.

    Return `a batch's number ->` its `size` rows, and their unbiasing factors.
    A row that is due a whole draw is sure to be taken, and counts exactly once.
    """
    # Capping a row lowers what a draw stands for, and so the cap. A few rounds nearly settle it.
    importance, spacing = stored((importance, jnp.asarray(jnp.inf, importance.dtype)))
    for _ in range(5):
        cap, spacing = spacing, stored(jnp.sum(jnp.minimum(importance, spacing)) / (size * batches))
    importance, offset = jnp.minimum(importance, cap), draws.uniform(seed, (), importance.dtype)

    def batch(number: Array) -> tuple[Array, Array]:
        draws_before = number * size + jnp.arange(-1, size, dtype=jnp.int32)
        found = locate(importance, (draws_before.astype(importance.dtype) + offset) * spacing)
        rows, repeated = found[1:], (jnp.diff(found) == 0) & (draws_before[1:] > 0)
        return rows, jnp.where(repeated, 0, jnp.maximum(ratio(spacing, importance[rows]), 1))

    return batch


def gram(
    problem: GLM,
    rows: Array | slice,
    shares: Array,
    at: tuple[Array, Array],
    centre: Array,
    precise: Array | None,
) -> Array:
    """The Hessian of `sum_i shares_i loss_i` on centred rows, its diagonal raised by the rounding.

    `rows` is indices or a slice of all, and `at` holds those rows' margins and curvatures. A large
    product is taken in float32 unless `precise`, which may be traced, is true or None.
    """
    margins, curvature = at
    alike = outputs_alike(problem)
    coupled = problem.num_classes is not None and not problem.loss.quadratic
    large = len(shares) * (problem.num_features * (problem.num_classes or 1) // alike) ** 2 > 1e7
    dtype = np.dtype(np.float32) if large and precise is not None else problem.dtype
    if not coupled:
        bends = curvature if problem.num_classes is None else 1
        factors = _strips(problem, rows, jnp.sqrt(shares * bends), centre, dtype)
    else:
        X = jnp.hstack(_strips(problem, rows, jnp.sqrt(shares), centre, problem.dtype))
        by_class = problem.loss.coupling(entries(problem.y, rows), margins), curvature
        spread = ((X[:, :, None] * part[:, None]).reshape(len(X), -1) for part in by_class)
        factors = [factor.astype(dtype) for factor in (X, *spread)]

    def taken_in(dtype: DTypeLike) -> Array:
        product = _product_over_classes if coupled else gram_matrix
        hessian = product([factor.astype(dtype) for factor in factors]).astype(problem.dtype)
        hessian *= 1 + 4 * jnp.finfo(dtype).eps * jnp.eye(len(hessian), dtype=problem.dtype)
        return hessian if alike == 1 else jnp.kron(hessian, jnp.eye(alike, dtype=problem.dtype))

    if precise is None or dtype == problem.dtype:
        return taken_in(dtype)
    return branch(precise, lambda: taken_in(problem.dtype), lambda: taken_in(dtype))


def strips_of(columns: int) -> list[slice]:
    """Up to four strips, so that most of a Gram matrix's mirror image need not be worked out."""
    width = columns if columns < 256 else -(-columns // 64) * 16
    return [slice(first, first + width) for first in range(0, columns, width)]


def _strips(
    problem: GLM, rows: Array | slice, factors: Array, centre: Array, dtype: DTypeLike
) -> list[Array]:
    """The centred rows times their factors, in strips of columns."""
    X, parts = problem.X, strips_of(problem.num_features)
    if isinstance(X, Sparse):
        X, rows = X if isinstance(rows, slice) else stored(X.take(rows)), slice(None)
        if not problem.fit_intercept:
            scaled = X.scaled_rows(factors, dtype)
            return [scaled[:, part] for part in parts]
    matrix = jnp.asarray(X.to_dense())
    strips = [matrix.at[rows, part].get(mode="clip").astype(problem.dtype) for part in parts]
    if problem.fit_intercept:
        strips = [strip - centre[part] for strip, part in zip(strips, parts, strict=True)]
        strips[-1] = jnp.column_stack([strips[-1], jnp.ones_like(factors)])
    return [(factors[:, None] * strip).astype(dtype) for strip in strips]


def _product_over_classes(factors: list[Array]) -> Array:
    """Two classes have the curvature -p_k p_l, and one with itself has p_k (1 - p_k)."""
    X, across, within = factors
    d, classes = X.shape[1], across.shape[1] // X.shape[1]
    others = gram_matrix([across[:, part] for part in strips_of(d * classes)])
    own = exact_dot(X.T, within).reshape(d, d, classes)
    own = (own.transpose(0, 2, 1) + own.transpose(1, 2, 0)) / 2  # symmetric, despite rounding
    same = jnp.eye(classes, dtype=bool)[:, None]
    return jnp.where(same, own[..., None], -others.reshape((d, classes) * 2)).reshape(others.shape)
