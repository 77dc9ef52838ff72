import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import strategies as st

import vrjax
from tests.driving import drive, quadratic, scan
from tests.support import logistic_optimum, logistic_problem, prox
from vrjax import penalties

T, START = 25, np.array([0.3, -0.2, 0.0, 0.1, 0.5])
GRADIENTS = np.random.default_rng(0).normal(size=(T, 5))
F = quadratic()


def given(x, step):
    return jnp.asarray(GRADIENTS)[step]


@pytest.mark.parametrize(
    ("weights", "alpha"), [("uniform", np.ones_like), ("linear", np.array), (jnp.sqrt, np.sqrt)]
)
def test_ftrl_equals_f6_with_a_step_for_each_coordinate(weights, alpha):
    alphas, rates, expected = alpha(np.arange(1.0, T + 2)), np.linspace(0.1, 0.5, 5), []
    for t in range(1, T + 1):
        total, step = alphas[:t] @ GRADIENTS[:t] + alphas[t] * GRADIENTS[t - 1], rates / t
        point = prox(START - step * total, step * alphas[: t + 1].sum(), 0.1, 0.2)
        expected.append(np.clip(point, -0.3, 0.6))
    opt = vrjax.optimistic_ftrl(
        lambda count: rates / (count + 1),
        weights=weights,
        penalty=penalties.elastic_net(0.1, 0.2),
        constraint=penalties.box(-0.3, 0.6),
    )
    np.testing.assert_allclose(drive(opt, given, START, T).params, expected, atol=1e-12)


def test_dual_averaging_equals_f6_with_no_hint():
    sums, t = np.cumsum(GRADIENTS, axis=0), np.arange(1, T + 1)[:, None]
    expected = prox(START - 0.3 * sums, 0.3 * (t + 1), 0.1, 0.2)
    opt = vrjax.dual_averaging(0.3, penalties.elastic_net(0.1, 0.2))
    np.testing.assert_allclose(drive(opt, given, START, T).params, expected, atol=1e-12)


def test_ftrl_takes_a_step_for_each_leaf_and_a_given_hint():
    params, ones = {"a": np.zeros(2), "b": np.zeros(())}, {"a": np.ones(2), "b": np.ones(())}
    opt = vrjax.optimistic_ftrl({"a": 0.5, "b": 2.0})
    hint = {"a": np.array([1.0, -1]), "b": np.array(2.0)}
    updates, _ = jax.jit(opt.update)(ones, opt.init(params), params, hint=hint)
    assert updates["a"].tolist() == [-1, 0] and updates["b"] == -6


@jax.jit
def _play(gradients, rate):
    opt = vrjax.optimistic_ftrl(rate, weights="linear", penalty=penalties.l1(0.1))
    return scan(opt, lambda x, step: gradients[step], jnp.zeros(5), T).params


@hypothesis.given(st.integers(0, 10_000), st.floats(1e-3, 10))
def test_regret_meets_f7(seed, rate):
    rng, alphas = np.random.default_rng(seed), np.arange(1, T + 1)
    g, rival = np.cumsum(rng.normal(size=(T, 5)), axis=0), rng.normal(size=5)
    x = np.vstack([np.zeros(5), _play(g, rate)])[:-1]
    regret = np.sum(g * (x - rival) + 0.1 * (np.abs(x) - np.abs(rival)), axis=1) * alphas
    surprises = alphas**2 * np.sum(np.diff(g, axis=0, prepend=0) ** 2, axis=1)
    assert np.all(np.cumsum(regret) <= rival @ rival / (2 * rate) + rate / 2 * np.cumsum(surprises))


def test_dual_averaging_finds_the_exact_support_under_noise():
    truth = np.array([2.0, 0, 0, -1, 0])
    noise = np.random.default_rng(0).normal(size=(2000, 5))
    opt = vrjax.dual_averaging(lambda count: 1 / jnp.sqrt(count + 1), penalty=penalties.l1(0.3))
    run = drive(opt, lambda x, t: x - truth + jnp.asarray(noise)[t], START, 2000)
    assert np.all((run.params[500:] == 0) == (truth == 0))
    np.testing.assert_allclose(run.reported[-1], [1.7, 0, 0, -0.7, 0], atol=0.2)


@pytest.mark.parametrize("anytime", [False, True])
def test_conversions_equal_algorithms_16_and_17_around_any_optimiser(anytime):
    points, velocity, averages = [START], 0, [START]
    for t in range(1, T + 1):
        velocity = 0.5 * velocity + t * F.gradient(averages[-1] if anytime else points[-1])
        points.append(points[-1] - 0.02 * velocity)
        averages.append(np.average(points, axis=0, weights=np.arange(1, t + 2)))
    convert = vrjax.anytime_online_to_batch if anytime else vrjax.online_to_batch
    run = drive(convert(optax.sgd(0.02, 0.5), weights="linear"), F.gradient, START, T)
    np.testing.assert_allclose(run.reported, averages[1:], atol=1e-12)
    np.testing.assert_allclose(run.params, (averages if anytime else points)[1:], atol=1e-12)


@pytest.mark.parametrize("convert", [vrjax.online_to_batch, vrjax.anytime_online_to_batch])
def test_weights_count_once_wherever_they_are_given(convert):
    def run(inner, outer):
        learner = vrjax.optimistic_ftrl(0.02, weights=inner, penalty=penalties.l1(0.1))
        opt = convert(optax.chain(optax.identity(), learner), weights=outer)
        return drive(opt, given, START, T).reported

    alone = vrjax.optimistic_ftrl(0.02, weights="linear", penalty=penalties.l1(0.1))
    t = np.arange(1, T + 2)[:, None]
    points = np.vstack([START, drive(alone, given, START, T).params])
    expected = (np.cumsum(t * points, axis=0) / np.cumsum(t, axis=0))[1:]
    for inner, outer in [("linear", None), ("uniform", "linear"), ("linear", "linear")]:
        np.testing.assert_allclose(run(inner, outer), expected, atol=1e-12)


def test_the_average_meets_f3():
    opt, t = vrjax.online_to_batch(vrjax.dual_averaging(0.5)), np.arange(2, 202)
    run = drive(opt, F.gradient, START, 200)
    squares = np.cumsum(np.sum(F.gradient(np.vstack([START, run.params])) ** 2, axis=1))[1:]
    assert np.all(F.value(run.reported) <= (np.sum((START - F.solution) ** 2) + squares / 4) / t)


@pytest.mark.slow
def test_solve_adds_the_penalty_for_a_learner_that_has_none():
    result = vrjax.solve(logistic_problem(l1=0.0), vrjax.dual_averaging(0.05), tol=1e-3)
    np.testing.assert_allclose(result.params, logistic_optimum(l1=0.0)[0], atol=0.1)


def test_bad_input_is_named():
    box, ftrl = penalties.box(0, 1), vrjax.optimistic_ftrl

    def step(opt):
        return jax.eval_shape(lambda x: opt.update(x, opt.init(x), x), START)

    for call, words in [
        (lambda: ftrl(-1.0), "learning_rate must not be negative"),
        (lambda: ftrl(1.0, weights="linaer"), "Did you mean 'linear'"),
        (lambda: ftrl(1.0, weights=lambda t: t - 1), "first weight"),
        (lambda: ftrl(1.0, hint="next"), "Unknown hint"),
        (lambda: ftrl(1.0, penalty=box, constraint=box), "With a constraint"),
        (lambda: step(ftrl(np.ones(3))), "shaped like the params"),
        (lambda: step(ftrl(np.ones(5), penalty=penalties.simplex())), "separable"),
        (lambda: step(ftrl(1.0, penalty=penalties.l1(np.ones(3)))), "one entry for each feature"),
        (lambda: vrjax.accelerated_dual_averaging(1, noise=1, strong_convexity=1), "not both"),
        (lambda: vrjax.universal_dual_averaging(0), "radius must be positive"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    for call, words in [
        (lambda: ftrl(None), "learning_rate must be a real number"),
        (lambda: ftrl(1.0, penalty=0.1), "vrjax.penalties"),
        (lambda: ftrl(1.0, constraint=penalties.l1(1)), "constraint must be"),
        (lambda: ftrl(1.0).init(np.arange(3)), "real floats"),
        (lambda: vrjax.online_to_batch(optax.sgd), "learner must be"),
    ]:
        with pytest.raises(TypeError, match=words):
            call()
