"""Among the coefficients that give the same predictions, find those of least norm."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from vrjax.problems.glm import GLM
from vrjax.solvers.automatic.conditioning import centred, host_matrix

_DEAR = 4e9
"""The most operations that a singular value decomposition may take: a few seconds' worth."""


class RowSpace(NamedTuple):
    """The columns that depend on others, and an orthonormal basis of what the data sees of them.

    Attributes:
        axes: Combinations of all the columns, which are orthogonal and make up what the data sees.
        inverse: Takes coefficients to their counterparts on those axes.
    """

    columns: np.ndarray
    basis: np.ndarray
    axes: np.ndarray
    inverse: np.ndarray

    def project(self, coef: np.ndarray) -> np.ndarray:
        """Drop the part of the coefficients that changes no prediction."""
        coef = np.array(coef)
        coef[self.columns] = self.basis @ (self.basis.T @ coef[self.columns])
        return coef


def row_space(problem: GLM) -> RowSpace | None:
    """None if the columns that are not empty are independent, or too many to tell."""
    (n, d), weights = problem.X.shape, np.asarray(problem.weights)
    if n * d * min(n, d) > _DEAR:
        return None
    X, used = host_matrix(problem), np.flatnonzero(np.asarray(problem.column_squares))
    live = np.flatnonzero(weights)
    # If a sample of the rows has full rank, so have they all.
    for rows in [live[:: len(live) // (4 * d)], live] if len(live) >= 8 * d else [live]:
        part = X[rows] if isinstance(X, np.ndarray) else X[rows].toarray()
        sizes, seen = _seen(part[:, used].astype(float), problem)
        if len(seen) == len(used):
            return None
    dependent = np.flatnonzero(np.sum(seen**2, axis=0) < 1 - 1e-10)
    rank = len(seen) - (len(used) - len(dependent))
    # With its rows in falling order, a pivoted QR keeps the digits of the small ones.
    dependent = dependent[np.argsort(-sizes[dependent])]
    span = scipy.linalg.qr(seen[:, dependent].T, mode="economic", pivoting=True)[0][:, :rank]
    basis = scipy.linalg.qr(sizes[dependent, None] * span, mode="economic", pivoting=True)[0]
    axes, inverse = np.zeros((2, len(seen), d))
    axes[:, used], inverse[:, used] = seen / np.where(sizes > 0, sizes, np.inf), seen * sizes
    return RowSpace(used[dependent], basis, axes.T, inverse)


def _seen(X: np.ndarray, problem: GLM) -> tuple[np.ndarray, np.ndarray]:
    """The columns' norms, and the right singular vectors that stand out once those are 1."""
    if problem.fit_intercept:
        X = centred(X, np.ones(len(X)))[0]
        X -= X.mean(axis=0)  # the rounding of a large mean would pass for one more axis
    sizes = np.linalg.norm(X, axis=0)
    unit = X / np.where(sizes > 0, sizes, 1)
    if len(X) > 2 * len(sizes):  # its triangular factor has the same, and no long left vectors
        unit = np.linalg.qr(unit, mode="r")
    _, values, vectors = np.linalg.svd(unit, full_matrices=False)
    noise = max(np.finfo(problem.dtype).eps, max(X.shape) * np.finfo(float).eps)
    return sizes, vectors[values > noise * values.max(initial=0)]
