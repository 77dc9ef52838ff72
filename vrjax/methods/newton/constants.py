"""Keep Newton's step off an unpenalised column that only repeats the intercept's.

Centring leaves nothing of it but the error in its mean, so a step would divide one error by
another. A penalised column needs no such care, and must be free to go to zero.
"""

import jax.numpy as jnp
from jax import Array

from vrjax._tree import only_if, ratio
from vrjax.data.dense import Dense
from vrjax.penalties.terms import Groups
from vrjax.problems.glm import GLM

_MEANS_ERROR = 1e4
"""In units of rounding. Equal terms err alike, so a constant's mean can be thousands off."""


def idle_columns(problem: GLM) -> Array:
    """Which they are. Only a dense matrix in memory is searched."""
    none = jnp.zeros(problem.num_features, bool)
    if not (problem.fit_intercept and isinstance(problem.X, Dense)):
        return none
    X, sizes = problem.X.to_dense(), jnp.sqrt(problem.column_squares)
    row = X[jnp.argmax(problem.weights)]
    suspect = _unpenalised(problem) & (jnp.abs(jnp.abs(row) - sizes) < _error(sizes))

    def checked() -> Array:
        return suspect & jnp.all((row == X) | (problem.weights == 0)[:, None], axis=0)

    return only_if(jnp.any(suspect), checked, none)


def with_idle_columns(problem: GLM, hessian: Array, centre: Array) -> Array:
    """Give them their uncentred diagonal entries, in a centred Hessian with an intercept.

    There they show as tiny multiples of the intercept's column, wherever the data is.
    """
    rows, outputs = len(centre) + 1, problem.num_classes or 1
    diagonal = jnp.diag(hessian).reshape(rows, outputs)
    cross = jnp.diagonal(hessian[:, -outputs:].reshape(rows, outputs, outputs), axis1=1, axis2=2)
    mass, means = cross[-1], jnp.append(jnp.where(_unpenalised(problem), centre, 0), 0)[:, None]
    idle = (diagonal < _error(means) ** 2 * mass) & (cross * ratio(cross, mass) >= 0.98 * diagonal)
    return hessian + jnp.diag(jnp.where(idle, means**2 * mass, 0).ravel())


def _error(centre: Array) -> Array:
    return _MEANS_ERROR * jnp.finfo(centre.dtype).eps * jnp.abs(centre)


def _unpenalised(problem: GLM) -> Array:
    term, free = problem.penalty.term, (problem.l1 == 0) & (problem.l2 == 0)
    return free & (term.strengths[term.labels] == 0) if isinstance(term, Groups) else free
