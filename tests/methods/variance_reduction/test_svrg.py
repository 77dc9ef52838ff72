import jax
import numpy as np
import optax
import pytest

import vrjax
from tests.support import D, N, data, logistic_gradient, logistic_problem, loop, prox

ETA, M = 0.3, 7
SMOOTHNESS = np.sum(data()[0] ** 2, axis=1) / 4 + 1e-300  # one row is empty


def transcription(batches, snapshot="last", scale=(1,) * N):
    """Xiao and Zhang's Prox-SVRG, where `scale` is 1 / (n q_i)."""
    tilde = np.ones(D)
    for stage in np.split(batches, len(batches) // M):
        x, full, iterates = tilde, logistic_gradient(tilde), []
        for rows in stage:
            changes = [
                scale[i] * (logistic_gradient(x, [i]) - logistic_gradient(tilde, [i])) for i in rows
            ]
            x = prox(x - ETA * (np.mean(changes, axis=0) + full), ETA)
            iterates.append(x)
        tilde = x if snapshot == "last" else np.mean(iterates, axis=0)
        yield from [*iterates[:-1], tilde]


@pytest.mark.parametrize(
    "snapshot, sampling, batch_size", [("last", "uniform", 1), ("average", "importance", 4)]
)
def test_it_matches_the_paper_step_for_step(snapshot, sampling, batch_size):
    options = {"snapshot": snapshot, "sampling": sampling, "batch_size": batch_size}
    opt = vrjax.svrg(logistic_problem(), learning_rate=ETA, inner_steps=M, **options)
    history = loop(opt, np.ones(D), 4 * M)
    scale = np.ones(N) if sampling == "uniform" else SMOOTHNESS.mean() / SMOOTHNESS
    expected = list(transcription(history.indices, snapshot, scale))
    np.testing.assert_allclose(
        history.params, expected, atol=1e-12 if sampling == "uniform" else 1e-6
    )
    assert history.state.passes == pytest.approx(5 + 4 * M * batch_size / N)


def test_a_caller_may_bring_the_rows_and_their_gradient():
    opt = vrjax.svrg(logistic_problem(), learning_rate=ETA, inner_steps=M)
    batches, x = np.random.default_rng(0).integers(0, N, (2 * M, 3)), np.ones(D)
    state, update = jax.jit(opt.init)(x), jax.jit(opt.update)
    for rows, expected in zip(batches, transcription(batches), strict=True):
        updates, state = update(logistic_gradient(x, rows), state, x, indices=rows)
        x = np.asarray(optax.apply_updates(x, updates))
        np.testing.assert_allclose(x, expected, atol=1e-12)

    for arguments, extra, cause in [
        ((x, state, x), {}, "indices=rows"),
        ((None, state), {}, "needs the current params"),
        ((x, state, x), {"indices": [N]}, "between 0 and 47"),
        ((x, state, x), {"indices": [0.5]}, "row numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            opt.update(*arguments, **extra)


def test_the_theory_step_is_the_papers():
    opt = vrjax.svrg(logistic_problem(), learning_rate="theory", batch_size=1)
    step = jax.jit(lambda x: opt.init(x).setup.base_rate)(np.ones(D))
    assert step == pytest.approx(0.1 / SMOOTHNESS.max())
