import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax
from tests.support import L1, L2, N, data, logistic_gradient, logistic_optimum

X, Y = data()
START = {"head": np.zeros(2), "rest": (np.zeros((2, 2)),)}


def flat(params):
    return jnp.concatenate([params["head"], params["rest"][0].ravel()])


def loss(params, example):
    return jnp.logaddexp(0, -example["y"] * (example["x"] @ flat(params)))


def logistic(rows=slice(None), **options):
    return vrjax.finite_sum(loss, {"x": X[rows], "y": Y[rows]}, START, l1=L1, l2=L2, **options)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "method",
    ["auto", "saga"]
    + [pytest.param(m, marks=pytest.mark.slow) for m in ("svrg", "fista", "gradient_descent")],
)
def test_pytree_params_reach_the_optimum_untuned_and_claim_no_gap(method):
    result = vrjax.solve(logistic(), method)
    assert result.converged and result.gap == np.inf
    assert jax.tree.structure(result.params) == jax.tree.structure(START)
    found = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result.params)])
    np.testing.assert_allclose(found, logistic_optimum()[0], atol=1e-4)


def test_weights_equal_repeated_rows():
    weights, params = np.arange(N) % 3, jax.tree.map(lambda leaf: leaf + 0.3, START)
    rows = np.repeat(np.arange(N), weights)
    at = jax.jit(lambda problem: (problem.objective(params), flat(problem.gradient(params))))
    ours, repeated = at(logistic(sample_weight=weights)), at(logistic(rows))
    assert ours[0] == pytest.approx(float(repeated[0]), rel=1e-13)
    np.testing.assert_allclose(ours[1], logistic_gradient(np.full(6, 0.3), rows))


def test_smoothness_is_estimated_unless_it_is_given():
    constants = jax.jit(lambda p: (p.smoothness(), jnp.max(p.example_smoothness())))
    whole, largest = constants(logistic())
    assert whole == pytest.approx(np.linalg.eigvalsh(X.T @ X / N / 4)[-1], rel=0.03)
    assert 0.5 <= largest / np.max(np.sum(X**2, axis=1) / 4) <= 1.001
    assert jax.device_get(constants(logistic(smoothness=7))) == (7, 7)


def squared(w, example):
    return (example[0] @ w - example[1]) ** 2 / 2


@pytest.mark.slow
def test_a_distant_start_does_not_loosen_the_test_of_convergence():
    result = vrjax.solve(vrjax.finite_sum(squared, (X, Y), np.full(6, 1e6)), "fista")
    assert result.converged
    np.testing.assert_allclose(result.params, np.linalg.lstsq(X, Y)[0], atol=1e-4)
    exact = vrjax.solve(vrjax.finite_sum(squared, (X, X @ np.ones(6)), np.zeros(6)), "fista")
    assert exact.converged
    np.testing.assert_allclose(exact.params, 1, atol=1e-4)


@pytest.mark.slow
def test_curvature_that_grows_away_from_the_start_is_survived():
    def poisson(w, count):
        return jnp.exp(w) - count * w

    result = vrjax.solve(vrjax.finite_sum(poisson, 100 + np.arange(N), 0.0), "svrg")
    assert result.converged and np.exp(result.params) == pytest.approx(123.5, rel=1e-5)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"loss_fn": "squared"}, "loss_fn must be a function"),
        ({"loss_fn": lambda w, example: w}, "one real scalar"),
        ({"loss_fn": lambda w, example: (w[0], w[1])}, "one real scalar"),
        ({"data": (X, Y[1:])}, "lengths differ"),
        ({"data": (X[:0], Y[:0])}, "no rows"),
        ({"data": (X, Y * np.nan)}, "data must be finite"),
        ({"params": np.full(6, np.inf)}, "params must be finite"),
        ({"params": None}, "params holds no arrays"),
        ({"smoothness": 0}, "smoothness must be positive"),
        ({"l2": -1}, "l2 must not be negative"),
        ({"sample_weight": Y}, "sample_weight must not be negative"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        vrjax.finite_sum(**{"loss_fn": squared, "data": (X, Y), "params": np.zeros(6)} | change)


def test_aux_is_set_aside_and_can_be_read():
    problem = vrjax.finite_sum(
        lambda w, e: (squared(w, e), e[0] @ w), (X, Y), np.zeros(6), has_aux=True
    )
    np.testing.assert_allclose(problem.gradient(np.zeros(6)), -X.T @ Y / N)
    np.testing.assert_allclose(problem.aux(np.ones(6), [3, 1]), X[[3, 1]].sum(axis=1))


def test_each_example_keeps_its_own_key_at_every_point():
    def noisy(w, y, key):
        return (w - y - jax.random.normal(key)) ** 2 / 2

    keys = jax.random.split(jax.random.key(0), N)
    given = vrjax.finite_sum(lambda w, e: noisy(w, *e), (Y, keys), 0.0)
    np.testing.assert_allclose(given.slopes(0.0), -Y - jax.vmap(jax.random.normal)(keys))
    made = vrjax.finite_sum(noisy, Y, 0.0, key=1)
    assert len(set(np.asarray(made.slopes(0.0)))) == N
    np.testing.assert_allclose(made.take(np.array([5])).slopes(1.0), made.slopes(0.0)[5] + 1)


def of_a_batch(w, batch):
    return jnp.mean((batch[0][:, :6] @ w - batch[1]) ** 2) / 2


def normalised(params, batch):
    hidden = batch[0] @ params["w"]
    hidden = (hidden - hidden.mean()) * jax.lax.rsqrt(hidden.var() + 1e-5)
    return jnp.mean((hidden + params["b"] - batch[1]) ** 2)


def test_a_loss_of_a_batch_is_recognised_and_then_works():
    with pytest.raises(ValueError, match="pass batched=True"):
        vrjax.finite_sum(of_a_batch, (X, Y), np.zeros(6))
    problem = vrjax.finite_sum(of_a_batch, (X, Y), np.zeros(6), batched=True)
    np.testing.assert_allclose(problem.slopes(np.zeros(6)), -X * Y[:, None])


def test_batch_norm_needs_fixed_batches_of_which_the_last_may_be_short():
    params = {"w": np.arange(6.0), "b": 0.5}
    with pytest.warns(UserWarning, match=r"ignores params\['w'\].*BatchNorm"):
        vrjax.finite_sum(lambda p, e: normalised(p, (e[0][None], e[1])), (X, Y), params)
    with pytest.raises(ValueError, match="affect one another"):
        vrjax.finite_sum(normalised, (X, Y), params, batched=True)
    problem = vrjax.finite_sum(normalised, (X, Y), params, batched=20)

    def by_hand(params):
        parts = (slice(0, 20), slice(20, 40), slice(40, N))
        return sum(len(Y[rows]) * normalised(params, (X[rows], Y[rows])) for rows in parts) / N

    ours, right = jax.jit(lambda p: (problem.gradient(p)["w"], jax.grad(by_hand)(p)["w"]))(params)
    assert problem.num_examples == 3 and np.abs(right).max() > 0.01
    np.testing.assert_allclose(ours, right)


def test_integers_beyond_32_bits_keep_what_the_loss_reads(float32):
    revenue = np.array([3, 4, 5]) * 10**9
    problem = vrjax.finite_sum(lambda w, x: (w - x / 1e9) ** 2, revenue, 0.0)
    assert problem.objective(4.0) == pytest.approx(2 / 3)
    hashed = vrjax.finite_sum(lambda w, x: (w - x % 4) ** 2, revenue + 1, 0.0)
    assert hashed.objective(1.0) == 0
    with pytest.warns(UserWarning, match="wrap round"):  # neither form holds these digits
        vrjax.finite_sum(lambda w, x: (w - x % 10) ** 2, revenue + 1, 0.0)
    with pytest.raises(ValueError, match="inf"):
        vrjax.finite_sum(lambda w, x: (w - x) ** 2, np.array([1.0, 1e40]), 0.0)
