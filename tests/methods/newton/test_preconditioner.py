import numpy as np
import pytest
import scipy.sparse

import vrjax
from vrjax.methods.newton.descent import Layout
from vrjax.methods.newton.preconditioning import Preconditioner


@pytest.mark.parametrize("fit_intercept", [False, True])
def test_it_inverts_a_diagonal_plus_the_means(fit_intercept):
    layout = Layout(vrjax.glm(np.eye(3), np.ones(3), fit_intercept=fit_intercept))
    diagonal, means, mass = np.array([1.0, 2.0, 4.0]), np.array([3.0, -1.0, 0.5]), 0.7
    row = np.append(means, [1.0] * fit_intercept)
    matrix = np.diag(np.append(diagonal, [0.0] * fit_intercept)) + mass * np.outer(row, row)
    inverses = np.append(1 / diagonal, [1.0] * fit_intercept)
    residual = np.arange(1.0, len(row) + 1)
    centred, free = layout.centred(residual, means), np.ones(len(row), bool)
    found = layout.uncentred(Preconditioner(inverses, means, mass)(centred, free), means)
    np.testing.assert_allclose(found, np.linalg.solve(matrix, residual), rtol=1e-12)


def test_the_means_of_sparse_counts_do_not_slow_a_weak_l1_penalty():
    passes = []
    for seed in range(3):
        rng, chances = np.random.default_rng(seed), 1 / np.arange(10, 510)
        X = rng.multinomial(40, chances / chances.sum(), size=1500) / 8
        signal = X @ (rng.normal(size=500) * (rng.random(500) < 0.1))
        y = 3 * (signal - signal.mean()) / signal.std() + rng.logistic(size=1500) > 0
        problem = vrjax.glm(scipy.sparse.csr_array(X), y, "logistic", l1=5e-4)
        result = vrjax.solve(problem, "newton_cg")
        assert result.converged
        passes.append(float(result.passes))
    assert max(passes) < 32
