import numpy as np
import pytest

import vrjax
from tests.support import D, N, data, logistic_gradient, logistic_problem, loop, prox

B, M, STAGES = 6, 8, 20
L1, L2 = 0.01, 0.02
GAMMA = (3 + np.sqrt(9 + 8 * B / (M + 1))) / 2
SMOOTHNESS = np.sum(data()[0] ** 2, axis=1) / 4 + 1e-300  # one row is empty


def objective(w):
    X, y = data()
    return np.logaddexp(0, -y * (X @ w)).mean() + L1 * np.abs(w).sum() + L2 / 2 * w @ w


def one_stage(start, snapshot, eta, batches, scale):
    """Algorithm 7. Return each x_k, and z_m."""
    x, z, mean, iterates = start, start, 0, []
    for k, rows in enumerate(batches, 1):
        before, theta = k / 2, (k + 1) / 2
        y = (1 - 1 / theta) * x + z / theta
        changes = [
            scale[i] * (logistic_gradient(y, [i]) - logistic_gradient(snapshot, [i])) for i in rows
        ]
        gradient = np.mean(changes, axis=0) + logistic_gradient(snapshot)
        mean = (1 - 1 / theta) * mean + gradient / theta
        z = prox(start - eta * theta * before * mean, eta * theta * before, L1, L2)
        x = (1 - 1 / theta) * x + z / theta
        iterates.append(x)
    return iterates, z


def transcription(batches, eta, restart, scale):
    """Algorithms 6 and 8, with the restart rules of Section 4. Also count the restarts."""
    older = x = z = y = np.ones(D)
    s, iterates, restarts = 0, [], 0
    for stage in np.split(batches, STAGES):
        before, theta = (1 - 1 / GAMMA) * (s + 1) / 2 * (s > 0), (1 - 1 / GAMMA) * (s + 2) / 2
        following = x + (before - 1) / theta * (x - older) + before / theta * (z - x)
        again = {
            None: False,
            3: s == 3,
            "function": objective(x) > objective(older),
            "gradient": (y - x) @ (following - x) > 0,
        }[restart]
        y, s = (x, 1) if again else (following, s + 1)
        inner, z = one_stage(y, x, eta, stage, scale)
        older, x = x, inner[-1]
        iterates, restarts = iterates + inner, restarts + again
    return iterates, restarts


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "restart, sampling",
    [(None, "importance"), (3, "uniform"), ("function", "importance"), ("gradient", "importance")],
)
def test_it_matches_the_paper_step_for_step(restart, sampling):
    opt = vrjax.dasvrda(
        logistic_problem(L1, L2), learning_rate="theory", restart=restart, sampling=sampling
    )
    history = loop(opt, np.ones(D), STAGES * M)
    assert history.indices.shape[1] == B == int(np.sqrt(N))
    uniform = sampling == "uniform"
    eta = 1 / ((1 + GAMMA * (M + 1) / B) * (SMOOTHNESS.max() if uniform else SMOOTHNESS.mean()))
    scale = np.ones(N) if uniform else SMOOTHNESS.mean() / SMOOTHNESS
    expected, restarts = transcription(history.indices, eta, restart, scale)
    assert (restarts > 0) == (restart is not None)
    np.testing.assert_allclose(history.reported, expected, atol=1e-12 if uniform else 1e-6)


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"gamma": 1}, "gamma must be above 1"),
        ({"inner_steps": 0}, "inner_steps must be at least 1"),
        ({"sampling": "importence"}, "Did you mean 'importance'"),
        ({"learning_rate": lambda count: 0.1}, "constant step"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        vrjax.dasvrda(logistic_problem(), **options)
