import jax
import numpy as np
import pytest

import vrjax
from tests.support import L2, D, N, data, logistic_gradient, logistic_problem, loop, prox

SMOOTHNESS = np.sum(data()[0] ** 2, axis=1) / 4 + 1e-300  # one row is empty


@pytest.mark.parametrize("sampling", ["uniform", "importance"])
def test_it_matches_the_paper_step_for_step(sampling):
    opt = vrjax.sgd(logistic_problem(), learning_rate=0.3, batch_size=3, sampling=sampling)
    history, x = loop(opt, np.ones(D), 40), np.ones(D)
    scale = np.ones(N) if sampling == "uniform" else SMOOTHNESS.mean() / SMOOTHNESS
    for rows, ours in zip(history.indices, history.params, strict=True):
        x = prox(x - 0.3 * np.mean([scale[i] * logistic_gradient(x, [i]) for i in rows], 0), 0.3)
        np.testing.assert_allclose(ours, x, atol=1e-12 if sampling == "uniform" else 1e-6)


def test_the_default_step_decays_as_documented():
    history, x = loop(vrjax.sgd(logistic_problem(), batch_size=1), np.ones(D), 100), np.ones(D)
    for t, (rows, ours) in enumerate(zip(history.indices, history.params, strict=True)):
        eta = 1 / (SMOOTHNESS.max() * np.sqrt(1 + t / N) + L2 * t / 2)
        x = prox(x - eta * logistic_gradient(x, rows), eta)
        np.testing.assert_allclose(ours, x, atol=1e-12)


def test_a_given_gradient_is_used_as_it_is():
    opt, x, gradient = vrjax.sgd(logistic_problem(), learning_rate=0.3), np.ones(D), np.arange(6.0)
    updates = jax.jit(lambda x: opt.update(gradient, opt.init(x), x)[0])(x)
    np.testing.assert_allclose(x + updates, prox(x - 0.3 * gradient, 0.3))
