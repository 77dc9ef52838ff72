"""Problems of the kinds that the race's own data sets do not cover."""

import numpy as np
import scipy.signal
import scipy.sparse
import sklearn.preprocessing

CASES = {
    "correlated-l2": ("correlated", "logistic", 0.0, 1e-4),
    "correlated-lasso": ("correlated", "squared", 1e-2, 0.0),
    "text-l1": ("text", "logistic", 1e-4, 0.0),
    "tall-sparse-l2": ("tall-sparse", "logistic", 0.0, 1e-5),
    "unscaled-l2": ("unscaled", "logistic", 0.0, 1e-4),
    "wide-lasso": ("wide", "squared", 3e-2, 0.0),
}
"""Each one's data, loss, l1 and l2."""

FURTHER = {
    "text-l2": ("text", "logistic", 0.0, 1e-5),
    "text-classes-l2": ("text-classes", "multinomial", 0.0, 1e-4),
    "dense-classes-l2": ("dense-classes", "multinomial", 0.0, 1e-3),
    "independent-l2": ("independent", "logistic", 0.0, 1e-3),
    "few-rows-l2": ("few-rows", "logistic", 0.0, 1e-2),
    "few-rows-lasso": ("few-rows", "squared", 3e-2, 0.0),
    "even-sparse-l2": ("even-sparse", "logistic", 0.0, 1e-6),
    "even-sparse-lasso": ("even-sparse", "squared", 3e-4, 0.0),
}
"""Many classes, few rows, and problems so well conditioned that a plain method needs few passes."""

GROUPED = {
    "wide-groups": ("wide-groups", "squared", 0.1, 0.0, 10),
    "tall-groups": ("tall-groups", "squared", 0.02, 0.0, 5),
    "tall-groups-logistic": ("tall-groups-labels", "logistic", 3e-3, 0.0, 5),
    "wide-tasks": ("wide-tasks", "squared", 0.3, 0.0, 1),
    "tall-tasks": ("tall-tasks", "squared", 0.05, 0.0, 1),
}
"""Group and multi-task lassos. The last entry is the features in a group."""

_SMOOTH = {
    "wide-groups": (500, 5000, 10),
    "tall-groups": (20_000, 200, 5),
    "wide-tasks": (500, 3000, 1),
    "tall-tasks": (5000, 200, 1),
}
"""The rows, the columns, and how many neighbours matter together. Those are correlated by 0.9."""

_SPARSE = {
    "text": (10_000, 30_000, 60),
    "text-classes": (10_000, 30_000, 60),
    "tall-sparse": (200_000, 2000, 12),
    "even-sparse": (100_000, 1000, 20),
}
"""The rows, the columns, and the draws in a row."""

_INDEPENDENT = {
    "wide": (500, 10_000),
    "dense-classes": (20_000, 200),
    "independent": (10_000, 500),
    "few-rows": (500, 1000),
}


def load(name, seed=0):
    """A matrix, and labels of -1 and 1, or of 0 to 9; or for `GROUPED`, mostly real targets."""
    rng = np.random.default_rng(seed)
    if name.removesuffix("-labels") in _SMOOTH:
        return _grouped(name, rng)
    if name in _SPARSE:
        n, d, length = _SPARSE[name]
        chances = np.ones(d) if name == "even-sparse" else 1 / np.arange(10, d + 10)
        places = (
            np.repeat(np.arange(n), length),
            rng.choice(d, n * length, p=chances / chances.sum()),
        )
        X = scipy.sparse.csr_matrix((np.ones(n * length), places), (n, d))
        X = sklearn.preprocessing.normalize(X)
    elif name == "correlated":
        X = rng.normal(size=(10_000, 20)) @ rng.normal(size=(20, 300)) / 5
        X += rng.normal(size=X.shape) / 2
    elif name == "unscaled":
        X = (rng.normal(size=(100_000, 20)) + rng.normal(size=20)) * np.geomspace(0.01, 1000, 20)
    else:
        X = rng.normal(size=_INDEPENDENT[name])
    if name.endswith("classes"):
        scores = X @ rng.normal(size=(X.shape[1], 10))
        scores -= scores.mean(axis=0)
        return X, np.argmax(3 * scores / scores.std() + rng.gumbel(size=scores.shape), axis=1)
    sizes = X.std(axis=0) if name == "unscaled" else 1
    signal = X @ (
        rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.1 + 20 / X.shape[1]) / sizes
    )
    return X, np.sign(3 * (signal - signal.mean()) / signal.std() + rng.logistic(size=X.shape[0]))


def _grouped(name, rng):
    n, d, size = _SMOOTH[name.removesuffix("-labels")]
    X = scipy.signal.lfilter([np.sqrt(0.19)], [1, -0.9], rng.normal(size=(n, d)))
    used = np.repeat(rng.permutation(d // size) < 40 // size, size)
    signal = X[:, used] @ rng.normal(size=(40, 10) if name.endswith("tasks") else 40)
    y = 2 * signal / signal.std() + rng.normal(size=signal.shape)
    return X, np.sign(y) if name.endswith("labels") else y
