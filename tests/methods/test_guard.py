"""Default steps where the curvature at the start says little of that at the optimum."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import sklearn.linear_model

import vrjax
from tests.support import loop, stepped
from vrjax.engine.result import advice

rng = np.random.default_rng(0)
X = rng.normal(size=(400, 5))
COUNTS = rng.poisson(np.exp(X @ np.full(5, 0.5) + 1)).astype(float)
BEST = sklearn.linear_model.PoissonRegressor(alpha=1e-2, fit_intercept=False, tol=1e-10)
BEST = BEST.fit(X, COUNTS).coef_


def poisson(w, example):
    return jnp.exp(example[0] @ w) - example[1] * (example[0] @ w)


def counts():
    return vrjax.finite_sum(poisson, (X, COUNTS), np.zeros(5), l2=1e-2)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", ["svrg", "k_svrg", "saga", "scsg", "dasvrda", "katyusha", "fista"])
def test_a_loop_of_the_users_comes_back_from_an_overflow(name, float32):
    problem = counts()
    seen = loop(getattr(vrjax, name)(problem), problem.initial_params(), 30_000)
    assert np.isfinite(seen.params).all()
    np.testing.assert_allclose(seen.reported[-1], BEST, atol=2e-3)


def test_after_an_overflow_a_loop_has_the_iterates_of_solve(float32):
    problem = counts()
    seen = loop(vrjax.svrg(problem, inner_steps=800), problem.initial_params(), 4 * 800)
    assert not seen.params[798].any()  # waiting at the start
    with pytest.warns(vrjax.ConvergenceWarning, match="budget"):
        result = vrjax.solve(problem, "svrg", inner_steps=800, max_passes=4 * 5)
    np.testing.assert_allclose(seen.params[-1], result.params, atol=1e-4)
    assert np.abs(result.params).min() > 0.1


@pytest.mark.slow
def test_only_the_lanes_that_overflow_are_held(float32):
    def run(scale):
        problem = vrjax.finite_sum(poisson, (X, scale * COUNTS), np.zeros(5), l2=1e-2)
        return stepped(vrjax.svrg(problem), jnp.zeros(5), 700)

    mild, wild = jax.jit(jax.vmap(run))(jnp.array([0.01, 1]))
    np.testing.assert_allclose(mild, jax.jit(run)(0.01), atol=1e-4)
    assert mild.all() and not wild.any()


@pytest.mark.filterwarnings("ignore::vrjax.ConvergenceWarning")
def test_a_longer_run_does_not_creep_back_to_an_unstable_step(float32):
    ends = np.asarray(vrjax.sweep(counts(), "svrg", seeds=8, tol=0, max_passes=1000).params, float)
    gradients = (np.exp(ends @ X.T) - COUNTS) @ X / len(X) + 1e-2 * ends
    assert np.median(np.linalg.norm(gradients, axis=1)) < 5e-4


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("link", [False, True])
def test_a_derivative_through_a_loop_keeps_no_copy_of_the_data_for_each_step(link):
    def value(rate, problem):
        opt = vrjax.svrg(problem, learning_rate=rate)
        if link:
            opt = optax.chain(vrjax.svrg_gradient(problem), optax.sgd(rate))
        return problem.objective(stepped(opt, problem.initial_params(), 300))

    wide = np.random.default_rng(0).normal(size=(2000, 30))
    program = jax.jit(jax.grad(value)).lower(0.01, vrjax.glm(wide, wide[:, 0] > 0, "logistic"))
    assert program.compile().memory_analysis().temp_size_in_bytes < 30 * wide.nbytes


@pytest.mark.slow
def test_a_reverse_derivative_keeps_the_restarts_that_rounding_decided(float32):
    y = X @ [1, 0, -2, 0, 0.5] + np.random.default_rng(1).normal(size=len(X))

    def total(l1):
        opt = vrjax.variance_reduced_dual_averaging(vrjax.glm(X, y, l1=l1, l2=0.1))
        return jnp.sum(stepped(opt, jnp.zeros(5), 2000)[:3:2] * jnp.array([1, -1]))

    support, signs = X[:, ::2], np.array([1, -1, 1])
    exact = -np.linalg.solve(support.T @ support / len(X) + 0.1 * np.eye(3), signs) @ [1, -1, 0]
    slope = jax.jit(jax.grad(total))
    np.testing.assert_allclose([slope(l1) for l1 in np.linspace(0.15, 0.3, 30)], exact, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vrjax.ConvergenceWarning")
def test_sgd_does_not_blame_its_noise_on_the_dtype(float32):
    with pytest.warns(vrjax.ConvergenceWarning, match="noise never fades"):
        for key in range(8):
            vrjax.solve(counts(), "sgd", key=key)


@pytest.mark.parametrize("name", ["sgd", "safe_sampling_sgd", "svrg"])
def test_only_a_noisy_method_is_told_that_its_noise_stalled_it(name):
    assert ("noise" in advice(vrjax.Status.STALLED, np.float32, name)) == ("sgd" in name)
