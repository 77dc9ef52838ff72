"""Logistic regression and linear support vector machines."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import scipy.sparse
import scipy.special
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, column_or_1d

from vrjax._checks import check_choice, check_real
from vrjax.data.inputs import as_numbers
from vrjax.engine.plan import MethodLike
from vrjax.losses.classes import logistic, logistic_of_proportions
from vrjax.sklearn.base import MAX_ITER, TOL, LinearEstimator, Seed, Table, check_ratio, dense
from vrjax.sklearn.solving import Task

ClassWeight = Mapping[Any, float] | str | None

_UNSET = "deprecated"
"""scikit-learn's own default for a parameter that it is retiring."""


def _given(value: float | str) -> float:
    """A parameter whose default is 1."""
    return 1.0 if isinstance(value, str) and value == _UNSET else value  # type: ignore[return-value]


def _as_chances(y: np.ndarray) -> np.ndarray | None:
    """Proportions or probabilities, as a column for each class; None if y holds labels."""
    if y.ndim == 2 and y.shape[1] > 1:
        y = np.asarray(as_numbers("y", y), float)
        totals = y.sum(axis=1, keepdims=True)
        if not ((y >= 0) & (abs(totals - 1) <= 1e-3)).all():
            raise ValueError(
                "Each row of a matrix y must hold probabilities: none negative, with a sum of 1. "
                "For several labels in a row, use sklearn.multiclass.OneVsRestClassifier."
            )
        return y / totals
    if y.dtype.kind == "f" and ((y >= 0) & (y <= 1)).all() and (y % 1).any():
        return np.column_stack([1 - y, y]).astype(float)
    return None


class _Classifier(ClassifierMixin, LinearEstimator):
    class_weight: ClassWeight

    def _class_factors(self, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
        """Settle `classes_`, given each one's total sample weight, and return their own weights."""
        if isinstance(self.class_weight, str):
            check_choice("class_weight", self.class_weight, ("balanced",))
            factors = totals.sum() / len(classes) / np.where(totals > 0, totals, np.inf)
        else:
            factors = compute_class_weight(self.class_weight, classes=classes, y=classes)
        check_real("class_weight", factors, scalar=False)
        if np.count_nonzero(totals * factors) < 2:
            raise ValueError("y has only one class with any weight: a classifier needs two.")
        self.classes_ = classes
        return factors

    def _number_classes(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The labels from 0, and each row's class weight."""
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        return labels, self._class_factors(classes, np.bincount(labels, weights))[labels]

    def decision_function(self, X: Table) -> np.ndarray:
        """Each class's margin; with two classes, that of `classes_[1]` alone."""
        margins = self._margins(X)
        return margins[:, 0] if margins.shape[1] == 1 else margins

    def predict(self, X: Table) -> np.ndarray:
        """The class with the largest margin."""
        margins = self.decision_function(X)
        return self.classes_[(margins > 0).astype(int) if margins.ndim == 1 else margins.argmax(1)]

    def sparsify(self) -> Self:
        """Store `coef_` as a sparse matrix, which is smaller if most of it is zero."""
        check_is_fitted(self)
        self.coef_ = scipy.sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again."""
        check_is_fitted(self)
        self.coef_ = dense(self.coef_)
        return self


class LogisticRegression(_Classifier):
    """Minimise `sum_i s_i loss_i + alpha (l1_ratio |w|_1 + (1 - l1_ratio) |w|² / 2)`.

    The loss is logistic for two classes and multinomial for more. The parameters are
    scikit-learn's, with `l1_weights` and `method`. Give `alpha` or its inverse `C`, not both. A
    `penalty` of "l1", "l2" or None overrides `l1_ratio`. `dual` and `n_jobs` have no effect, nor
    has `solver`, except that "liblinear" penalises the intercept of a logistic loss as it does in
    scikit-learn. `multi_class` may be "ovr", for each class against the rest, or "multinomial" even
    for two.

    Example:
        >>> from vrjax.sklearn import LogisticRegression
        >>> model = LogisticRegression().fit([[0.0], [1.0], [3.0]], ["no", "no", "yes"])
        >>> model.predict([[4.0]]).tolist()
        ['yes']
    """

    alpha, multi_class = 1.0, "auto"  # for an estimator that was pickled without them

    def __init__(
        self,
        penalty: str | None = "elasticnet",
        *,
        alpha: float = 1.0,
        C: float = 1.0,
        l1_ratio: float | None = 0.0,
        dual: bool = False,
        tol: float = TOL,
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: ClassWeight = None,
        random_state: Seed = None,
        solver: str = "lbfgs",
        max_iter: int = MAX_ITER,
        multi_class: str = "auto",
        verbose: int = 0,
        warm_start: bool = False,
        n_jobs: int | None = None,
        l1_weights: ArrayLike | None = None,
        method: MethodLike = "auto",
    ) -> None:
        self.penalty = penalty
        self.alpha = alpha
        self.C = C
        self.l1_ratio = l1_ratio
        self.dual = dual
        self.tol = tol
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.random_state = random_state
        self.solver = solver
        self.max_iter = max_iter
        self.multi_class = multi_class
        self.verbose = verbose
        self.warm_start = warm_start
        self.n_jobs = n_jobs
        self.l1_weights = l1_weights
        self.method = method

    def fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model to labels, to proportions of class 1, or to rows of probabilities."""
        check_choice("penalty", self.penalty, ("elasticnet", "l1", "l2", None, _UNSET))
        check_choice("multi_class", self.multi_class, ("auto", "ovr", "multinomial", _UNSET))
        alpha = self._alpha()
        ratio = check_ratio(0 if self.l1_ratio is None else self.l1_ratio)
        ratio = {"l1": 1.0, "l2": 0.0}.get(str(self.penalty), ratio)
        X, y, weights = self._read(X, y, sample_weight, multi_output=True)
        labels, weights = self._read_labels(y, weights)
        strength = 0.0 if self.penalty is None else alpha / weights.sum()
        l1, l2 = ratio * strength, (1 - ratio) * strength

        classes = len(self.classes_)
        outputs = 1 if classes == 2 else classes
        previous = self._previous(outputs, X.shape[1])
        if classes == 2 or self.multi_class == "ovr":
            # Two multinomial classes have coefficients -w and w, which is a logistic model in 2 w.
            scale = 2 if self.multi_class == "multinomial" else 1
            soft, tasks = labels.ndim == 2, []
            loss = logistic_of_proportions() if soft else logistic()
            for row, label in enumerate(range(classes - outputs, classes)):
                start = previous and (scale * previous[0][row], scale * previous[1][row])
                target = labels[:, label] if soft else labels == label
                tasks.append(Task(target, weights, loss, l1, l2 / scale, start))
            constant = _given(self.intercept_scaling) if self.solver == "liblinear" else None
            fit = self._solve(X, tasks, constant=constant)
            self.coef_, self.intercept_ = fit.coef / scale, fit.intercept / scale
        else:
            start = previous and (previous[0].T, previous[1])
            fit = self._solve(X, [Task(labels, weights, "multinomial", l1, l2, start)])
            # A shift common to the classes changes no probability, so what is free is centred.
            coef, intercept = fit.coef[0].T, fit.intercept[0]
            self.coef_ = coef if strength else coef - coef.mean(axis=0)
            self.intercept_ = intercept - intercept.mean()
        self.dual_gap_, self.n_iter_ = fit.gap.max(), fit.passes
        return self

    def _read_labels(self, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's class from 0, or its probability of each; and its weight in all."""
        chances = _as_chances(y)
        if chances is None:
            labels, factors = self._number_classes(column_or_1d(y, warn=True), weights)
            return labels, weights * factors
        chances = chances * self._class_factors(np.arange(chances.shape[1]), weights @ chances)
        factors = chances.sum(axis=1)
        return chances / np.where(factors > 0, factors, 1)[:, None], weights * factors

    def score(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy; for proportions or probabilities, its expected value under them."""
        chances = _as_chances(np.asarray(y))
        if chances is None:
            return super().score(X, y, sample_weight)
        logits = self._logits(X)
        if chances.shape != logits.shape:
            raise ValueError(f"y has {chances.shape} rows and classes, but needs {logits.shape}.")
        right = chances[np.arange(len(chances)), logits.argmax(axis=1)]
        weights = None if sample_weight is None else np.asarray(sample_weight)
        return float(np.average(right, weights=weights))

    def _alpha(self) -> float:
        """The strength, from whichever of `alpha` and `C` is not at its default."""
        C = _given(self.C)
        check_real("alpha", self.alpha)
        if np.inf != C:
            check_real("C", C, positive=True)
        if self.alpha != 1 and C != 1:
            raise ValueError(f"Give alpha or C = 1 / alpha, not both: they are {self.alpha}, {C}.")
        return self.alpha / C

    def predict_log_proba(self, X: Table) -> np.ndarray:
        """The logarithm of `predict_proba`, finite where that underflows."""
        return scipy.special.log_softmax(self._logits(X), axis=1)

    def predict_proba(self, X: Table) -> np.ndarray:
        """The probability of each class, in the order of `classes_`."""
        return scipy.special.softmax(self._logits(X), axis=1)

    def _logits(self, X: Table) -> np.ndarray:
        margins = self._margins(X)
        if margins.shape[1] > 1:
            return scipy.special.log_expit(margins) if self.multi_class == "ovr" else margins
        other = -margins if self.multi_class == "multinomial" else np.zeros_like(margins)
        return np.hstack([other, margins])


class LinearSVC(_Classifier):
    """Minimise `C sum_i s_i loss_i + |w|² / 2`, or `+ |w|_1`, for each class against the rest.

    As in scikit-learn, the intercept is the coefficient of a column of `intercept_scaling`, and is
    penalised. The parameters are scikit-learn's, and `method`. `dual` has no effect, and
    `multi_class` must be "ovr".
    """

    def __init__(
        self,
        penalty: str = "l2",
        loss: str = "squared_hinge",
        *,
        dual: bool | str = "auto",
        tol: float = TOL,
        C: float = 1.0,
        multi_class: str = "ovr",
        fit_intercept: bool = True,
        intercept_scaling: float = 1,
        class_weight: ClassWeight = None,
        verbose: int = 0,
        random_state: Seed = None,
        max_iter: int = MAX_ITER,
        method: MethodLike = "auto",
    ) -> None:
        self.penalty = penalty
        self.loss = loss
        self.dual = dual
        self.tol = tol
        self.C = C
        self.multi_class = multi_class
        self.fit_intercept = fit_intercept
        self.intercept_scaling = intercept_scaling
        self.class_weight = class_weight
        self.verbose = verbose
        self.random_state = random_state
        self.max_iter = max_iter
        self.method = method

    def fit(self, X: Table, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model."""
        check_choice("penalty", self.penalty, ("l2", "l1"))
        check_choice("loss", self.loss, ("squared_hinge", "hinge"))
        check_choice("multi_class", self.multi_class, ("ovr",))
        check_real("C", self.C, positive=True)
        if (self.penalty, self.loss) == ("l1", "hinge"):
            raise ValueError("penalty='l1' needs loss='squared_hinge'.")
        X, y, weights = self._read(X, y, sample_weight)
        labels, factors = self._number_classes(y, weights)
        binary = len(self.classes_) == 2

        def task(label: int) -> Task:
            # With more than two classes, liblinear gives a class weight to the positive side only.
            shares = weights * np.where(binary | (labels == label), factors, 1)
            strength = 1 / (self.C * shares.sum())
            l1, l2 = (strength, 0.0) if self.penalty == "l1" else (0.0, strength)
            return Task(labels == label, shares, self.loss, l1, l2)

        tasks = [task(label) for label in ([1] if binary else range(len(self.classes_)))]
        fit = self._solve(X, tasks, constant=self.intercept_scaling)
        self.coef_, self.intercept_ = fit.coef, fit.intercept
        self.dual_gap_, self.n_iter_ = fit.gap.max(), int(fit.passes.max())
        return self
