import jax
import numpy as np
import pytest
import scipy.sparse

import vrjax
from vrjax.problems import columns


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_columns_of_every_length_are_read_whole(layout):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(700, 100)) * (rng.random((700, 100)) < np.linspace(0, 1, 100) ** 8)
    y, weights, z = rng.normal(size=700), rng.random(700), rng.normal(size=700)
    problem = vrjax.glm(layout(X), y, fit_intercept=True, sample_weight=weights)

    @jax.jit
    def read(problem, z):
        copy = columns.by_column(problem)

        def one(j):
            return columns.partial_derivative(problem, copy, j, z), copy.add(j, 2.0, z)

        each = jax.lax.map(one, np.arange(101, dtype=np.int32))
        return *each, columns.coordinate_smoothness(problem)

    derivatives, added, smoothness = read(problem, z)
    X, shares = np.column_stack([X, np.ones(700)]), weights / weights.sum()
    np.testing.assert_allclose(derivatives, X.T @ (shares * (z - y)), atol=1e-14)
    np.testing.assert_allclose(added, z + 2 * X.T)
    np.testing.assert_allclose(smoothness, shares @ X**2)
