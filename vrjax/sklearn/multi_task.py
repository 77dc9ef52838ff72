"""Least squares for several targets that use the same few features."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags

from vrjax._checks import check_real
from vrjax.engine.plan import MethodLike
from vrjax.sklearn.base import MAX_ITER, TOL, LinearEstimator, Seed, Table, check_ratio
from vrjax.sklearn.solving import Task


class _MultiTask(MultiOutputMixin, RegressorMixin, LinearEstimator):
    alpha: float
    l1_ratio: float = 1.0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags

    def fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit one model to all the columns of `y`."""
        check_real("alpha", self.alpha)
        ratio = check_ratio(self.l1_ratio)
        X, y, weights = self._read(X, y, sample_weight, multi_output=True, y_numeric=True)
        if y.ndim == 1:
            plain = type(self).__name__.removeprefix("MultiTask")
            raise ValueError(
                f"y must have a column for each target. For mono-task outputs, use {plain}."
            )
        previous = self._previous(y.shape[1], X.shape[1])
        start = previous and (previous[0].T, previous[1])
        strengths = self.alpha * ratio, self.alpha * (1 - ratio)
        task = Task(y.astype(float), weights, "squared", *strengths, start, shared=strengths[0] > 0)
        fit = self._solve(X, [task])
        self.coef_, self.intercept_ = fit.coef[0].T, fit.intercept[0]
        self.dual_gap_, self.n_iter_ = fit.gap[0], int(fit.passes[0])
        return self

    def predict(self, X: Table) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        return self._margins(X)


class MultiTaskElasticNet(_MultiTask):
    """Minimise `|Y - X W - b|² / 2n + alpha (l1_ratio sum_j |W_j| + (1 - l1_ratio) |W|² / 2)`.

    W_j holds feature j's coefficients for all the targets. The parameters are scikit-learn's, and
    `method`. `copy_X` and `selection` are accepted and have no effect.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        warm_start: bool = False,
        random_state: Seed = None,
        selection: str = "cyclic",
        method: MethodLike = "auto",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.selection = selection
        self.method = method


class MultiTaskLasso(_MultiTask):
    """`MultiTaskElasticNet` with `l1_ratio=1`."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        copy_X: bool = True,
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        warm_start: bool = False,
        random_state: Seed = None,
        selection: str = "cyclic",
        method: MethodLike = "auto",
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.random_state = random_state
        self.selection = selection
        self.method = method
