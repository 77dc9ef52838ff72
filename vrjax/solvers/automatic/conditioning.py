"""A linear model in the form that is easiest to solve, with the way back to the one as posed."""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import scipy.sparse

from vrjax._types import Params
from vrjax.data.inputs import as_design
from vrjax.data.packing import to_scipy
from vrjax.data.sparse import Sparse
from vrjax.penalties.penalty import Penalty, coefficients
from vrjax.penalties.terms import Groups
from vrjax.problems.glm import GLM

HostMatrix: TypeAlias = np.ndarray | scipy.sparse.csr_array

_SMALL = 1 << 22
"""A sparse matrix with up to this many places is made dense, so that every column is centred."""


class Conditioned(NamedTuple):
    """The same objective in float64, as a function of `scale * coef` and a shifted intercept.

    Attributes:
        centre: What was taken from each column, before it was divided by its `scale`.
        level: What was taken from the targets.
    """

    problem: GLM
    centre: np.ndarray
    scale: np.ndarray
    level: np.ndarray

    def inward(self, params: Params) -> Params:
        """The counterpart of params of the problem as posed."""
        coef, intercept = self._parts(params)
        return self._packed((coef.T * self.scale).T, intercept + self._shift(coef), np.float64)

    def outward(self, params: Params, dtype: np.dtype) -> Params:
        """Undo `inward`. The intercept makes up for the rounding of the coefficients."""
        coef, intercept = self._parts(params)
        coef = (coef.T / self.scale).T.astype(dtype)
        return self._packed(coef, intercept - self._shift(coef), dtype)

    def _shift(self, coef: np.ndarray) -> np.ndarray:
        return self.centre.astype(np.longdouble) @ coef - self.level

    def _parts(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        intercept = self.problem.intercept(params)
        return np.asarray(coefficients(params), float), np.asarray(intercept, np.longdouble)

    def _packed(self, coef: np.ndarray, intercept: np.ndarray, dtype: type | np.dtype) -> Params:
        return jax.tree.map(lambda a: np.asarray(a, dtype), self.problem.pack(coef, intercept))  # type: ignore[arg-type]


def host_matrix(problem: GLM) -> HostMatrix:
    """The design matrix, which on a CPU is no copy if it is dense."""
    X = problem.X
    return to_scipy(X) if isinstance(X, Sparse) else np.asarray(X.values)


def centred(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns less their weighted means, and those. A constant column becomes exactly zero."""
    first = X[np.argmax(weights)].astype(float)
    centre = first + np.average(X - first, axis=0, weights=weights)
    return X - centre, centre


def condition(problem: GLM) -> Conditioned:
    """Empty the rows of weight zero, and let an intercept take up the means. Needs float64."""
    X, weights, y = host_matrix(problem), np.asarray(problem.weights, float), np.asarray(problem.y)
    (n, d), live = X.shape, weights > 0
    if scipy.sparse.issparse(X) and n * d > _SMALL:
        X, centre = _sparse(scipy.sparse.csr_array(X, dtype=float), weights, problem.fit_intercept)
    else:
        X, centre = X if isinstance(X, np.ndarray) else X.toarray(), np.zeros(d)
        X = np.where(live[:, None], X.astype(float, copy=False), 0)
        if problem.fit_intercept:
            X, centre = centred(X, weights)
            X[~live] = 0
    y, level = y[np.where(live, np.arange(n), np.argmax(weights))], np.zeros(())
    if problem.fit_intercept and problem.loss.name in ("squared", "huber"):
        y, level = centred(y, weights)
    penalty, scale = _scaled(jax.tree.map(_widened, problem.penalty), weights @ X**2 / n)
    design, squares = as_design(X if (scale == 1).all() else X * (1 / scale), weights)
    y, weights, penalty = jax.device_put((_widened(y), weights, penalty))
    fields = {"y": y, "weights": weights, "penalty": penalty, "column_squares": squares}
    return Conditioned(dataclasses.replace(problem, X=design, **fields), centre, scale, level)


def _widened(leaf: np.ndarray) -> np.ndarray:
    leaf = np.asarray(leaf)
    return leaf.astype(float) if leaf.dtype.kind == "f" else leaf


def _sparse(
    X: scipy.sparse.csr_array, weights: np.ndarray, centring: bool
) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """Only a column that is nearly full can have a mean that swamps its spread."""
    live, centre = scipy.sparse.diags_array(1.0 * (weights > 0)), np.zeros(X.shape[1])
    X = live @ X
    full = np.flatnonzero(centring & (weights @ (X != 0) > 0.8 * weights.sum()))
    centre[full] = centred(X[:, full].toarray(), weights)[1]
    rows = scipy.sparse.csr_array(live.diagonal()[:, None])
    return X - rows @ scipy.sparse.csr_array(centre[None]), centre


def _scaled(penalty: Penalty, squares: np.ndarray) -> tuple[Penalty, np.ndarray]:
    """Give each group of columns a size near 1. Newton's methods need no such help."""
    groups = penalty.term
    if not isinstance(groups, Groups) or penalty.l2 > 0:
        return penalty, np.ones_like(squares)
    sizes = np.zeros(len(groups.strengths))
    np.maximum.at(sizes, groups.labels, np.sqrt(squares))
    sizes = np.ldexp(1.0, np.frexp(sizes)[1])  # a power of two divides exactly
    scale = sizes[groups.labels]
    l1 = (np.transpose(penalty.l1) / scale).T if np.any(penalty.l1) else penalty.l1
    return Penalty(l1, penalty.l2, Groups(groups.strengths / sizes, groups.labels)), scale
