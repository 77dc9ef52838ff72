"""Draw small problems with the faults that raw data has. float32 holds their numbers exactly."""

from typing import NamedTuple

import numpy as np

REGRESSIONS = ("squared", "huber", "poisson", "gamma")
LOSSES = (*REGRESSIONS, "logistic", "multinomial", "squared_hinge", "smooth_hinge", "hinge")
PENALTIES = ("none", "elastic net", "none", "elastic net", "nonnegative", "ball", "groups")
RADIUS = 2.0
"""Of the Euclidean ball."""


class Kind(NamedTuple):
    """What fixes a compiled program. "elastic net" is l1, l2 or both."""

    loss: str
    penalty: str
    intercept: bool
    wide: bool = False
    sparse: bool = False
    finite_sum: bool = False


class Drawn(NamedTuple):
    """A problem, with the names of its faults. `groups` is the strength on pairs of columns."""

    kind: Kind
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    l1: float
    l2: float
    groups: float
    faults: list[str]


def kinds(count, rng):
    """That many kinds, in which the losses take turns. Every eighth is a `finite_sum`."""
    for number in range(count):
        loss, penalty = LOSSES[number % len(LOSSES)], PENALTIES[number % len(PENALTIES)]
        intercept, wide, sparse = rng.random(3) < [0.6, 0.3, 0.3]
        if number % 8 == 7:
            yield Kind(("squared", "logistic")[number // 8 % 2], "none", False, finite_sum=True)
        else:
            penalty = "elastic net" if loss == "hinge" else penalty
            yield Kind(loss, penalty, bool(intercept), bool(wide), bool(sparse))


def draw(kind, rng):
    """A problem of that kind. Each fault comes with a chance of about one in four."""
    (n, d), faults = (16, 24) if kind.wide else (96, 6), []

    def has(fault, chance=0.25):
        faults.extend([fault] * (rng.random() < chance))
        return fault in faults

    X = rng.normal(size=(n, d))
    if kind.sparse:  # one pattern, so that they share a program; the first columns are full
        X[:, 4:] *= np.random.default_rng(0).random((n, d - 4)) < 0.3
    if has("collinear"):
        X[:, 1] = X[:, 0] + 10 ** rng.uniform(-4, -1) * X[:, 1]
    signal = X @ (rng.normal(size=d) * (rng.random(d) < 0.6)) / 2 + X[:, 0]
    y = _labels(kind.loss, signal / max(signal.std(), 1), has, rng)
    if has("means"):
        X[:, :2] += 10 ** rng.uniform(1, 5, 2) * [1, rng.integers(2)]
    if has("constant", 0.15):
        X[:, 2] = rng.choice([0.1, 1, 3.7])
    if has("scales", 0.35):
        X *= 10 ** (rng.uniform(-6, 6, d) * rng.uniform(0.3, 1))
    if has("repeated", 0.15):
        X[:, 3] = X[:, 0]
    weights = np.ones(n)
    if has("huge weights", 0.15):
        weights[rng.integers(n, size=2)] = 10 ** rng.uniform(2, 6)
    if has("zero weights"):
        dead = rng.choice(np.arange(3, n), n // 8, replace=False)
        weights[dead] = 0
        if has("placeholders", 0.6):
            X[dead, 0] = 999_999
            y[dead] = 999_999 if kind.loss in REGRESSIONS else y[dead]
    l1, l2, groups = (float(np.float32(10**power)) for power in rng.uniform(-6, -1, 3))
    pick = rng.integers(3)
    strengths = {
        "none": (0, l2 * (kind.finite_sum and pick == 0), 0),
        "elastic net": (l1 * (pick > 0), l2 * (pick < 2 or kind.loss == "hinge"), 0),
        "nonnegative": (0, l2, 0),
        "ball": (0, 0, 0),
        "groups": (0, 0, groups),
    }[kind.penalty]
    rounded = (a.astype(np.float32).astype(float) for a in (X, y, weights))
    return Drawn(kind, *rounded, *map(float, strengths), faults)


def _labels(loss, signal, has, rng):
    n = len(signal)
    if loss in ("poisson", "gamma"):
        mean = np.exp(signal / 2 + (rng.uniform(4, 14) if has("large targets") else 0))
        return rng.poisson(mean).astype(float) if loss == "poisson" else rng.gamma(2, mean / 2)
    if loss in REGRESSIONS:
        y = signal + rng.normal(size=n) / 2 + (10 ** rng.uniform(1, 6) * has("distant targets"))
        return y * 10 ** (rng.uniform(-6, 6) * has("scaled targets"))
    score = signal + (0 if has("separable", 0.2) else rng.logistic(size=n) / 2)
    cuts = [0.9, 0.96] if has("rare classes", 0.2) else [0.35, 0.65]
    y = np.digitize(score, np.quantile(score, cuts)).astype(float)
    y[:3] = y[:3] if set(y[:3]) == {0, 1, 2} or n > 16 else [0, 1, 2]
    return y if loss == "multinomial" else np.where(y == 2, 1.0, -1.0)
