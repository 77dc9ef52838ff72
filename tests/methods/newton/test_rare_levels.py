"""Categories with levels so rare that a sample of rows misses some."""

import numpy as np
import pytest
import scipy.sparse

import vrjax

N, LEVELS = 9000, 150


def claims(seed):
    """One-hot rows, their counts and exposures, and the best log-rate of each level."""
    rng = np.random.default_rng(seed)
    level = np.r_[np.repeat(np.arange(LEVELS), 3), rng.integers(0, 5, N - 3 * LEVELS)]
    level, exposure = rng.permutation(level), rng.uniform(0.01, 1, N) ** 2
    rates = (1 + rng.poisson(2, N)).astype(float)
    best = np.log(np.bincount(level, exposure * rates) / np.bincount(level, exposure))
    return scipy.sparse.eye_array(LEVELS, format="csr")[level], rates, exposure, best


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("dense", "intercept", "place"),
    [(False, True, None), (True, False, None), (False, False, vrjax.shard)],
)
def test_a_missed_level_does_not_hold_up_newtons_method(dense, intercept, place):
    for seed in range(3):
        X, rates, exposure, best = claims(seed)
        X = X.toarray() if dense else X
        problem = vrjax.glm(X, rates, "poisson", sample_weight=exposure, fit_intercept=intercept)
        result = vrjax.solve(
            place(problem) if place else problem, "proximal_newton", batch_size=200
        )
        found = result.params.coef + result.params.intercept if intercept else result.params
        assert result.converged and result.passes < 40
        np.testing.assert_allclose(found, best, atol=1e-3)
