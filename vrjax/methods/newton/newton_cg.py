"""Newton's method with conjugate gradients, which needs only products with the Hessian."""

import dataclasses
from functools import partial
from typing import cast

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count
from vrjax._tree import branch
from vrjax.data.inputs import Design
from vrjax.methods.newton import direct
from vrjax.methods.newton.conjugate import (
    Quadratic,
    conjugate_gradients,
    projected_conjugate_gradients,
)
from vrjax.methods.newton.constants import idle_columns
from vrjax.methods.newton.corners import Corners, Kinks
from vrjax.methods.newton.descent import NEEDS, Layout, Proposal, as_glm, newton_method
from vrjax.methods.newton.preconditioning import Preconditioner, preconditioner
from vrjax.methods.newton.working_set import working_set
from vrjax.methods.record import require
from vrjax.methods.stages import Tick
from vrjax.problems.base import Evaluation, Problem
from vrjax.problems.glm import GLM
from vrjax.problems.spread.pieces import sum_over_pieces

_ACCURACY, _ACCURACY_BY_GRAM = 0.25, 1e-4
"""Conjugate gradients stop when the residual has shrunk by this factor."""

_ENTRIES_PER_PARAM = 60
"""With fewer, minding the corners takes much of a product's time, and a smooth problem skips it."""


def newton_cg(problem: Problem, *, inner_steps: int = 100) -> optax.GradientTransformationExtraArgs:
    """Truncated proximal Newton, for any number of params. Each step roughly finds

        argmin_u  ∇F(x)·(u - x) + (u - x)·H (u - x) / 2 + penalty(u)

    by projected conjugate gradients, and searches the line to it. The preconditioner is the
    Hessian's diagonal together with the columns' means, so neither their scales nor their offsets
    matter. Each product with the Hessian counts as a pass; the preconditioner's sums, once a step,
    do not. While few columns of a wide matrix are in use, the products read a working set of them,
    and count in proportion. A group's norm adds its own curvature wherever the group is not zero.

    Dense ridge regression with at most 4,096 rows or columns is finished by one factorisation,
    which all its outputs share, once the products have cost as much. Its Gram matrix is a pass.
    Tall, dense least squares with many outputs takes its products with that matrix, not the rows.

    See Byrd, Chin, Nocedal and Oztoprak, "A Family of Second-Order Methods for Convex
    ℓ1-Regularized Optimization".

    Args:
        problem: A `glm` with a separable or group penalty: in memory, sharded or on disk.
        inner_steps: The most conjugate-gradient steps in one Newton step.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l1=0.6)
        >>> vrjax.solve(problem, "newton_cg").params.round(2).tolist()
        [0.0, 1.8]
    """
    require("newton_cg", problem, NEEDS)
    check_count("inner_steps", inner_steps)
    given, problem = problem, as_glm(problem)
    layout = Layout(problem)

    def by_products(
        model: None, at: Evaluation, curvature: Array, corners: Kinks, tick: Tick
    ) -> Proposal[None]:
        x, gradient = layout.join(at.params), layout.gradient(at)
        narrowed = working_set(problem, x, gradient, corners)
        idle = layout.spread(idle_columns(problem), 0) > 0

        def minimise(columns: GLM, entries: Array | slice, accuracy: float) -> tuple[Array, Array]:
            start, slope, own = x[entries], gradient[entries], corners.of(entries)
            masks = ~own.holds(start), idle[entries]
            quadratic, centre = _quadratic(columns, at, curvature, start, slope, *masks)
            projected = partial(
                projected_conjugate_gradients, quadratic, own, accuracy, inner_steps
            )
            short = columns is problem and _ENTRIES_PER_PARAM * x.size > problem.size
            if short and isinstance(own, Corners):
                plain = partial(conjugate_gradients, quadratic, accuracy, inner_steps)
                found, products = branch(own.exist(), projected, plain)
            else:
                found, products = projected()
            found = layout.uncentred(found, centre, start)
            passes = products.astype(x.dtype) * (columns.size / problem.size)
            return x.at[entries].set(found), passes

        def on_all() -> tuple[Array, Array]:
            return minimise(problem, slice(None), _ACCURACY)

        def on_some() -> tuple[Array, Array]:
            assert narrowed is not None
            kept, X = narrowed.gather()
            entries = jnp.append(kept, problem.num_features) if problem.fit_intercept else kept
            design, squares = cast(Design, X), problem.column_squares[kept]  # it has the products
            columns = dataclasses.replace(problem, X=design, column_squares=squares)
            return minimise(columns, entries, narrowed.accuracy)

        if direct.gram_repays(problem):
            target, products = minimise(problem, slice(None), _ACCURACY_BY_GRAM)
            passes = 1 + products * (problem.num_features / problem.num_examples)
        elif narrowed is None:
            target, passes = on_all()
        else:
            target, passes = branch(~narrowed.fits, on_all, on_some)
        return Proposal(target, model, passes)

    method = partial(newton_method, "newton_cg", given, bulk="products")
    if direct.price(problem) is None or not problem.penalty.separable:
        return method(model=lambda at: None, propose=by_products)
    return method(
        model=lambda at: jnp.asarray(direct.CREDIT, problem.dtype),
        propose=partial(direct.propose, problem, by_products),
    )


def _quadratic(
    problem: GLM,
    at: Evaluation,
    curvature: Array,
    x: Array,
    gradient: Array,
    free: Array,
    idle: Array,
) -> tuple[Quadratic, Array]:
    """The second-order model of the loss and the l2 term, and the columns' means.

    With an intercept, the model is that of the centred columns. A move that a corner cuts short
    would otherwise leave the intercept making up for the whole of it.
    """
    layout = Layout(problem)
    ridge, coupling = layout.spread(problem.l2, 0), None
    if problem.num_classes is not None:
        assert at.margins is not None
        coupling = problem.loss.coupling(problem.y, at.margins)

    def by_rows(move: Array) -> Array:
        def of_piece(piece: GLM, own: tuple[Array | None, Array]) -> Array:
            change = _curve(*own, piece.margins(layout.split(move)))
            return layout.join(piece.combine(change))

        return sum_over_pieces(problem, of_piece, (coupling, curvature))

    def product(move: Array) -> Array:
        return layout.centred(of_loss(layout.uncentred(move, centre)), centre) + ridge * move

    of_loss = direct.gram_product(problem) if direct.gram_repays(problem) else by_rows
    inverse, centre, mass = preconditioner(problem, curvature, free)
    inverse = jnp.where(idle, 0, inverse)
    precondition = Preconditioner(inverse, centre, mass)
    gradient = layout.centred(gradient, centre)
    return Quadratic(x, gradient, product, inverse, precondition, problem.loss.quadratic), centre


def _curve(p: Array | None, curvature: Array, change: Array) -> Array:
    """Multiply by each row's Hessian in its margins: `-p pᵀ`, with `curvature` on the diagonal."""
    if p is None:
        return curvature * change
    return curvature * change - p * (jnp.sum(p * change, axis=1, keepdims=True) - p * change)
