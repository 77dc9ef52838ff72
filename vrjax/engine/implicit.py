"""Gradients through a solution, by implicit differentiation at the optimum.

With f the loss and the l2 term, and prox that of the rest of the penalty, an optimum is a fixed
point of `w -> prox(w - t ∇f(w))` for any step t. Let H be the Hessian of f and P the Jacobian of
the prox, which for l1 keeps the support. When the problem changes, let g be the change in ∇f and c
the change in the prox, both at a fixed argument. The optimum then moves by `c + P z`, where

    [(P - P²) / t + P H P] z = P (c / t - H c - g).

The matrix is symmetric and positive semidefinite, so conjugate gradients solve this from Hessian
products. The method's own steps are never differentiated or stored.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from vrjax._krylov import ConjugateGradients, Iterate, Operator
from vrjax._tree import is_traced, like, per_row, ratio
from vrjax._types import Params, Tree
from vrjax.backend.products import exact_dot
from vrjax.data.dense import Dense
from vrjax.engine.job import Given, Job
from vrjax.engine.result import Result
from vrjax.methods.newton.descent import Layout
from vrjax.methods.newton.preconditioning import preconditioner
from vrjax.penalties.penalty import Penalty, coefficients
from vrjax.problems.base import Problem, SumProblem, top_eigenvalue
from vrjax.problems.glm import GLM, linear_model
from vrjax.problems.spread.streamed import Streamed

_Optimum = tuple[Params, Array]
"""The params and their objective, or a change in them."""

_Preconditioner = Callable[[Array], Operator]
"""`which entries can move ->` an approximate inverse of the matrix."""

_MAX_ITERATIONS = 20_000
_FAILED = 1e-3
"""The relative residual above which the linear system counts as having no solution."""


def differentiable(run: Callable[[Job[Given]], Result], job: Job[Given]) -> Result:
    """Run a job, and give its params and objective the derivatives of the problem's optimum.

    `run` is given a job that carries no derivatives. Under `grad` alone, that is a concrete one.
    """
    if not is_traced(job):
        return run(job)
    job, problem = detached(job), job.problem
    result = detached(run(job))
    params, objective = _at_optimum(problem, result.params, result.objective)
    return dataclasses.replace(result, params=params, objective=objective)


def detached(tree: Tree) -> Tree:
    """The same values with no derivatives. What is NumPy's or Python's stays so."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Array) else x, tree)


@jax.custom_jvp
def _at_optimum(problem: Problem, params: Params, objective: Array) -> _Optimum:
    return params, objective


@functools.partial(_at_optimum.defjvp, symbolic_zeros=True)
def _at_optimum_jvp(
    primals: tuple[Problem, Params, Array], tangents: tuple[object, ...]
) -> tuple[_Optimum, _Optimum]:
    problem = primals[0]
    if not isinstance(problem, SumProblem) or isinstance(problem, Streamed):
        raise TypeError(
            f"Gradients through solve need a glm or finite_sum in memory, not {problem!r}."
        )
    if isinstance(problem, GLM) and not problem.loss.differentiable:
        raise ValueError(
            f"Gradients through solve need a differentiable loss, not {problem.loss.name!r}: "
            "use 'smooth_hinge' or 'squared_hinge'."
        )
    optimum = _at_optimum(*primals)  # again, so that higher derivatives are implicit too
    changes = {
        place: tangent
        for place, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }
    return optimum, like(_response(problem, optimum[0], changes), optimum)


@jax.jit
def _response(problem: SumProblem, params: Params, changes: dict[int, Array]) -> _Optimum:
    """How the optimum and its objective move when some of the problem's leaves do."""
    leaves, structure = jax.tree.flatten(problem)
    moving = {place: leaves[place] for place in changes}
    model, term = linear_model(problem), problem.penalty.term
    params = _without_strays(model, params)
    w, unravel = ravel_pytree(params)

    def rebuilt(moving: dict[int, Array]) -> SumProblem:
        return jax.tree.unflatten(structure, [moving.get(*pair) for pair in enumerate(leaves)])

    def gradient(w: Array, moving: dict[int, Array] = moving) -> Array:
        return ravel_pytree(_smooth_gradient(rebuilt(moving), unravel(w)))[0]

    def prox(v: Array, moving: dict[int, Array] = moving) -> Array:
        rest = dataclasses.replace(rebuilt(moving).penalty, l2=0.0)
        return ravel_pytree(rest.tied_prox(unravel(v), unravel(t) if t.ndim else t))[0]

    slope, H = jax.linearize(gradient, w)
    t, precondition_on = _scales(*detached((problem, model, params, unravel(slope))))
    argument = w - t * slope
    near, P = jax.linearize(prox, argument)
    _, g = jax.jvp(lambda moving: gradient(w, moving), (moving,), (changes,))
    _, c = jax.jvp(lambda moving: prox(argument, moving), (moving,), (changes,))

    def matrix(z: Array) -> Array:
        kept = P(z)
        return P((z - kept) / t + H(kept))

    moves = (P(jnp.ones_like(w)) != 0) | ((near != 0) & (not problem.penalty.separable))
    precondition, shift = precondition_on(moves), c
    if term is not None and term.bounds_l1_norm:
        normal = detached(jnp.round(jnp.sign(near) - P(jnp.sign(near))))
        precondition, shift = _on_face(normal, precondition, c)
    solve = functools.partial(_solve, precondition=precondition)
    z = jax.lax.custom_linear_solve(matrix, P(c / t - H(shift) - g), solve, symmetric=True)

    # The objective is stationary along P z. Of the optimum's move, it feels only a constraint's.
    def objective(moving: dict[int, Array], w: Array) -> Array:
        return rebuilt(moving).objective(unravel(w))

    push = jnp.zeros_like(w) if term is None else c
    move = _levelled(model, unravel(shift + P(z)))
    return move, jax.jvp(objective, (moving, w), (changes, push))[1]


def _without_strays(model: GLM | None, params: Params) -> Params:
    """Give the intercept what rounding has left on constant columns, or 1 / l2 would magnify it."""
    if model is None or not (isinstance(model.X, Dense) and model.fit_intercept):
        return params
    X, live = detached(model.X.values), model.weights > 0
    row, coef = X[jnp.argmax(live)].astype(model.dtype), coefficients(params)
    constant = jnp.all((row == X) | ~live[:, None], axis=0) & (model.penalty.term is None)
    stray = jnp.where(per_row(constant, coef), coef, 0)
    return model.pack(coef - stray, model.intercept(params) + exact_dot(row, stray))


def _smooth_gradient(problem: SumProblem, params: Params) -> Params:
    """∇f."""
    ridge = Penalty(l2=problem.l2)
    return optax.tree.add(problem.gradient(params), jax.grad(ridge.value)(params))


def _levelled(model: GLM | None, move: Params) -> Params:
    """Hold still the mean of multinomial intercepts, which the loss leaves free."""
    if model is None or not (model.fit_intercept and model.loss.name == "multinomial"):
        return move
    intercept = model.intercept(move)
    return model.pack(coefficients(move), intercept - jnp.mean(intercept))


def _scales(
    problem: SumProblem, model: GLM | None, params: Params, slope: Params
) -> tuple[Array, _Preconditioner]:
    """t, which is about the inverse curvature, and a preconditioner.

    A step of that size removes the traces that an inexact solution leaves off the support.
    """
    if model is None or model.penalty.opaque:  # which may not be convex
        largest = top_eigenvalue(lambda v: jax.jvp(problem.gradient, (params,), (v,))[1], params)
        t = ratio(1, largest + problem.l2, 1).astype(problem.dtype)
        return t, lambda moves: lambda residual: t * residual
    curvature = model.loss.curvature(model.y, model.margins(params))
    t = _steps(model, model.mean(curvature), coefficients(params), coefficients(slope))
    return t, functools.partial(_preconditioner, model, curvature)


def _steps(model: GLM, curvature: Array, w: Array, slope: Array) -> Array:
    """A step for each coordinate, as far as the penalty allows."""
    tie = model.penalty.tie
    steps = ratio(1, tie(per_row(model.column_squares, w) * curvature + model.l2), 1)
    if not model.penalty.separable:
        # A step that suits the largest column would lose the penalty's pull in w's rounding.
        reach = ratio(tie(jnp.abs(w)), tie(jnp.abs(slope)))
        steps = jnp.maximum(steps, jnp.sqrt(jnp.finfo(model.dtype).eps) * reach)
    return ravel_pytree(model.pack(steps, ratio(1, curvature, 1)))[0]


def _preconditioner(model: GLM, curvature: Array, moves: Array) -> Operator:
    """That of `newton_cg`.

    The residual is judged through it. With the diagonal alone, large means would hide all else.
    """
    least = jnp.finfo(model.dtype).eps * per_row(model.curvature_bounds(), curvature)
    layout = Layout(model)
    unseen = layout.spread(model.column_squares + model.l2, 1) == 0
    free = moves.reshape(unseen.shape)
    precondition = preconditioner(model, jnp.maximum(curvature, least), free)

    def apply(residual: Array) -> Array:
        residual = residual.reshape(free.shape)
        move = precondition(layout.centred(residual, precondition.centre), free)
        return jnp.where(unseen, residual, layout.uncentred(move, precondition.centre)).ravel()

    return apply


def _on_face(normal: Array, precondition: Operator, c: Array) -> tuple[Operator, Array]:
    """A preconditioner that keeps to a flat face, and the gentlest move that crosses it as c does.

    P and c share a move equally among the columns, and a large column's share would swamp the rest.
    """
    image = precondition(normal)
    across = ratio(image, jnp.sum(image * normal))

    def along(residual: Array) -> Array:
        return precondition(residual - normal * jnp.sum(across * residual))

    return along, c + (across - ratio(normal, jnp.sum(normal**2))) * jnp.sum(normal * c)


def _solve(matrix: Operator, b: Array, *, precondition: Operator) -> Array:
    """Solve `matrix(x) = b`, or return NaN.

    JAX's own `cg` returns its last iterate whatever happened, and a singular system can ruin that.
    """
    method = ConjugateGradients(matrix, precondition)
    eps, limit = float(jnp.finfo(b.dtype).eps), min(100 + 20 * b.size, _MAX_ITERATIONS)
    scale = jnp.max(jnp.abs(b))  # divided out, so that no square underflows
    first = method.start(jnp.zeros_like(b), ratio(b, scale))

    def unfinished(carry: tuple[Iterate, Array, Array]) -> Array:
        now, _, least = carry
        short = least > eps ** (4 / 3) * first.size
        return (now.products < limit) & short & (now.size * eps < least)

    def iterate(carry: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        now, best, least = method.step(carry[0]), *carry[1:]
        return now, jnp.where(now.size < least, now.x, best), jnp.fmin(now.size, least)

    _, best, least = jax.lax.while_loop(unfinished, iterate, (first, first.x, first.size))
    return jnp.where(least <= _FAILED**2 * first.size, scale * best, jnp.nan)
