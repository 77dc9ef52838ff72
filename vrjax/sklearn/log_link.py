"""Regressions whose prediction is the exponential of the margin."""

from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from sklearn.base import RegressorMixin
from sklearn.metrics import d2_tweedie_score
from sklearn.utils import Tags, check_array

from vrjax._checks import check_real
from vrjax.data.inputs import check_length
from vrjax.engine.plan import MethodLike
from vrjax.sklearn.base import MAX_ITER, TOL, LinearEstimator, Seed, Table, check_ratio
from vrjax.sklearn.solving import Start, Task


class _LogLink(RegressorMixin, LinearEstimator):
    _loss: ClassVar[str]
    _power: ClassVar[int]
    """The variance goes as this power of the mean."""

    def __init__(
        self,
        *,
        alpha: float = 1.0,
        l1_ratio: float = 0.0,
        l1_weights: ArrayLike | None = None,
        fit_intercept: bool = True,
        solver: str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        warm_start: bool = False,
        verbose: int = 0,
        random_state: Seed = None,
        method: MethodLike = "auto",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.l1_weights = l1_weights
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.verbose = verbose
        self.random_state = random_state
        self.method = method

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def fit(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. `offset` is added to the margins, as the log of an exposure is."""
        check_real("alpha", self.alpha)
        ratio = check_ratio(self.l1_ratio)
        X, y, weights = self._read(X, y, sample_weight, y_numeric=True)
        y, offset = y.astype(float), _read_offset(offset, len(y))
        start: Start | None = None
        if previous := self._previous(1, X.shape[1]):
            start = previous[0][0], previous[1][0]
        elif (mean := np.average(y, weights=weights)) > 0:
            shift = 0.0 if offset is None else logsumexp(offset, b=weights / weights.sum())
            start = np.zeros(X.shape[1]), np.log(mean) - shift
        strengths = self.alpha * ratio, self.alpha * (1 - ratio)
        fit = self._solve(X, [Task(y, weights, self._loss, *strengths, start, offset)])
        self.coef_, self.intercept_ = fit.coef[0], fit.intercept[0]
        self.dual_gap_, self.n_iter_ = fit.gap[0], int(fit.passes[0])
        return self

    def predict(self, X: Table, offset: ArrayLike | None = None) -> np.ndarray:
        """The expected value, `exp(X @ coef_ + intercept_ + offset)`."""
        margins = self._margins(X)
        offset = _read_offset(offset, len(margins))
        return np.exp(margins if offset is None else margins + offset.astype(margins.dtype))

    def score(
        self,
        X: Table,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """D², the share of the deviance that the model explains beyond one constant prediction."""
        expected = self.predict(X, offset)
        return d2_tweedie_score(y, expected, sample_weight=sample_weight, power=self._power)


def _read_offset(offset: ArrayLike | None, rows: int) -> np.ndarray | None:
    if offset is None:
        return None
    values = check_array(offset, ensure_2d=False, dtype=np.float64, input_name="offset")
    check_length("offset", values, rows)
    return values


class PoissonRegressor(_LogLink):
    """Minimise `mean(exp(z) - y z) + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|² / 2)`.

    z is the margin, and y holds counts or rates. The parameters are scikit-learn's, with
    `l1_weights`, `method` and its `random_state`. `solver` has no effect.

    Example:
        >>> from vrjax.sklearn import PoissonRegressor
        >>> model = PoissonRegressor(alpha=0).fit([[0], [1], [2]], [1, 2, 4])
        >>> model.predict([[3]]).round(4).tolist()
        [8.0]
    """

    _loss, _power = "poisson", 1


class GammaRegressor(_LogLink):
    """Minimise `mean(z + y exp(-z)) + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|² / 2)`.

    z is the margin, and y holds positive sizes. The parameters are those of `PoissonRegressor`.
    """

    _loss, _power = "gamma", 2
