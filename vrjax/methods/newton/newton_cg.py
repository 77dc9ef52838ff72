"""Newton's method with conjugate gradients, which never forms the Hessian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count
from vrjax._tree import like, per_row, ratio
from vrjax.methods.newton.descent import NEEDS, Layout, Proposal, newton_method
from vrjax.methods.record import require
from vrjax.methods.stages import Tick
from vrjax.problems.base import Evaluation
from vrjax.problems.dense import Dense
from vrjax.problems.glm import GLM

_ACCURACY = 0.25
"""Conjugate gradients stop when the residual has shrunk by this factor."""
_ADMITTED = 0.3
"""A variable may leave its corner if it is pulled at least this hard, relative to the hardest."""


def newton_cg(problem: GLM, *, inner_steps: int = 100) -> optax.GradientTransformationExtraArgs:
    """Truncated Newton, for any number of params. Each step solves roughly

        H_FF s = -(∇F(x) + ∇penalty(x))_F

    on the variables F that are not held at zero or at a bound, and searches along x + t s with
    each variable stopped at its corner. The preconditioner is the Hessian's diagonal together with
    the columns' means, so neither their scales nor their offsets matter. Each product with the
    Hessian counts as a pass.

    See Bertsekas, "Projected Newton Methods for Optimization Problems with Simple Constraints",
    and Byrd, Chin, Nocedal and Oztoprak, "A Family of Second-Order Methods for Convex
    ℓ1-Regularized Optimization".

    Args:
        problem: A `glm` with a separable penalty.
        inner_steps: The most conjugate-gradient steps in one Newton step.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l1=0.6)
        >>> vrjax.solve(problem, "newton_cg").params.round(2).tolist()
        [0.0, 1.8]
    """
    require("newton_cg", problem, NEEDS)
    check_count("inner_steps", inner_steps)
    layout = Layout(problem)

    def propose(model: Any, at: Evaluation, curvature: Array, tick: Tick) -> Proposal:
        corners, x, ridge = layout.corners(), layout.join(at.params), layout.spread(problem.l2, 0)
        residual, held = corners.residual(x, layout.gradient(at)), corners.holds(x)
        spread, centre, mass = _moments(problem, curvature)
        diagonal = layout.spread(spread + problem.l2, 0)
        pull = jnp.where(held, residual**2 * ratio(1, diagonal, 1), 0)
        free = ~held | ((pull > 0) & (pull >= _ADMITTED**2 * jnp.max(pull)))

        def product(direction: Array) -> Array:
            change = _curve(problem, at, curvature, problem.margins(layout.split(direction)))
            return jnp.where(free, layout.join(problem.combine(change)) + ridge * direction, 0)

        precondition = _preconditioner(
            problem, jnp.where(free, ratio(1, diagonal), 0), centre, mass
        )
        direction, products = _conjugate_gradients(
            product, precondition, jnp.where(free, -residual, 0), inner_steps
        )
        lower, upper = corners.face(jnp.where(x == 0, -residual, x))
        return Proposal(
            lambda t: jnp.clip(x + t * direction, lower, upper), model, products.astype(x.dtype)
        )

    return newton_method("newton_cg", problem, model=lambda at: None, propose=propose)


def _curve(problem: GLM, at: Evaluation, curvature: Array, change: Array) -> Array:
    """Multiply by each row's Hessian in its margins, whose diagonal is `curvature`."""
    if problem.num_classes is None:
        return curvature * change
    assert at.margins is not None
    p = jax.nn.softmax(at.margins)
    return curvature * change - p * (jnp.sum(p * change, axis=1, keepdims=True) - p * change)


def _moments(problem: GLM, curvature: Array) -> tuple[Array, Array | None, Array]:
    """Each column's spread and mean with the rows weighted by curvature, and the total weight.

    Sparse columns with no intercept have means too small to be worth a product.
    """
    weights = problem.weighted(curvature.reshape(len(curvature), -1).mean(axis=1))
    squares, mass = problem.X.squares_rmatvec(weights), jnp.sum(weights)
    if not (problem.fit_intercept or isinstance(problem.X, Dense)):
        return squares, None, mass
    centre = problem.X.rmatvec(weights) / mass
    return (
        jnp.maximum(squares - mass * centre**2, 64 * jnp.finfo(mass.dtype).eps * squares),
        centre,
        mass,
    )


def _preconditioner(
    problem: GLM, inverse: Array, centre: Array | None, mass: Array
) -> Callable[[Array], Array]:
    """Invert `diagonal + mass m mᵀ` for the means m, the intercept's diagonal being zero."""
    if centre is None:
        return lambda residual: inverse * residual
    means = per_row(centre, inverse)

    def precondition(residual: Array) -> Array:
        if problem.fit_intercept:
            coef = inverse[:-1] * (residual[:-1] - means * residual[-1])
            return jnp.concatenate(
                [coef, (residual[-1] / mass - jnp.sum(means * coef, axis=0))[None]]
            )
        along = jnp.sum(inverse * means * residual, axis=0)
        return inverse * (
            residual - means * along / (1 / mass + jnp.sum(inverse * means**2, axis=0))
        )

    return precondition


def _conjugate_gradients(
    product: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    limit: int,
) -> tuple[Array, Array]:
    """Solve `product(x) = target` roughly. Also return the number of products."""
    first = precondition(target)
    initial = jnp.sum(target * first)

    def iterate(carry: Any) -> Any:
        count, x, residual, direction, size = carry
        image = product(direction)
        bend = jnp.sum(direction * image)
        length = jnp.where(bend > 0, size / bend, count == 0)
        residual = residual - length * image
        smoothed = precondition(residual)
        following = jnp.where(bend > 0, jnp.sum(residual * smoothed), 0)
        return like(
            (
                count + 1,
                x + length * direction,
                residual,
                smoothed + following / size * direction,
                following,
            ),
            carry,
        )

    def unsolved(carry: Any) -> Array:
        return (carry[0] < limit) & (carry[-1] > _ACCURACY**2 * initial)

    start = (jnp.int32(0), jnp.zeros_like(target), target, first, initial)
    count, x, *_ = jax.lax.while_loop(unsolved, iterate, start)
    return x, count
