"""Minibatches are unbiased, and on a sharded problem each device draws its own rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax
from tests import support
from vrjax.sampling import draws
from vrjax.sampling.rows import as_indices, row_sampler


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("sharded", [False, True])
@pytest.mark.parametrize("sampling", ["uniform", "importance"])
def test_a_minibatch_gradient_is_unbiased(sharded, sampling):
    X, y = support.data(46, 3)
    X = X * np.linspace(0.2, 3, 46)[:, None]  # so that the devices' lotteries differ
    problem, w = vrjax.glm(X, y), np.array([0.3, -1.0, 0.5])
    rows = row_sampler(vrjax.shard(problem) if sharded else problem, 4000, sampling)

    @jax.jit
    def sample():
        table = rows.prepare()

        def one(number):
            batch = rows.sample(table, draws.fold(draws.seed(0), number))
            again = rows.gather(table, batch.indices)
            return batch.indices, batch.gradient(w), again.gradient(w)

        return jax.lax.map(one, jnp.arange(40))

    indices, gradients, gathered = jax.device_get(sample())
    error = gradients.mean(axis=0) - X.T @ (X @ w - y) / 46
    assert (np.abs(error) < 4 * gradients.std(axis=0) / np.sqrt(40)).all()
    np.testing.assert_allclose(gathered, gradients, rtol=1e-10)
    if sharded:
        assert (indices // 12 == np.repeat(np.arange(4), 1000)).all()
        assert (indices[:, :1000] != indices[:, 1000:2000] - 12).any()


def test_a_sharded_batch_is_rounded_up_to_a_multiple_of_the_devices():
    sharded = vrjax.shard(support.logistic_problem())
    assert [row_sampler(sharded, size).batch_size for size in (1, 4, 5, None)] == [4, 4, 8, 4]


@pytest.mark.parametrize("indices", [[], [0.5], [[0, 1]], [-1], [5]])
def test_indices_that_are_not_row_numbers_are_refused(indices):
    with pytest.raises(ValueError, match="indices must"):
        as_indices(indices, 5)
