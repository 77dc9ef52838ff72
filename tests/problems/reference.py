"""Each loss and penalty written again, in NumPy and in CVXPY, from its definition."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.special

import vrjax
from tests.support import data

N, D, K = 24, 4, 3
GROUPS = [[0, 3], [1], [2]]


def _huber(r):
    return np.where(abs(r) <= 1, r**2 / 2, abs(r) - 0.5)


def _at_label(y):
    return np.eye(K)[y]


LOSSES = {
    "squared": (lambda y, z: (z - y) ** 2 / 2, lambda y, z: cp.square(z - y) / 2),
    "logistic": (
        lambda y, z: np.logaddexp(0, -y * z),
        lambda y, z: cp.logistic(-cp.multiply(y, z)),
    ),
    "multinomial": (
        lambda y, z: scipy.special.logsumexp(z, axis=1) - z[np.arange(len(y)), y],
        lambda y, z: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(_at_label(y), z), axis=1),
    ),
    "squared_hinge": (
        lambda y, z: np.maximum(1 - y * z, 0) ** 2,
        lambda y, z: cp.square(cp.pos(1 - cp.multiply(y, z))),
    ),
    "smooth_hinge": (
        lambda y, z: _huber(np.maximum(1 - y * z, 0)),
        lambda y, z: cp.huber(cp.pos(1 - cp.multiply(y, z))) / 2,
    ),
    "hinge": (
        lambda y, z: np.maximum(1 - y * z, 0),
        lambda y, z: cp.pos(1 - cp.multiply(y, z)),
    ),
    "huber": (lambda y, z: _huber(z - y), lambda y, z: cp.huber(z - y) / 2),
    "poisson": (lambda y, z: np.exp(z) - y * z, lambda y, z: cp.exp(z) - cp.multiply(y, z)),
    "gamma": (lambda y, z: z + y * np.exp(-z), lambda y, z: z + cp.multiply(y, cp.exp(-z))),
}


def examples(loss, seed=0):
    """Rows, labels that suit the loss, and weights, all of which float32 holds exactly."""
    X, signs = data(N, D, seed)
    rng = np.random.default_rng(seed)
    real = np.round(16 * (X @ rng.normal(size=D) + rng.normal(size=N) + 1)) / 16
    labels = {
        "squared": real,
        "huber": real,
        "poisson": np.round(np.abs(real)),
        "gamma": np.abs(real) + 0.25,
        "multinomial": np.argsort(np.argsort(real)) ** 2 * K // N**2,
    }
    weights = rng.permutation(np.arange(N) % 3).astype(float)
    return np.round(64 * X) / 64, labels.get(loss, signs), weights


class Reference(NamedTuple):
    """A penalty, and its term as a function of a d × K variable: a cost, and constraints."""

    penalty: object
    cost: object = lambda w: 0
    constraints: object = lambda w: []


def _column(values):
    return np.array(values)[:, None]


def _between(lower, upper):
    def constraints(w):
        sides = [(w[j], low, high) for j, (low, high) in enumerate(zip(lower, upper, strict=True))]
        return [x >= low for x, low, _ in sides if low > -np.inf] + [
            x <= high for x, _, high in sides if high < np.inf
        ]

    return Reference(vrjax.penalties.box(lower, upper), constraints=constraints)


TERMS = {
    "none": Reference(None),
    "box": _between([-0.25, 0.125, -1, -0.5], [0.25, 1, -0.125, 0.5]),
    "open box": _between([0, 0.125, -np.inf, -np.inf], [np.inf, np.inf, -0.125, np.inf]),
    "simplex": Reference(
        vrjax.penalties.simplex(2), constraints=lambda w: [w >= 0, cp.sum(w) == 2]
    ),
    "l1_ball": Reference(
        vrjax.penalties.l1_ball(0.5), constraints=lambda w: [cp.sum(cp.abs(w)) <= 0.5]
    ),
    "l2_ball": Reference(
        vrjax.penalties.l2_ball(0.5), constraints=lambda w: [cp.norm(w, "fro") <= 0.5]
    ),
    "group_lasso": Reference(
        vrjax.penalties.group_lasso(0.0625, GROUPS, weights=[2, 1, 4]),
        lambda w: (
            sum(s * cp.norm(w[g], "fro") for s, g in zip([2, 1, 4], GROUPS, strict=True)) / 16
        ),
    ),
}


def penalty_expression(w, term, l1, l2):
    """The penalty of a d × K variable or constant, its constraint left out."""
    strengths = np.broadcast_to(_column(np.broadcast_to(l1, D)), w.shape)
    elastic_net = cp.sum(cp.multiply(strengths, cp.abs(w))) + l2 / 2 * cp.sum_squares(w)
    return elastic_net + TERMS[term].cost(w)


def minimise(objective, constraints):
    program = cp.Problem(cp.Minimize(objective), constraints)
    accuracy = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-9)
    program.solve("CLARABEL", canon_backend="SCIPY", **accuracy)
    assert program.status.startswith("optimal")
    return program.value


def optimum(loss, term, l1, l2, intercept, X, y, weights):
    """The coefficients, the intercept and the objective at the minimum."""
    classes = (K,) if loss == "multinomial" else ()
    w, b = cp.Variable((D, *(classes or (1,)))), cp.Variable((1, *(classes or (1,))))
    z = X @ w + np.ones((N, 1)) @ b
    mean = weights @ LOSSES[loss][1](y, z if classes else z[:, 0]) / weights.sum()
    constraints = TERMS[term].constraints(w) + ([] if intercept else [b == 0])
    value = minimise(mean + penalty_expression(w, term, l1, l2), constraints)
    return w.value.reshape(D, *classes), b.value.reshape(classes), value
