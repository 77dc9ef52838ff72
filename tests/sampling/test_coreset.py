"""Coresets are unbiased, and are problems like any other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import vrjax
from tests.support import D, N, data
from vrjax.sampling.coreset import SAMPLINGS


def estimates(problem, point, size, **options):
    def estimate(key):
        return vrjax.coreset(problem, size, key=key, **options).objective(point)

    return np.asarray(jax.jit(jax.vmap(estimate))(jnp.arange(4000)))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_the_objective_is_unbiased_even_where_rows_score_zero(sampling):
    X, y = data()
    X = X * (np.arange(N) > 5)[:, None]  # these have no leverage
    problem = vrjax.glm(X, y, "squared_hinge", l2=0.1, sample_weight=np.arange(N) % 4)
    centre, point = 3 * np.linalg.lstsq(X, y)[0], np.linspace(-1, 1, D)
    found = estimates(problem, point, 30, sampling=sampling, params=centre, radius=0.1)
    losses = np.maximum(1 - y * (X @ point), 0) ** 2
    exact = np.average(losses, weights=np.arange(N) % 4) + 0.05 * point @ point
    assert abs(found.mean() - exact) < 4 * found.std() / np.sqrt(len(found)) < 0.06 * exact


@pytest.mark.slow
def test_scores_tame_the_variance_that_a_few_large_rows_cause():
    X, y = data(400)
    problem = vrjax.glm(X * np.where(np.arange(400) < 4, 30, 1)[:, None], y)
    uniform, *scored = (estimates(problem, np.ones(D), 30, sampling=s).std() for s in SAMPLINGS)
    assert max(scored) < uniform / 4


@pytest.mark.slow
def test_a_sparse_coreset_holds_only_its_own_rows_and_can_be_solved():
    X = scipy.sparse.random_array((2000, 100), density=0.02, rng=0).toarray()
    X[:20] = np.random.default_rng(0).normal(size=(20, 100))
    problem = vrjax.glm(scipy.sparse.csr_array(X), X @ np.ones(100), l2=1e-4)
    small = vrjax.coreset(problem, 600)
    assert small.num_examples == 600 and small.X.tail.rows is not None
    assert problem.objective(vrjax.solve(small, "fista").params) < 0.0055


def test_a_finite_sum_is_sampled_uniformly():
    problem = vrjax.finite_sum(lambda w, x: (w - x) ** 2, np.arange(9.0), 0.0)
    np.testing.assert_allclose(estimates(problem, 0.0, 5).mean(), np.mean(np.arange(9) ** 2), 0.03)
    with pytest.raises(ValueError, match="needs a glm"):
        vrjax.coreset(problem, 5, sampling="leverage")
    with pytest.raises(ValueError, match="size"):
        vrjax.coreset(problem, 0)
