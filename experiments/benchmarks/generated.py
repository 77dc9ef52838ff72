"""Problems of the kinds that the race's own data sets do not cover."""

import numpy as np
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


def load(name, seed=0):
    """A matrix, and labels of -1 and 1."""
    rng = np.random.default_rng(seed)
    if name in ("text", "tall-sparse"):
        n, d, length = (10_000, 30_000, 60) if name == "text" else (200_000, 2000, 12)
        chances = 1 / np.arange(10, d + 10)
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
        X = rng.normal(size=(500, 10_000))
    sizes = X.std(axis=0) if name == "unscaled" else 1
    signal = X @ (
        rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.1 + 20 / X.shape[1]) / sizes
    )
    return X, np.sign(3 * (signal - signal.mean()) / signal.std() + rng.logistic(size=X.shape[0]))
