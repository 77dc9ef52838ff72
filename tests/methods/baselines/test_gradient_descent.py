import numpy as np
import pytest

import vrjax
from tests.support import D, N, data, logistic_gradient, logistic_problem, loop, prox


def transcription(steps):
    x = np.ones(D)
    for eta in steps:
        x = prox(x - eta * logistic_gradient(x), eta)
        yield x


def test_it_matches_ista_step_for_step_under_a_schedule():
    opt = vrjax.gradient_descent(logistic_problem(), learning_rate=lambda t: 8 / (2 + 0.25 * t))
    expected = list(transcription(8 / (2 + np.arange(25) / 4)))
    np.testing.assert_allclose(loop(opt, np.ones(D), 25).params, expected, atol=1e-6)


def test_the_default_step_is_the_inverse_of_the_smoothness():
    X = data()[0]
    history = loop(vrjax.gradient_descent(logistic_problem()), np.ones(D), 25)
    eta = history.state.setup.base_rate
    assert 1 / eta == pytest.approx(np.linalg.eigvalsh(X.T @ X / N / 4)[-1], rel=0.02)
    np.testing.assert_allclose(history.params, list(transcription([eta] * 25)), atol=1e-13)
