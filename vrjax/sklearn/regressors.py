"""Penalised least squares."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.metadata_routing import UNUSED

from vrjax._checks import check_real
from vrjax.engine.plan import MethodLike
from vrjax.sklearn.base import MAX_ITER, TOL, LinearEstimator, Seed, Table, check_ratio
from vrjax.sklearn.design import Checked
from vrjax.sklearn.solving import Fit, Task


class _Regressor(MultiOutputMixin, RegressorMixin, LinearEstimator):
    alpha: ArrayLike

    def _strengths(self, alpha: float, total_weight: float) -> tuple[float, float]:
        """`l1` and `l2`, for a loss that is a weighted mean."""
        raise NotImplementedError

    def fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit one model to each column of `y`."""
        check_real("alpha", self.alpha, scalar=False)
        X, y, weights = self._read(X, y, sample_weight, multi_output=True, y_numeric=True)
        targets = np.asarray(y, float).reshape(len(y), -1).T
        if np.size(self.alpha) not in (1, len(targets)):
            raise ValueError(f"alpha has {np.size(self.alpha)} entries for {len(targets)} targets.")
        alphas = np.broadcast_to(np.ravel(self.alpha), len(targets))
        previous = self._previous(len(targets), X.shape[1])
        starts = [None] * len(targets) if previous is None else zip(*previous, strict=True)
        tasks = [
            Task(target, weights, "squared", *self._strengths(alpha, weights.sum()), start)
            for target, alpha, start in zip(targets, alphas, starts, strict=True)
        ]
        fit = self._solve(X, tasks)
        one = 0 if len(targets) == 1 else slice(None)
        self.coef_, self.dual_gap_, self.n_iter_ = fit.coef[one], fit.gap[one], fit.passes[one]
        self.intercept_ = fit.intercept[0] if y.ndim == 1 else fit.intercept
        return self

    def predict(self, X: Table) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        return self._margins(X)


class _SparseRegressor(_Regressor):
    __metadata_request__fit = {"check_input": UNUSED}

    def fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        check_input: bool = True,
    ) -> Self:
        """Fit one model to each column of `y`. The input is checked whatever `check_input` is."""
        return super().fit(X, y, sample_weight)

    @property
    def sparse_coef_(self) -> scipy.sparse.csr_matrix:
        """`coef_` as a sparse matrix, with a row for each target."""
        return scipy.sparse.csr_matrix(np.atleast_2d(self.coef_))


class ElasticNet(_SparseRegressor):
    """Minimise `|y - X w - b|² / 2n + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|² / 2)`.

    The parameters are scikit-learn's, with `l1_weights` and `method`. `precompute`, `copy_X` and
    `selection` are accepted and have no effect.
    """

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: bool | np.ndarray = False,
        max_iter: int = MAX_ITER,
        copy_X: bool = True,
        tol: float = TOL,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Seed = None,
        selection: str = "cyclic",
        l1_weights: ArrayLike | None = None,
        method: MethodLike = "auto",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.copy_X = copy_X
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive
        self.random_state = random_state
        self.selection = selection
        self.l1_weights = l1_weights
        self.method = method

    def _strengths(self, alpha: float, total_weight: float) -> tuple[float, float]:
        ratio = check_ratio(self.l1_ratio)
        return alpha * ratio, alpha * (1 - ratio)


class Lasso(_SparseRegressor):
    """Minimise `|y - X w - b|² / 2n + alpha |w|_1`.

    The parameters are scikit-learn's, with `l1_weights` and `method`. `precompute`, `copy_X` and
    `selection` are accepted and have no effect.

    Example:
        >>> from vrjax.sklearn import Lasso
        >>> Lasso(alpha=0.1).fit([[0, 0], [1, 0], [2, 0]], [0, 1, 2]).coef_.round(4).tolist()
        [0.85, 0.0]
    """

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: bool | np.ndarray = False,
        copy_X: bool = True,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Seed = None,
        selection: str = "cyclic",
        l1_weights: ArrayLike | None = None,
        method: MethodLike = "auto",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive
        self.random_state = random_state
        self.selection = selection
        self.l1_weights = l1_weights
        self.method = method

    def _strengths(self, alpha: float, total_weight: float) -> tuple[float, float]:
        return alpha, 0.0


class Ridge(_Regressor):
    """Minimise `|y - X w - b|² + alpha |w|²`.

    The parameters are scikit-learn's, and `method`. `copy_X` and `solver` are accepted and have no
    effect.
    """

    def __init__(
        self,
        alpha: ArrayLike = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int | None = None,
        tol: float = TOL,
        solver: str = "auto",
        positive: bool = False,
        random_state: Seed = None,
        method: MethodLike = "auto",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.solver = solver
        self.positive = positive
        self.random_state = random_state
        self.method = method

    def _strengths(self, alpha: float, total_weight: float) -> tuple[float, float]:
        return 0.0, alpha / total_weight

    def _solve(self, X: Checked, tasks: Sequence[Task], *, constant: float | None = None) -> Fit:
        """Dense targets of one strength share a factorisation, once they are of one size."""
        first, count = tasks[0], len(tasks)
        alike = count > 1 and first.l2 > 0 and all(task.l2 == first.l2 for task in tasks)
        plain = isinstance(X, np.ndarray) and self.method == "auto" and not self.positive
        if not (alike and plain):
            return super()._solve(X, tasks, constant=constant)
        Y = np.where(first.weights > 0, [task.y for task in tasks], 0).T
        means = np.average(Y, 0, first.weights) * self.fit_intercept
        sizes = np.sqrt(np.average((Y - means) ** 2, 0, first.weights))
        sizes = np.ldexp(1.0, np.frexp(sizes)[1])  # which changes no digit
        fit = super()._solve(X, [first._replace(y=(Y - means) / sizes)], constant=constant)
        parts = (fit.coef[0] * sizes).T, fit.intercept[0] * sizes + means
        coef, intercept = (part.astype(X.dtype) for part in parts)
        return Fit(coef, intercept, fit.gap * sizes**2, *(np.repeat(a, count) for a in fit[3:]))
