import functools

import jax
import numpy as np
import pytest
import scipy.stats

from vrjax.sampling import draws
from vrjax.sampling.importance import lottery

COUNT = 2**16


@jax.jit
def integers(key, limit):
    return draws.integers(draws.seed(key), limit, (COUNT,))


def assert_uniform(values, cells):
    counts = np.bincount(np.ravel(values), minlength=cells)
    assert len(counts) == cells and 1e-4 < scipy.stats.chisquare(counts).pvalue < 1 - 1e-4


@pytest.mark.parametrize("limit", [2, 7, 1000])
def test_integers_are_uniform(limit):
    assert_uniform(integers(0, limit), limit)


def test_the_extreme_limits_stay_in_range():
    assert not np.any(integers(0, 1))
    values = np.asarray(integers(0, 2**31 - 1))
    assert values.min() >= 0
    assert_uniform(values >> 27, 16)


def test_a_large_limit_does_not_favour_small_results():
    """Plain `word % limit` would give the lower half 5/9 of the draws."""
    limit = 2**33 // 9
    assert np.mean(np.asarray(integers(0, limit)) < limit // 2) == pytest.approx(0.5, abs=0.012)


def test_neighbouring_places_keys_and_steps_are_independent():
    first, second = np.asarray(integers(0, 16)), np.asarray(integers(1, 16))
    assert_uniform(16 * first[::2] + first[1::2], 256)
    assert_uniform(16 * first + second, 256)

    def at(stage, step):
        return draws.integers(draws.fold(draws.fold(draws.seed(0), stage), step), 16)

    numbers = np.arange(256)
    grid = np.asarray(jax.jit(jax.vmap(jax.vmap(at, (None, 0)), (0, None)))(numbers, numbers))
    assert_uniform(16 * grid[::2] + grid[1::2], 256)
    assert_uniform(16 * grid[:, ::2] + grid[:, 1::2], 256)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_uniform_numbers_fill_the_open_interval(dtype, monkeypatch):
    draw = functools.partial(draws.uniform, shape=(COUNT,), dtype=dtype)
    values = np.asarray(jax.jit(lambda: draw(draws.seed(0)))())
    assert values.dtype == dtype and scipy.stats.kstest(values, "uniform").pvalue > 1e-3
    monkeypatch.setattr(draws, "bits", lambda *_: np.array([0, 2**32 - 1], np.uint32))
    lowest, highest = draw(None)
    assert 0 < lowest < highest < 1


def test_every_form_of_a_key_gives_one_stream():
    stream = jax.jit(lambda key: draws.bits(draws.seed(draws.key_data(key)), (4,)))
    forms = [5, np.int32(5), jax.random.key(5), jax.random.PRNGKey(5)]
    assert len({tuple(stream(form).tolist()) for form in [*forms, draws.key_data(5)]}) == 1
    assert draws.key_data(None).tolist() == draws.key_data(0).tolist()
    assert draws.key_data(2**32).tolist() != draws.key_data(0).tolist()


@pytest.mark.parametrize("key", [1.5, "seed", True, np.arange(3), np.random.default_rng(0)])
def test_a_bad_key_is_refused(key):
    with pytest.raises(TypeError, match="key must be"):
        draws.key_data(key)


@pytest.mark.parametrize("scores", [[4.0, 0.0, 1.0, 3.0], [0.0, 0.0, 0.0, 0.0]])
def test_a_lottery_draws_in_proportion_and_its_scale_undoes_that(scores):
    @jax.jit
    def draw(scores):
        table = lottery(scores)
        indices = table.draw(draws.seed(0), (COUNT,))
        return indices, table.scale(indices, float)

    indices, scale = jax.device_get(draw(np.array(scores)))
    shares = np.array(scores) / 8 if any(scores) else np.full(4, 0.25)
    np.testing.assert_allclose(np.bincount(indices) / COUNT, shares, rtol=0.04)
    np.testing.assert_allclose(scale, 1 / (4 * shares[indices]))
