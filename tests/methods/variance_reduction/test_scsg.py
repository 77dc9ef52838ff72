import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax
from tests.methods.variance_reduction.runs import START, watch, whole_stages
from tests.support import N, logistic_gradient, logistic_problem, prox


def batches(**options):
    """Each stage's batch. The draws depend on the key alone, so every variant has the same."""
    opt = vrjax.scsg(logistic_problem(), learning_rate=0.3, batch_size=2, **options)
    state = jax.jit(lambda: whole_stages(opt, START, 60)[0].inner)()
    return [
        members[:size]
        for members, size in zip(*jax.device_get((state.members, state.size)), strict=True)
    ]


@pytest.fixture(scope="module")
def batches_of_five():
    return batches(snapshot_size=5)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("length", ["fixed", "geometric"])
@pytest.mark.parametrize("sampling", ["batch", "uniform"])
def test_each_variant_matches_algorithm_2(length, sampling, batches_of_five):
    options = {"length": length, "sampling": sampling, "output": "average", "snapshot_size": 5}
    opt = vrjax.scsg(logistic_problem(), learning_rate=0.3, batch_size=2, **options)
    rows, lengths, params, reported = watch(opt, 60, lambda state: state.inner.length)
    x, t, ends, inside = START, 0, [], []
    for batch in batches_of_five:
        snapshot, steps = x, lengths[t]
        if t + max(steps, 1) >= 60:
            break
        for own in rows[t : t + steps]:
            change = logistic_gradient(x, own) - logistic_gradient(snapshot, own)
            x = prox(x - 0.3 * (change + logistic_gradient(snapshot, batch)), 0.3)
            inside += [row in batch for row in own]
        t, ends = t + max(steps, 1), [*ends, x]
        np.testing.assert_allclose(params[t - 1], x, atol=1e-12)
        np.testing.assert_allclose(reported[t - 1], np.mean(ends, axis=0), atol=1e-12)
    assert len(ends) > 8 and all(inside) == (sampling == "batch")
    assert set(lengths) == {3} if length == "fixed" else {0, 1, 2} < set(lengths)


def test_the_batch_grows_to_all_rows_without_repeats():
    grown = batches(snapshot_size=5, growth=2.0)
    assert [len(set(batch)) for batch in grown[:6]] == [5, 10, 20, 40, N, N]


def test_rows_from_the_caller_are_corrected_at_the_snapshot():
    opt = vrjax.scsg(logistic_problem(), learning_rate=0.3, snapshot_size=N)

    @jax.jit
    def two_steps(x):
        state = opt.init(x)
        for rows in ([1, 2], [7, 7, 30]):
            updates, state = opt.update(None, state, x, indices=jnp.array(rows))
            x = optax.apply_updates(x, updates)
        return x

    x, rows = prox(START - 0.3 * logistic_gradient(START), 0.3), [7, 7, 30]
    change = logistic_gradient(x, rows) - logistic_gradient(START, rows)
    expected = prox(x - 0.3 * (change + logistic_gradient(START)), 0.3)
    np.testing.assert_allclose(two_steps(START), expected, atol=1e-12)


def test_passes_count_the_gradients_that_the_loss_sees():
    n, seen = 2000, []

    def loss(w, example):
        jax.debug.callback(lambda row: seen.append(int(row)), example[0])
        return (w - example[1]) ** 2 / 2

    targets = 3 + np.random.default_rng(0).normal(size=n)
    problem = vrjax.finite_sum(loss, (np.arange(n), targets), 0.0, smoothness=1.0)
    opt = vrjax.scsg(problem, snapshot_size=20)
    state, params, _ = jax.jit(lambda: whole_stages(opt, 0.0, 8))()
    jax.effects_barrier()
    assert len(seen) == 8 * 60 and state.passes[-1] == pytest.approx(len(seen) / n)


@pytest.mark.slow
def test_a_quarter_pass_is_checked_only_at_its_end():
    problem = vrjax.glm(np.ones((2000, 1)), 3 + np.random.default_rng(0).normal(size=2000))
    result = vrjax.solve(problem, "scsg", tol=0, max_passes=0.25)
    assert result.passes == pytest.approx(0.25, abs=1e-3) and len(result.trace.passes) == 1
    assert abs(result.params[0] - 3) < 0.5


@pytest.mark.parametrize(
    "options",
    [{"snapshot_size": N + 1}, {"growth": 0.5}, {"length": "random"}, {"sampling": "importance"}],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        vrjax.scsg(logistic_problem(), **options)
