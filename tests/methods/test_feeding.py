"""What `solve` gives an optax optimiser."""

import numpy as np
import optax
import pytest

import vrjax
from tests.support import L2, D, N, logistic_gradient, logistic_optimum, logistic_problem


@pytest.mark.parametrize("link", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_batch_of_n_rows_is_the_exact_gradient(link):
    problem, w = logistic_problem(l1=0.0), np.zeros(D)
    for _ in range(5):
        w = w - 0.5 * (logistic_gradient(w) + L2 * w)
    opt = (
        optax.chain(vrjax.svrg_gradient(problem, inner_steps=9), optax.sgd(0.5))
        if link
        else optax.sgd(0.5)
    )
    result = vrjax.solve(problem, opt, batch_size=N, tol=0, max_passes=5 + link)
    np.testing.assert_allclose(result.params, w, atol=1e-12)


@pytest.mark.slow
def test_lbfgs_converges_and_pays_for_its_line_search():
    problem = logistic_problem(l1=0.0)
    result = vrjax.solve(problem, optax.lbfgs(), batch_size=N, tol=1e-10)
    assert result.objective == pytest.approx(logistic_optimum(l1=0.0)[1], rel=1e-10)
    assert result.passes < 60
    steps = vrjax.solve(problem, optax.lbfgs(), batch_size=N, tol=0, max_passes=6, check_every=1)
    assert np.diff(steps.trace.passes).min() >= 2
