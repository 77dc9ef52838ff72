import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax
from tests.methods.variance_reduction.runs import START, watch, whole_stages
from tests.support import L2, N, logistic_gradient, logistic_problem, prox

STAGES, STEPS, RATE = 16, 5, 0.3


def snapshots(state):
    """Each row's θ_i, NaN if it has none; and the counters."""
    pool = state.inner.pool
    points = jnp.where(pool.slots[:, None] < 0, jnp.nan, pool.points[pool.slots])
    return points, pool.slots, pool.counts, state.inner.renewal, state.inner.reads


def follow(**options):
    """Check a run against Algorithm 14 with a table of every θ_i. Return each stage's events."""
    opt = vrjax.k_svrg(logistic_problem(), k=5, learning_rate=RATE, batch_size=2, **options)
    rows, seen, params, reported = watch(opt, STAGES * STEPS + 1, snapshots)
    x, events = START, []
    theta = np.tile(START, (N, 1)) * (1 if options.get("warm_start") else np.nan)
    for begin in range(0, STAGES * STEPS, STEPS):
        alpha = np.nan_to_num([logistic_gradient(theta[i], [i]) for i in range(N)])
        iterates, end = [], begin + STEPS
        for t in range(begin, end):
            iterates.append(x)
            estimate = logistic_gradient(x, rows[t]) - alpha[rows[t]].mean(0) + alpha.mean(0)
            x = prox(x - RATE * estimate, RATE)
            np.testing.assert_allclose(params[t], x, atol=1e-12)
        average = np.average(iterates, axis=0, weights=(1 - RATE * L2) ** np.arange(STEPS)[::-1])
        np.testing.assert_allclose(reported[end - 1], average, atol=1e-12)

        points, slots, counts, renewal, reads = (array[end] for array in seen)
        renewed = np.flatnonzero(np.abs(points - average).max(axis=1) < 1e-12)
        theta[renewed] = average
        np.testing.assert_allclose(points, theta, atol=1e-12)
        np.testing.assert_array_equal(counts, np.bincount(slots[slots >= 0], minlength=len(counts)))
        work = round(renewal * N), round((reads - seen[4][begin]) * N)
        events.append((set(rows[begin:end].ravel()), set(renewed), work, seen[1][begin]))
    return events


def test_v1_renews_the_rows_that_it_drew_for_one_gradient_each():
    for drawn, renewed, work, _ in follow(variant="v1", warm_start=True):
        assert renewed == drawn and work == (10, 20)


@pytest.mark.slow
def test_v2_renews_q_distinct_rows_for_two_gradients_each():
    events = follow(variant="v2", q=7)
    assert all(len(renewed) == 7 and work == (14, 17) for _, renewed, work, _ in events)
    assert len({frozenset(event[1]) for event in events}) == STAGES


def test_k2_renews_every_row_once_in_k_stages():
    blocks = [event[1] for event in follow(variant="k2")]
    for begin in (0, 5, 10):
        assert sorted(row for block in blocks[begin : begin + 5] for row in block) == list(range(N))
    assert blocks[0] != blocks[5]


def test_a_full_pool_gives_up_its_least_used_point():
    evictions = 0
    for drawn, renewed, work, slots in follow(variant="v1", pool_size=3):
        others = [set(np.flatnonzero(slots == slot)) - drawn for slot in range(3)]
        evicted = min(others, key=len)
        assert renewed == drawn | evicted and work == (10 + 2 * len(evicted), 20 + len(evicted))
        evictions += len(evicted)
    assert evictions > 20


@pytest.mark.parametrize(("variant", "vectors"), [("k2", 16), ("v1", 49), ("v2", 49)])
def test_the_state_holds_a_few_vectors_and_n_small_integers(variant, vectors):
    n, d = 20_000, 300
    problem = vrjax.finite_sum(lambda w, a: jnp.sum((w - a) ** 2), np.zeros(n), np.zeros(d))
    state = jax.eval_shape(vrjax.k_svrg(problem, k=8, variant=variant).init, problem.start)
    assert state.inner.pool.points.shape == (vectors, d)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    assert size < 8 * d * (vectors + 5) + 4 * n


@pytest.mark.slow
def test_solve_reports_reads_and_snapshots():
    result = vrjax.solve(logistic_problem(), "k_svrg", k=4, tol=0, max_passes=20)
    # A stage takes four gradients for every two rows that it reads.
    assert result.trace.extras["reads"][-1] == pytest.approx(float(result.passes) / 2, abs=0.3)
    assert 4 <= result.trace.extras["snapshots"][-1] <= 8


@pytest.mark.slow
def test_a_small_neural_network_learns_what_no_linear_model_can():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    y = np.sign(X[:, 0] * X[:, 1])
    params = {"in": rng.normal(size=(2, 12)), "bias": rng.normal(size=12), "out": np.zeros(12)}

    def predict(params, x):
        return jnp.tanh(x @ params["in"] + params["bias"]) @ params["out"]

    problem = vrjax.finite_sum(
        lambda params, row: jax.nn.softplus(-row[1] * predict(params, row[0])), (X, y), params
    )
    opt = vrjax.k_svrg(problem, variant="v2")
    trained = jax.jit(lambda: whole_stages(opt, params, 400)[2])()
    accuracy = jax.jit(lambda: jnp.mean(y * predict(jax.tree.map(lambda p: p[-1], trained), X) > 0))
    assert accuracy() > 0.95


@pytest.mark.slow
def test_the_link_keeps_its_mean_exact_under_batches_of_changing_size():
    opt = vrjax.k_svrg_gradient(logistic_problem(), k=6, variant="v1", pool_size=4)
    update, rng = jax.jit(opt.update), np.random.default_rng(0)
    x, state = START, jax.jit(opt.init)(START)
    for size in rng.choice([3, 7], 40):
        gradient, state = update(None, state, x, indices=rng.integers(N, size=size))
        x = optax.apply_updates(x, -0.3 * np.asarray(gradient))
    pool = jax.device_get(state.run[0].pool)
    rows = [logistic_gradient(pool.points[s], [i]) for i, s in enumerate(pool.slots) if s >= 0]
    np.testing.assert_allclose(pool.mean_gradient, np.sum(rows, axis=0) / N, atol=1e-12)


@pytest.mark.parametrize(
    "options", [{"k": N + 1}, {"k": 0}, {"q": 3}, {"variant": "v3"}, {"pool_size": 0}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=rf"\b{next(iter(options))}\b"):
        vrjax.k_svrg(logistic_problem(), **options)
