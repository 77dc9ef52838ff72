import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from vrjax.sampling import draws
from vrjax.sampling.permutation import permuted


def samples(n, size, count):
    draw = jax.vmap(lambda key: permuted(draws.seed(key), jnp.arange(size), n))
    return np.asarray(jax.jit(draw)(jnp.arange(count)))


@pytest.mark.parametrize("n", [1, 2, 17, 1000])
def test_every_seed_names_a_permutation(n):
    assert (np.sort(samples(n, n, 50)) == np.arange(n)).all()


def test_pairs_are_uniform():
    first, second = samples(11, 2, 30_000).T
    counts = np.bincount(11 * first + second, minlength=121).reshape(11, 11)
    assert scipy.stats.chisquare(counts[~np.eye(11, dtype=bool)]).pvalue > 1e-3


def test_the_largest_population_needs_no_memory():
    (found,) = samples(2**31 - 1, 5000, 1)
    assert len(set(found)) == 5000
    assert scipy.stats.kstest(found / 2**31, "uniform").pvalue > 1e-3
