"""Estimators with scikit-learn's parameters and objectives, fitted to a proven gap.

Beyond scikit-learn's parameters, each takes `method`, as `vrjax.solve` does. `tol` is the relative
duality gap, and `max_iter` the budget in passes over the data. Fitting is in float64 on the host's
CPU, whatever JAX's own settings, and a fitted estimator holds only NumPy arrays.
"""

from vrjax.sklearn.classifiers import LinearSVC, LogisticRegression
from vrjax.sklearn.log_link import GammaRegressor, PoissonRegressor
from vrjax.sklearn.multi_task import MultiTaskElasticNet, MultiTaskLasso
from vrjax.sklearn.regressors import ElasticNet, Lasso, Ridge

__all__ = [
    "ElasticNet",
    "GammaRegressor",
    "Lasso",
    "LinearSVC",
    "LogisticRegression",
    "MultiTaskElasticNet",
    "MultiTaskLasso",
    "PoissonRegressor",
    "Ridge",
]
