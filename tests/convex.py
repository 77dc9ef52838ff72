"""Awkward random problems under every penalty, and their optima by CVXPY."""

import functools

import cvxpy as cp
import numpy as np
import scipy.sparse

import vrjax
from vrjax import penalties
from vrjax.penalties.elastic_ball import elastic_net_ball

GROUP = 3


def awkward(seed, n=30, d=12):
    """Correlated columns of uneven scale, one repeated and one empty; targets; uneven weights."""
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(n, d)) + 0.7 * rng.normal(size=(n, 1))) * (rng.random((n, d)) < 0.8)
    X *= rng.uniform(0.5, 2, d)
    X[:, 5], X[:, 7] = X[:, 0], 0
    y = X[:, :3] @ np.array([1.0, -1.5, 0.5]) + 0.5 * rng.normal(size=n) + 0.5
    return X, y, rng.uniform(0, 2, n) * (rng.random(n) < 0.9)


def labels_for(loss, y):
    if loss == "multinomial":
        return np.digitize(y, np.quantile(y, [0.3, 0.7]))
    if loss == "poisson":
        return np.round(np.abs(y))
    return y if loss in ("squared", "huber") else np.where(y > np.median(y), 1.0, -1.0)


def penalty_for(kind, size, d):
    """The vrjax penalty, and a function of a CVXPY variable that gives its cost and constraints."""
    groups = np.arange(d) // GROUP
    lower, upper = -size * np.linspace(0, 0.5, d), size * np.linspace(0.1, 0.6, d)

    def group_norms(w):
        return sum(cp.norm(cp.vec(w[groups == g], order="C")) for g in np.unique(groups))

    def l1(w):
        return cp.sum(cp.abs(w))

    return {
        "none": (None, lambda w: (0, [])),
        "l1": (penalties.l1(0.15 * size), lambda w: (0.15 * size * l1(w), [])),
        "group": (
            penalties.group_lasso(0.3 * size, groups),
            lambda w: (0.3 * size * group_norms(w), []),
        ),
        "box": (penalties.box(lower, upper), lambda w: (0, [w >= lower, w <= upper])),
        "nonnegative": (penalties.nonnegative(), lambda w: (0, [w >= 0])),
        "simplex": (penalties.simplex(size), lambda w: (0, [w >= 0, cp.sum(w) == size])),
        "l1_ball": (penalties.l1_ball(size), lambda w: (0, [l1(w) <= size])),
        "l2_ball": (penalties.l2_ball(size), lambda w: (0, [cp.norm(w) <= size])),
        "elastic_net_ball": (
            elastic_net_ball(size, l1_ratio=0.6),
            lambda w: (0, [0.6 * l1(w) + 0.2 * cp.sum_squares(w) <= size]),
        ),
    }[kind]


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)


class Instance:
    """One problem, in vrjax's form and in CVXPY's."""

    def __init__(
        self, kind, loss="squared", seed=0, size=1.0, l1=0.0, l2=0.0, intercept=False, **shape
    ):
        self.X, y, self.weights = awkward(seed, **shape)
        self.y, self.loss, self.intercept = labels_for(loss, y), loss, intercept
        self.l1, self.l2 = l1, l2
        self.penalty, self.convex_penalty = penalty_for(kind, size, self.X.shape[1])

    def problem(self, sparse=False, dtype=np.float64):
        X = self.X.astype(dtype)
        return vrjax.glm(
            scipy.sparse.csr_array(X) if sparse else X,
            self.y,
            self.loss,
            l1=self.l1,
            l2=self.l2,
            penalty=self.penalty,
            fit_intercept=self.intercept,
            sample_weight=self.weights,
        )

    @functools.cached_property
    def solution(self):
        """The coefficients, the params and the minimum."""
        X, y, classes = self.X, self.y, (3,) if self.loss == "multinomial" else ()
        w, b = cp.Variable((X.shape[1], *classes)), cp.Variable(classes)
        z = X @ w
        if self.intercept:
            z = z + (np.ones((len(y), 1)) @ b[None, :] if classes else b)
        losses = {
            "squared": lambda: cp.square(z - y) / 2,
            "huber": lambda: cp.huber(z - y) / 2,
            "logistic": lambda: cp.logistic(-cp.multiply(y, z)),
            "squared_hinge": lambda: cp.square(cp.pos(1 - cp.multiply(y, z))),
            "poisson": lambda: cp.exp(z) - cp.multiply(y, z),
            "multinomial": lambda: cp.log_sum_exp(z, 1) - cp.sum(cp.multiply(np.eye(3)[y], z), 1),
        }[self.loss]()
        cost, constraints = self.convex_penalty(w)
        cost += cp.sum(cp.multiply(self.l1, cp.abs(w))) + self.l2 / 2 * cp.sum_squares(w)
        value = minimise(self.weights @ losses / self.weights.sum() + cost, constraints)
        return w.value, (w.value, b.value) if self.intercept else w.value, value

    @property
    def optimum(self):
        return self.solution[2]
