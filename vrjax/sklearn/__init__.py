"""Estimators with scikit-learn's parameters and objectives, fitted to a proven gap.

Beyond scikit-learn's parameters, each takes `method`, as `vrjax.solve` does. `tol` is the relative
duality gap, and `max_iter` the budget in passes over the data. Fitting is in float64 on the host's
CPU, whatever JAX's own settings, and a fitted estimator holds only NumPy arrays.
"""

from vrjax.sklearn.classifiers import LinearSVC, LogisticRegression
from vrjax.sklearn.log_link import PoissonRegressor
from vrjax.sklearn.regressors import ElasticNet, Lasso, Ridge

__all__ = ["ElasticNet", "Lasso", "LinearSVC", "LogisticRegression", "PoissonRegressor", "Ridge"]
