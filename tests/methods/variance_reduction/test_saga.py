import jax
import numpy as np
import pytest

import vrjax
from tests.support import D, N, data, logistic_gradient, logistic_problem, loop, prox

ETA = 0.2


def transcription(batches):
    """Defazio, Bach and Lacoste-Julien's SAGA, with a whole gradient stored for each row."""
    x, table = np.ones(D), np.zeros((N, D))
    for rows in batches:
        fresh = np.array([logistic_gradient(x, [i]) for i in rows])
        x = prox(x - ETA * (np.mean(fresh - table[rows], axis=0) + table.mean(axis=0)), ETA)
        table[rows] = fresh
        yield x


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("batch_size", [1, 12, 300])
def test_it_matches_the_paper_step_for_step(batch_size):
    opt = vrjax.saga(logistic_problem(), learning_rate=ETA, batch_size=batch_size)
    history = loop(opt, np.ones(D), 20 + 120 // batch_size)
    assert batch_size == 1 or any(len(set(rows)) < batch_size for rows in history.indices)
    np.testing.assert_allclose(history.params, list(transcription(history.indices)), atol=1e-12)


def test_a_caller_may_bring_batches_of_changing_size():
    opt, x = vrjax.saga(logistic_problem(), learning_rate=ETA, batch_size=2), np.ones(D)
    batches = [np.array(rows) for rows in ([0, 1], [1, 1, 5], [5, 0], [5, 5], [0, 5, 1], [1, 0])]
    state, update = jax.jit(opt.init)(x), jax.jit(opt.update)
    for rows, expected in zip(batches, transcription(batches), strict=True):
        updates, state = update(logistic_gradient(x, rows), state, x, indices=rows)
        x = x + np.asarray(updates)
        np.testing.assert_allclose(x, expected, atol=1e-12)


def test_a_glm_stores_one_number_for_each_row():
    n, d = 500, 40
    state = jax.eval_shape(vrjax.saga(vrjax.glm(*data(n, d), "logistic")).init, np.zeros(d))
    assert n <= sum(leaf.size for leaf in jax.tree.leaves(state)) < n + 4 * d
