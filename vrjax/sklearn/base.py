"""What the estimators share: reading the data and the parameters, and taking margins."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.extmath import safe_sparse_dot
from sklearn.utils.validation import check_is_fitted, validate_data

from vrjax._checks import check_count, check_real
from vrjax.data.inputs import as_numbers, check_length
from vrjax.engine.plan import MethodLike
from vrjax.sklearn.design import Checked
from vrjax.sklearn.solving import ConvergenceWarning, Fit, Solver, Task  # noqa: F401

Table: TypeAlias = ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix
"""What scikit-learn takes as X: an array, a data frame or a sparse matrix."""

Seed: TypeAlias = int | np.random.RandomState | None

TOL = 1e-8
MAX_ITER = 10_000


class LinearEstimator(BaseEstimator):
    """A linear model whose subclasses turn their parameters into tasks."""

    coef_: np.ndarray
    intercept_: np.ndarray
    fit_intercept: bool
    max_iter: int | None
    method: MethodLike
    random_state: Seed
    tol: float
    l1_weights: ArrayLike | None = None  # for an estimator without it, or one pickled without it

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(
        self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None, **checks: bool
    ) -> tuple[Checked, np.ndarray, np.ndarray]:
        """Check the arguments of `fit`, and the parameters that every estimator has."""
        check_real("tol", self.tol)
        if self.max_iter is not None:
            check_count("max_iter", self.max_iter, 0)
        if self.fit_intercept not in (True, False):
            raise TypeError(f"fit_intercept must be True or False, not {self.fit_intercept!r}.")
        dtypes = [np.float64, np.float32]
        X, labels = validate_data(self, X, y, accept_sparse="csr", dtype=dtypes, **checks)
        if sample_weight is None or np.isscalar(sample_weight):
            sample_weight = np.full(len(labels), 1.0 if sample_weight is None else sample_weight)
        weights = check_array(
            sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
        )
        check_length("sample_weight", weights, len(labels))
        check_real("sample_weight", weights, scalar=False)
        if not weights.any():
            raise ValueError("sample_weight is zero for every row.")
        return X, labels, weights

    def _margins(self, X: Table) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=("csr", "csc", "coo"), reset=False)
        return safe_sparse_dot(X, self.coef_.T, dense_output=True) + self.intercept_

    def _previous(self, outputs: int, features: int) -> tuple[np.ndarray, np.ndarray] | None:
        """Under `warm_start`, the last fit's coefficients and intercepts, if their shapes suit."""
        if not getattr(self, "warm_start", False) or not hasattr(self, "coef_"):
            return None
        coef = np.atleast_2d(dense(self.coef_))
        suits = coef.shape == (outputs, features)
        return (coef, np.broadcast_to(getattr(self, "intercept_", 0.0), outputs)) if suits else None

    def _solve(self, X: Checked, tasks: Sequence[Task], *, constant: float | None = None) -> Fit:
        """Solve each task. Given a `constant`, the intercept is a penalised column of that."""
        constant, key = constant if self.fit_intercept else None, None
        if constant is not None:
            check_real("intercept_scaling", constant, positive=True)
        if self.random_state is not None:
            key = int(check_random_state(self.random_state).randint(2**31 - 1))
        fit = Solver(
            name=type(self).__name__,
            method=self.method,
            tol=self.tol,
            budget=MAX_ITER if self.max_iter is None else self.max_iter,
            key=key,
            progress=bool(getattr(self, "verbose", 0)),
            fit_intercept=self.fit_intercept,
            positive=getattr(self, "positive", False),
            constant=constant,
            l1_weights=_read_l1_weights(self.l1_weights, X.shape[1]),
        ).solve(X, tasks)
        self.solver_ = str(fit.method[0])
        return fit


def _read_l1_weights(given: ArrayLike | None, features: int) -> np.ndarray | None:
    if given is None:
        return None
    factors = np.asarray(as_numbers("l1_weights", given), float)
    if factors.shape != (features,):
        raise ValueError(f"l1_weights has shape {factors.shape}, but X has {features} features.")
    if not (factors >= 0).all():
        raise ValueError("l1_weights must not be negative or NaN.")
    return factors


def dense(coef: np.ndarray | scipy.sparse.csr_matrix) -> np.ndarray:
    """Coefficients as an array, even after `sparsify`."""
    return coef.toarray() if hasattr(coef, "toarray") else np.asarray(coef)


def check_ratio(l1_ratio: Any) -> float:
    """Read the `l1_ratio` parameter."""
    check_real("l1_ratio", l1_ratio)
    if l1_ratio > 1:
        raise ValueError(f"l1_ratio must be between 0 and 1, not {l1_ratio}.")
    return float(l1_ratio)
