import numpy as np
import pytest

import vrjax
from tests.support import L1, L2, D, data, logistic_gradient, logistic_problem, loop, prox

ETA, STEPS = 1.5, 35


def objective(w):
    X, y = data()
    return np.logaddexp(0, -y * (X @ w)).mean() + L1 * np.abs(w).sum() + L2 / 2 * w @ w


def transcription(restart):
    """Beck and Teboulle's (4.1) to (4.3), begun again from x_k at each restart."""
    x = y = np.ones(D)
    t = 1
    for k in range(1, STEPS + 1):
        before, x = x, prox(y - ETA * logistic_gradient(y), ETA)
        again = {
            None: False,
            7: k % 7 == 0,
            "gradient": (y - x) @ (x - before) > 0,
            "function": objective(x) > objective(before),
        }[restart]
        following = (1 + np.sqrt(1 + 4 * t**2)) / 2
        y, t = (x, 1) if again else (x + (t - 1) / following * (x - before), following)
        yield x, y, again


@pytest.mark.parametrize("restart", [None, 7, "gradient", "function"])
def test_it_matches_the_paper_step_for_step(restart):
    opt = vrjax.fista(logistic_problem(), learning_rate=ETA, restart=restart)
    history = loop(opt, np.ones(D), STEPS)
    x, y, restarts = zip(*transcription(restart), strict=True)
    assert any(restarts) == (restart is not None)
    np.testing.assert_allclose(history.reported, x, atol=1e-12)
    np.testing.assert_allclose(history.params, y, atol=1e-12)


@pytest.mark.parametrize("restart, cause", [("gradiant", "mean 'gradient'"), (0, "at least 1")])
def test_a_bad_restart_is_refused(restart, cause):
    with pytest.raises(ValueError, match=cause):
        vrjax.fista(logistic_problem(), restart=restart)
