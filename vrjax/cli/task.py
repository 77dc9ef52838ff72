"""The problem that a command line describes, and the outcome of a run on it."""

import argparse
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

from vrjax.cli.model import Model
from vrjax.cli.output import Row
from vrjax.datasets.libsvm import read_libsvm
from vrjax.engine.job import make_job
from vrjax.engine.result import Result, Status
from vrjax.methods.record import Method
from vrjax.methods.registry import methods
from vrjax.penalties.penalty import LinearParams, penalised
from vrjax.problems.glm import GLM, glm


class Task(NamedTuple):
    """A file's problem, and what ties its params to the file's columns and labels.

    Attributes:
        columns: The file's columns that the problem holds, out of `width`.
    """

    problem: GLM
    columns: np.ndarray | slice
    width: int
    classes: np.ndarray
    index_base: int

    def model(self, params: LinearParams) -> Model:
        """The model that some params stand for."""
        fitted = np.asarray(penalised(params))
        coef = np.zeros((self.width, *fitted.shape[1:]))
        coef[self.columns] = fitted
        intercept = np.zeros(fitted.shape[1:]) + np.asarray(self.problem.intercept(params))
        return Model(self.problem.loss.name, coef, intercept, self.classes, self.index_base)


def read_task(arguments: argparse.Namespace, l1: float, l2: float) -> Task:
    """Read the data file and set up its problem."""
    X, y, base = read_libsvm(arguments.file, zero_based=arguments.zero_based or None)
    width = X.shape[1]
    if X.nnz == 0:
        raise ValueError(f"{arguments.file}: no row has a nonzero index:value entry.")
    columns: np.ndarray | slice = slice(None)
    if width > X.nnz:  # an empty column's coefficient is zero, and need not cost time or memory
        columns, indices = np.unique(X.indices, return_inverse=True)
        X = scipy.sparse.csr_matrix((X.data, indices, X.indptr), (len(y), len(columns)))
    try:
        problem = glm(X, y, arguments.loss, l1=l1, l2=l2, fit_intercept=arguments.intercept)
    except ValueError as error:
        raise ValueError(f"{arguments.file}: {error}") from None
    classes = np.unique(y) if problem.loss.labels in ("binary", "classes") else np.empty(0)
    return Task(problem, columns, width, classes, base)


def method_of(problem: GLM, name: str) -> Method:
    """The record of the method that a name, or "auto", stands for."""
    return methods()[make_job(problem, name, {}).plan.name]


def outcome(result: Result) -> Row:
    """A run's figures as Python values."""
    fields = result.objective, result.gap, result.converged, result.status, result.passes
    objective, gap, converged, status, passes = (a.item() for a in jax.device_get(fields))
    return {
        "method": result.method,
        "status": Status(status).name.lower(),
        "converged": converged,
        "objective": objective,
        "gap": gap,
        "passes": passes,
    }
