"""Make the problem in which only some features may move: really smaller, or under `jit` masked."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import per_row
from vrjax._types import Params, Scalar
from vrjax.data.inputs import Design
from vrjax.penalties.penalty import Penalty, penalised
from vrjax.penalties.terms import Box, Groups
from vrjax.problems.glm import GLM
from vrjax.problems.quadratic_duals import QuadraticDual, parts
from vrjax.screening.working_set import ColumnSource

Screenable: TypeAlias = GLM | QuadraticDual
"""The kinds of problem that may have a safe rule."""


class Restriction(NamedTuple):
    """A smaller problem with the same objective, its start, and the way back to all features."""

    problem: Screenable
    params: Params
    expand: Callable[[Params], Params]


@jax.jit
def _product(X: Design, w: Array) -> Array:
    return X.matvec(w)


def with_coef(glm: GLM, params: Params, coef: np.ndarray) -> Params:
    """The params with other coefficients, which stay on the host."""
    return glm.pack(cast(Array, coef), glm.intercept(params))


def restrict(
    problem: Screenable, source: ColumnSource, kept: np.ndarray, params: Params
) -> Restriction:
    """Hold every feature that is not kept where it is in `params`: at zero, or at a box's bound.

    Those at a nonzero bound become one more variable, along their common direction and pinned by
    its own bounds. The objective is then exactly that of the whole problem.
    """
    (glm, linear, ridge), term = parts(problem), problem.penalty.term
    held = np.array(penalised(params))
    start, held[kept] = held[kept], 0
    length = np.linalg.norm(held)
    unit = held / length if length else None

    def cut(values: Scalar, merged: Callable[[np.ndarray], Scalar]) -> np.ndarray:
        values = np.asarray(values)
        if unit is None:
            return values[kept] if values.ndim else values
        values = np.broadcast_to(values, held.shape)
        return np.append(values[kept], merged(values)).astype(values.dtype)

    extra = None if unit is None else _product(glm.X, unit)
    if isinstance(term, Box):
        term = Box(cut(term.lower, lambda _: length), cut(term.upper, lambda _: length))
    elif isinstance(term, Groups):
        term = Groups(term.strengths, np.asarray(term.labels)[kept])
    penalty = Penalty(cut(glm.l1, lambda l1: l1 @ np.abs(unit)), glm.l2, term)  # type: ignore[arg-type]
    squares = cut(glm.column_squares, lambda _: np.mean(np.square(np.asarray(extra))))
    fields = jax.device_put({"penalty": penalty, "column_squares": squares})
    smooth = dataclasses.replace(glm, X=source.design(kept, extra), **fields)
    smaller: Screenable = smooth
    if isinstance(problem, QuadraticDual):
        rest = cut(linear, lambda a: a @ unit), cut(ridge, lambda a: a @ (unit * unit))  # type: ignore[operator]
        linear, ridge = jax.device_put(rest)
        smaller = dataclasses.replace(problem, smooth=smooth, linear=linear, ridge=ridge)

    def expand(small: Params) -> Params:
        coef = held.copy()
        coef[kept] = np.asarray(penalised(small))[: len(kept)]
        return with_coef(glm, small, coef)

    start = start if unit is None else np.append(start, length)
    return Restriction(smaller, with_coef(glm, params, start), expand)


def masked(problem: Screenable, pinned: Array, value: Array, push: Array) -> Screenable:
    """The problem with the same shapes and optimum, in which some fixed variables cannot move.

    A box closes on them. Elsewhere they are zero, and a heavier l1 weight, by `push`, holds them.
    """
    (glm, linear, _), term = parts(problem), problem.penalty.term
    penalty, push = glm.penalty, jnp.where(pinned, push, 0)
    if isinstance(term, Box):
        bounds = (jnp.where(pinned, value, per_row(b, value)) for b in (term.lower, term.upper))
        penalty = dataclasses.replace(penalty, term=Box(*bounds))
    elif isinstance(problem, QuadraticDual):
        return dataclasses.replace(problem, linear=linear + push)
    else:
        penalty = dataclasses.replace(penalty, l1=penalty.l1_for(value) + push)
    glm = dataclasses.replace(glm, penalty=penalty)
    return dataclasses.replace(problem, smooth=glm) if isinstance(problem, QuadraticDual) else glm
