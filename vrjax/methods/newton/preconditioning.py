"""A rough inverse of a GLM's Hessian, for which the columns' scales and means do not matter."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from vrjax._tree import only_if, per_row, ratio
from vrjax.backend.sums import blocked_sum
from vrjax.data.dense import Dense
from vrjax.methods.newton.corners import Reshaped
from vrjax.methods.newton.descent import Layout
from vrjax.problems.glm import GLM
from vrjax.problems.spread.pieces import sum_over_pieces


class Precondition(Protocol):
    """Multiplies by roughly the inverse of the Hessian's free block.

    `reshaped`, if given, stands in for the inverse of its diagonal.
    """

    def __call__(self, residual: Array, free: Array, reshaped: Reshaped | None = None) -> Array: ...


class Preconditioner(NamedTuple):
    """Inverts `diagonal + mass m mᵀ`, for the columns' means m. Arrays are as in `Layout`.

    With an intercept it is for the centred columns, whose Hessian has no such term.

    Attributes:
        inverse: One over the centred Hessian's diagonal, but zero for the intercept.
        centre: The means.
    """

    inverse: Array
    centre: Array
    mass: Array

    def __call__(self, residual: Array, free: Array, reshaped: Reshaped | None = None) -> Array:
        inverse, radial = reshaped or (jnp.where(free, self.inverse, 0), None)
        if len(residual) > len(self.centre):
            scaled = inverse * residual if radial is None else inverse * residual + radial(residual)
            return jnp.concatenate([scaled[:-1], residual[-1:] / self.mass])
        means = per_row(self.centre, inverse)
        whole = 1 / self.mass + jnp.sum(inverse * means**2, axis=0)
        centred = residual - means * (jnp.sum(inverse * means * residual, axis=0) / whole)
        if radial is None:
            return inverse * centred
        more = radial(centred)  # and its own share of the means, which keeps this symmetric
        return more + inverse * (centred - means * (jnp.sum(means * more, axis=0) / whole))


def preconditioner(problem: GLM, curvature: Array, free: Array) -> Preconditioner:
    """The one for those curvatures of the rows."""
    # With more free variables than rows, most eigenvalues equal l2, and scaling would part them.
    clustered = (jnp.sum(free) > curvature.size) & (problem.l2 > 0)
    damping = jnp.where(clustered, 100, 1)
    spread, centre, mass = _moments(problem, curvature, clustered)
    inverse = ratio(1, Layout(problem).spread(spread + damping * problem.l2, 0))
    return Preconditioner(inverse, centre, mass)


def _moments(problem: GLM, curvature: Array, clustered: Array) -> tuple[Array, Array, Array]:
    """Each column's spread and mean with the rows weighted by curvature, and the total weight.

    The means give the Hessian one large eigenvalue, which conjugate gradients must find anew after
    every corner. But where the others are clustered, sparse columns' means are best taken as zero.
    """

    def of_piece(piece: GLM, curvature: Array) -> tuple[Array | None, Array, Array]:
        X, weights = piece.X, piece.weighted(curvature.reshape(len(curvature), -1).mean(axis=1))
        squares = None if problem.loss.quadratic else X.squares_rmatvec(weights)
        mass = blocked_sum(weights)  # the spread is a difference, which magnifies its error
        if problem.fit_intercept or isinstance(X, Dense):
            return squares, X.rmatvec(weights), mass
        zeros = jnp.zeros(problem.num_features, problem.dtype)
        return squares, only_if(~clustered, lambda: X.rmatvec(weights), zeros), mass

    squares, total, mass = sum_over_pieces(problem, of_piece, curvature)
    squares = problem.column_squares if squares is None else squares
    centre = total / mass
    return (
        jnp.maximum(squares - mass * centre**2, 64 * jnp.finfo(mass.dtype).eps * squares),
        centre,
        mass,
    )
