"""Dense least squares by the Gram matrix of the shorter side; a ridge, by one factorisation.

With A the centred rows times the roots of their shares, the Hessian is `AᵀA + l2` for every output.
A wide A has the smaller system `(A Aᵀ + l2) α = b`, for the centred targets b, and `w = Aᵀ α`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import in_turn, only_if, per_row
from vrjax.backend.products import exact_dot, gram_matrix
from vrjax.data.dense import Dense
from vrjax.data.inputs import Design
from vrjax.methods.newton.constants import idle_columns
from vrjax.methods.newton.corners import Corners, Kinks
from vrjax.methods.newton.descent import Layout, Proposal
from vrjax.methods.newton.hessian import blocks_of, strips_of
from vrjax.methods.newton.quadratic import factorised
from vrjax.methods.stages import Tick
from vrjax.problems.base import Evaluation
from vrjax.problems.glm import GLM

CREDIT = 12
"""Hardly any run takes fewer products, so a factorisation that costs no more is made at once."""

_LONGEST = 4096
"""The most that the shorter side may be."""


def price(problem: GLM) -> float | None:
    """About how many products with the Hessian take as long; None if the problem does not suit."""
    short, long = sorted(problem.X.shape)
    if not (problem.loss.quadratic and isinstance(problem.X, Dense) and short <= _LONGEST):
        return None
    return short * (1 + short / long) / 15 / (0.7 + 0.3 * (problem.num_classes or 1))


def gram_repays(problem: GLM) -> bool:
    """Whether so many outputs share a Gram matrix that one step's products repay it."""
    cost, (n, d) = price(problem), problem.X.shape
    return problem.num_classes is not None and cost is not None and cost <= CREDIT and n >= 4 * d


def gram_product(problem: GLM) -> Callable[[Array], Array]:
    """Form a tall problem's Gram matrix. Return what multiplies by the loss's Hessian."""
    # The means are kept apart even with no intercept, lest their rounding swamp the spread.
    d, (_, mass, centre, gram) = problem.num_features, _moments(problem, centred=True)

    def product(move: Array) -> Array:
        shift = mass * (exact_dot(centre, move[:d]) + jnp.sum(move[d:], axis=0))
        image = exact_dot(gram, move[:d]) + per_row(centre, move) * shift
        return jnp.concatenate([image, shift[None]]) if problem.fit_intercept else image

    return product


def propose(
    problem: GLM,
    by_products: Callable[[None, Evaluation, Array, Kinks, Tick], Proposal[None]],
    spent: Array,
    at: Evaluation,
    curvature: Array,
    corners: Kinks,
    tick: Tick,
) -> Proposal[Array]:
    """Factorise if the passes `spent` since the last time have cost as much, or else use products.

    Neither way can be known beforehand to be the quicker.
    """
    tall, cost = _is_tall(problem), price(problem)
    assert cost is not None and isinstance(corners, Corners)
    due = (spent >= cost) & ~corners.exist() & ((problem.l2 > 0) | tall)
    found = Proposal(Layout(problem).join(at.params), None, jnp.full_like(spent, 1 if tall else 3))
    found = only_if(due, lambda: found._replace(target=_minimiser(problem, at)), found)
    found = only_if(~due, lambda: by_products(None, at, curvature, corners, tick), found)
    # A wide solution owes nothing to the current point, so a second would be the same.
    spent = jnp.where(due, 0 if tall else -jnp.inf, spent + 1 + found.passes)
    return Proposal(found.target, spent, found.passes)


def _is_tall(problem: GLM) -> bool:
    return problem.num_examples > problem.num_features


def _minimiser(problem: GLM, at: Evaluation) -> Array:
    """The optimum under the l2 penalty alone, as in `Layout`; or on failure, the point itself."""
    assert at.margins is not None and at.slopes is not None
    X, layout = problem.X, Layout(problem)
    roots, mass, centre, gram = _moments(problem, centred=problem.fit_intercept)
    d, x, gradient = X.shape[1], layout.join(at.params), layout.gradient(at)
    w, pull = x[:d], gradient[d] if problem.fit_intercept else jnp.zeros_like(x[0])
    if _is_tall(problem):
        if problem.fit_intercept:
            gram += jnp.diag(jnp.where(idle_columns(problem), mass * centre**2, 0))
        new = w - _tall(gram, problem.l2, layout.centred(gradient, centre)[:d])
    else:
        targets, roots = at.margins - at.slopes, per_row(roots, at.slopes)
        targets -= problem.mean(targets) / mass if problem.fit_intercept else 0
        new = _wide(gram, problem.l2, X, roots, centre, roots * targets)
    if problem.fit_intercept:
        new = jnp.concatenate([new, (x[d] - pull / mass - exact_dot(centre, new - w))[None]])
    return jnp.where(jnp.isfinite(new).all(), new, x)


def _moments(problem: GLM, *, centred: bool) -> tuple[Array, Array, Array, Array]:
    """The roots of the rows' shares, the shares' sum, the centre, and the Gram matrix about it."""
    X, shares = problem.X, problem.weights / problem.num_examples
    roots, mass = jnp.sqrt(shares), jnp.sum(shares)
    centre = X.rmatvec(shares) / mass if centred else jnp.zeros(X.shape[1], problem.dtype)
    return roots, mass, centre, _gram(X.to_dense(), roots, centre)


def _gram(X: Array, roots: Array, centre: Array) -> Array:
    """`AᵀA` or `A Aᵀ`, whichever is smaller, with no copy of more than a block of A."""
    wide, (short, long) = len(X) <= X.shape[1], sorted(X.shape)
    count, size = blocks_of(long, short)

    def add(number: Array, total: Array) -> Array:
        first = jnp.minimum(number * size, long - size)

        def cut(array: Array, axis: int = 0) -> Array:
            return jax.lax.dynamic_slice_in_dim(array, first, size, axis)

        if wide:
            block = roots * (cut(X, 1) - cut(centre)).T
        else:
            block = cut(roots)[:, None] * (cut(X) - centre)
        block = jnp.where((first + jnp.arange(size) >= number * size)[:, None], block, 0)
        return total + gram_matrix([block[:, strip] for strip in strips_of(short)])

    return jax.lax.fori_loop(0, count, add, jnp.zeros((short, short), centre.dtype))


@in_turn
def _tall(gram: Array, l2: Array, gradient: Array) -> Array:
    """Newton's step, less its sign."""
    return _solver(gram, l2)(gradient)


@in_turn
def _wide(gram: Array, l2: Array, X: Design, roots: Array, centre: Array, b: Array) -> Array:
    """The coefficients. A second round mends the first one's rounding."""
    solve = _solver(gram, l2)

    def refine(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        alpha, w = both
        change = solve(b - roots * (X.matvec(w) - exact_dot(centre, w)) - l2 * alpha)
        u = roots * change
        return alpha + change, w + (X.rmatvec(u) - per_row(centre, w) * jnp.sum(u, axis=0))

    start = jnp.zeros_like(b), jnp.zeros(centre.shape + b.shape[1:], b.dtype)
    return jax.lax.fori_loop(0, 2, refine, start)[1]


def _solver(gram: Array, l2: Array) -> Callable[[Array], Array]:
    """What divides by `gram + l2`, with the diagonal raised by at least its rounding."""
    ridge = jnp.maximum(l2, 4 * jnp.finfo(gram.dtype).eps * jnp.diag(gram))
    return factorised(gram + jnp.diag(jnp.where(ridge > 0, ridge, 1)))
