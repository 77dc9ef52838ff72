"""The default steps that `solve` gives the methods that need only gradients."""

import numpy as np
import pytest

import vrjax
from tests.support import N, logistic_optimum, logistic_problem

PROBLEM = logistic_problem()


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "name",
    [
        "accelerated_dual_averaging",
        "anytime_online_to_batch",
        "dual_averaging",
        "online_to_batch",
        "optimistic_ftrl",
    ],
)
def test_a_batch_of_all_the_rows_is_not_damped_as_if_it_were_noisy(name):
    exact, whole = (
        vrjax.solve(PROBLEM, name, batch_size=size, tol=0, max_passes=20) for size in (None, N)
    )
    np.testing.assert_allclose(whole.params, exact.params, atol=1e-12)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("weights", [lambda t: t**2, lambda t: 10 * t, lambda t: t**0.5])
def test_the_default_step_is_stable_under_any_weights(weights):
    result = vrjax.solve(PROBLEM, "anytime_online_to_batch", weights=weights, tol=1e-4)
    assert result.converged
    np.testing.assert_allclose(result.params, logistic_optimum()[0], atol=0.03)
