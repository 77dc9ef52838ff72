"""Minimise a quadratic known only by its products, plus l1 and group norms, and bounds."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._krylov import ConjugateGradients, Iterate
from vrjax._tree import like, ratio, stored
from vrjax.backend.products import exact_dot
from vrjax.methods.newton.corners import Cones, Kinks, Reshaped
from vrjax.methods.newton.preconditioning import Precondition

_ADMITTED = 0.15
"""A variable may leave its corner if it is pulled at least this hard, relative to the hardest."""

_FEW, _FURTHER = 6, 0.1
"""An exact model repays more care: its first few products go on to this share of the accuracy."""


class Quadratic(NamedTuple):
    """`g·s + s·H s / 2`, for a move s from `start`.

    Attributes:
        product: Multiplies by H.
        inverse: One over H's diagonal, which measures how hard a variable is pulled.
        exact: Whether it is the smooth part of the objective itself.
    """

    start: Array
    gradient: Array
    product: Callable[[Array], Array]
    inverse: Array
    precondition: Precondition
    exact: bool = False


class _Search(NamedTuple):
    x: Array
    gradient: Array
    residual: Array
    direction: Array
    size: Array
    """The residual's squared norm, after preconditioning."""
    length: Array
    products: Array


def _unfinished(
    model: Quadratic, accuracy: float, limit: int, first: Array, floor: Array | None = None
) -> Callable[[_Search | Iterate], Array]:
    def test(search: _Search | Iterate) -> Array:
        goal = jnp.where(model.exact & (search.products < _FEW), _FURTHER * accuracy, accuracy)
        least = goal**2 * first
        if floor is not None:
            least = jnp.where(search.products > 0, jnp.maximum(least, floor), least)
        return (search.products < limit) & (search.size > least)

    return test


def conjugate_gradients(model: Quadratic, accuracy: float, limit: int) -> tuple[Array, Array]:
    """The iterates of the projected form where there are no corners, with fewer sums."""
    method = ConjugateGradients(model.product, lambda r: model.precondition(r, jnp.array(True)))
    first = method.start(model.start, -model.gradient)
    last = jax.lax.while_loop(_unfinished(model, accuracy, limit, first.size), method.step, first)
    return last.x, last.products


def projected_conjugate_gradients(
    model: Quadratic, corners: Kinks, accuracy: float, limit: int
) -> tuple[Array, Array]:
    """Shrink the residual by the factor `accuracy`. Return the point, and the products taken.

    Each step guesses its length, stops every variable at its corner, and spends its one product on
    an exact search along that move. So the model never rises, and away from corners these are the
    iterates of plain conjugate gradients. Held variables are let go only when they are pulled
    harder than the free ones, as in Dostál, "Box Constrained Quadratic Programming with
    Proportioning and Projections".
    """

    def aim(search: _Search) -> _Search:
        search = stored(search)
        x = search.x
        residual, held = corners.residual(x, search.gradient), corners.holds(x)
        pull = residual**2 * model.inverse
        joint = corners.pooled(x, pull)
        admitted = held & (pull > 0) & (joint > _ADMITTED**2 * jnp.max(jnp.where(held, joint, 0)))
        balance = jnp.sum(jnp.where(admitted, pull, jnp.where(held, 0, -pull)))
        free = ~held | (admitted & ((balance > 0) | (search.products == 0)))
        residual = jnp.where(free, residual, 0)
        if isinstance(corners, Cones):
            reshaped = corners.reshaping(x, residual, model.inverse, free)
            smoothed = model.precondition(residual, free, reshaped)
        else:
            smoothed = model.precondition(residual, free)
        size = jnp.sum(residual * smoothed)
        momentum = jnp.maximum(ratio(size - jnp.sum(search.residual * smoothed), search.size), 0)
        direction = jnp.where(held, 0, momentum * search.direction) - smoothed
        return search._replace(residual=residual, direction=direction, size=size)

    def step(search: _Search) -> _Search:
        x, length = search.x, search.length
        move, room, wall, curve = corners.stride(x, search.residual, length * search.direction)
        image = model.product(move)
        slope, bend = jnp.sum(search.residual * move), jnp.sum(move * image) + curve
        best = jnp.where(slope < 0, jnp.where(bend > 0, -slope / bend, 1), 0)
        first = jnp.min(room)
        # A move that ends on a corner is taken whole if that nearly pays, so that zeros are zeros.
        t = jnp.where((first <= 1) & (best > 0.6), first, jnp.minimum(best, first))
        x = jnp.where(room <= t, wall, x + t * move)
        moved = search._replace(
            x=x,
            gradient=search.gradient + t * image,
            direction=jnp.where(t > 0, move / length, 0),
            length=length * jnp.sqrt(jnp.clip(best, 0.01, 4)),
            products=search.products + 1,
        )
        return like(aim(moved), search)

    zeros, zero = jnp.zeros_like(model.start), jnp.zeros((), model.start.dtype)
    first = aim(_Search(model.start, model.gradient, zeros, zeros, zero, zero + 1, jnp.int32(0)))
    floor = None
    if isinstance(corners, Cones):  # their slopes are taken afresh from x, with all its rounding
        slopes = jnp.where(model.start == 0, 0, 3 * jnp.finfo(zero.dtype).eps * model.gradient)
        floor = jnp.sum(slopes**2 * model.inverse)
    last = jax.lax.while_loop(_unfinished(model, accuracy, limit, first.size, floor), step, first)
    return last.x, last.products


def by_matrix(
    hessian: Array, gradient: Array, start: Array, cones: Cones, accuracy: float
) -> Array:
    """The projected form's point, for a Hessian that is at hand."""
    inverse = ratio(1, jnp.diag(hessian))

    def precondition(residual: Array, free: Array, reshaped: Reshaped | None = None) -> Array:
        assert reshaped is not None
        return reshaped[0] * residual + reshaped[1](residual)

    model = Quadratic(start, gradient, partial(exact_dot, hessian), inverse, precondition)
    return projected_conjugate_gradients(model, cones, accuracy, 300)[0]
