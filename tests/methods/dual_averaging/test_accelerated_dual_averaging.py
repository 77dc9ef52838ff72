import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import sklearn.svm

import vrjax
from tests.driving import Quadratic, decay, drive, over_seeds, quadratic, scan
from tests.support import data, logistic_optimum, logistic_problem, prox
from vrjax import penalties

F, START = quadratic(smallest=0.01), np.zeros(5)
HARD = Quadratic(np.diag(np.geomspace(1, 1e-8, 24)), np.ones(24))
ada = vrjax.accelerated_dual_averaging


def noisy(gradient, seed, sigma):
    key = jax.random.key(seed)
    return lambda x, t: gradient(x) + sigma * jax.random.normal(jax.random.fold_in(key, t), x.shape)


def ridge(mu):
    """The minimiser of F with an l2 term, and the error of a point."""
    best = np.linalg.solve(F.hessian + mu * np.eye(5), F.hessian @ F.solution)
    return best, Quadratic(F.hessian + mu * np.eye(5), best).value


@pytest.mark.parametrize("regime", ["i", "ii", "iii"])
def test_equals_corollary_f411(regime):
    L, l1, mu = 1.0, 0.02, 0.05
    share = (2 * (L + mu) / mu) ** -0.5
    alphas, x, total, expected = [1.0], [START], 0, [START]
    for t in range(2, 42):
        g = F.gradient(expected[-1])
        total = total + alphas[-1] * g
        alphas.append(sum(alphas) * share / (1 - share) if regime == "iii" else t)
        eta = {"i": 4 * L + 0.3 * t**1.5, "ii": 4 * L, "iii": 0}[regime]
        z = -(total + alphas[-1] * g)
        x.append(prox(z, sum(alphas), l1, 0) / (eta + sum(alphas) * mu))
        expected.append(np.average(x, axis=0, weights=alphas))
    options = {"i": {"noise": 0.3}, "ii": {}, "iii": {"strong_convexity": mu}}[regime]
    run = drive(ada(L, penalties.elastic_net(l1, mu), **options), F.gradient, START, 40)
    np.testing.assert_allclose(run.params, expected[1:], atol=1e-12)
    np.testing.assert_array_equal(run.reported, run.params)
    if regime == "ii":
        learner = vrjax.optimistic_ftrl(
            0.25, weights="linear", penalty=penalties.elastic_net(l1, mu)
        )
        parts = drive(vrjax.anytime_online_to_batch(learner), F.gradient, START, 40)
        np.testing.assert_allclose(parts.params, expected[1:], atol=1e-12)
        np.testing.assert_allclose(parts.state.iterate, x[-1], atol=1e-12)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("eta", "mu", "sigma"), [(None, 0, 0), (0.1, 0, 0.1), (None, 0.1, 0.1)])
def test_meets_bounds_i_and_ii_at_every_step(eta, mu, sigma):
    opt, (_, error) = ada(1.0, penalties.l2(mu), noise=eta), ridge(mu)
    points = over_seeds(lambda s: scan(opt, noisy(F.gradient, s, sigma), START, 2000).params, 16)
    T, square, variance = np.arange(2, 2002), F.solution @ F.solution, 5 * sigma**2
    bound = 4.25 * square
    bound += (eta * square + 4 * variance / eta) * T**1.5 if eta else 0
    bound += 8 * variance * T / mu if mu else 0
    assert np.all(error(points).mean(axis=0) <= bound / (T * (T + 1)))


@pytest.mark.parametrize(("l2", "mu"), [(0.01, 0.01), (0.0, 0.01), (0.05, 0.01)])
def test_meets_the_linear_bound_wherever_the_strong_convexity_lies(l2, mu):
    run = drive(ada(1.0, penalties.l2(l2), strong_convexity=mu), F.gradient, START, 600)
    rate = 1 - (2 * (1 + max(l2, mu)) / mu) ** -0.5
    bound = np.sum(F.gradient(START) ** 2) / (2 * mu) * rate ** np.arange(1, 601)
    assert np.all(ridge(l2)[1](run.params) <= bound)


def test_the_linear_rate_reaches_the_optimum_from_any_start():
    run = drive(ada(1.0, penalties.l2(0.05), strong_convexity=0.05), F.gradient, START + 3, 600)
    np.testing.assert_allclose(run.params[-1], ridge(0.05)[0], atol=1e-8)


def test_a_million_float32_steps_stay_at_the_optimum(float32):
    curvatures, centre = np.float32([1, 0.1, 0.01]), np.float32([1, -2, 0.05])
    opt = ada(1.0, penalties.elastic_net(0.01, 0.1), strong_convexity=0.1)

    def step(_, carry):
        updates, state = opt.update(curvatures * (carry[1] - centre), *carry)
        return state, optax.apply_updates(carry[1], updates)

    state, x = jax.jit(lambda x: jax.lax.fori_loop(0, 10**6, step, (opt.init(x), x)))(jnp.zeros(3))
    assert x.dtype == np.float32
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))
    np.testing.assert_allclose(
        x, prox(curvatures * centre, 1, 0.01, 0) / (curvatures + 0.1), 0, 1e-5
    )


def test_acceleration_turns_one_over_t_into_its_square():
    def power(opt):
        return decay(HARD.value(drive(opt, HARD.gradient, np.zeros(24), 2000).reported), 40, 2000)

    assert 0.9 < power(vrjax.dual_averaging(1.0)) < 1.1
    assert 1.85 < power(ada(1.0)) < 2.2


def test_universal_equals_theorem_f421():
    R, l1, start = 1.2, 0.01, np.full(5, 0.1)
    x, bar, hint, total, squares, pull, expected = start, start, 0, 0, 0, 0, []
    for t in range(1, 31):
        g, before = F.gradient(bar), 2 / R * np.sqrt(squares)
        total, squares, hint = total + t * g, squares + (t * (g - hint)) ** 2, g
        eta, mass = 2 / R * np.sqrt(squares), (t + 1) * (t + 2) / 2
        pull = pull + (eta - before) * x
        x = np.clip(prox(pull - total - (t + 1) * hint, mass, l1, 0) / eta, start - R, start + R)
        bar = bar + (t + 1) / mass * (x - bar)
        expected.append(bar)
    run = drive(vrjax.universal_dual_averaging(R, penalties.l1(l1)), F.gradient, start, 30)
    np.testing.assert_allclose(run.reported, expected, atol=1e-10)


@pytest.mark.slow
def test_universal_gets_both_rates_with_one_setting():
    R, d, T = 4.0, 24, np.arange(2, 3002)
    opt, mass = vrjax.universal_dual_averaging(R, penalties.box(-2, 2)), T * (T + 1) / 2
    squares, centre = mass * (2 * T + 1) / 3, np.linspace(-1, 1, d)

    def mean_error(gradient, error, sigma):
        points = over_seeds(lambda s: scan(opt, noisy(gradient, s, sigma), np.zeros(d), 3000)[1], 4)
        return error(points).mean(axis=0)

    for smallest, sigma, power in [(1e-8, 0.0, 1.8), (0.1, 0.1, 0.3)]:
        f = quadratic(d, smallest)._replace(solution=centre)
        first = 2**0.5 * np.abs(f.gradient(np.zeros(d))).sum()
        errors = mean_error(f.gradient, f.value, sigma)
        bound = 6 * d * (2 * R) ** 2 + 2 * R * (first + d * sigma * np.sqrt(6 * squares))
        assert np.all(errors <= bound / mass) and decay(errors, 100, 3000) > power
    errors = mean_error(lambda x: jnp.sign(x - centre), lambda x: np.abs(x - centre).sum(-1), 0.0)
    assert np.all(errors <= 2 * R * d * 2 * np.sqrt(squares) / mass)
    assert decay(errors, 100, 3000) > 0.45


@pytest.mark.parametrize("scale", [1e-12, 1e25])
def test_universal_ignores_the_scale_of_the_gradients(float32, scale):
    opt = vrjax.universal_dual_averaging(3.0)
    run = drive(opt, lambda x, _: scale * (x - 1), jnp.zeros(2), 200)
    np.testing.assert_allclose(run.params[-1], 1, atol=1e-3)


@pytest.mark.parametrize("factory", [ada, vrjax.universal_dual_averaging])
def test_every_query_lies_in_a_constraint_that_is_not_separable(factory):
    target = np.array([1.0, 0.6, -1, 0, 0])
    run = drive(factory(2.0, penalties.simplex()), lambda x, _: x - target, np.full(5, 0.2), 500)
    assert run.params.min() >= 0 and np.abs(run.params.sum(axis=1) - 1).max() < 1e-12
    np.testing.assert_allclose(run.params[-1], [0.7, 0.3, 0, 0, 0], atol=1e-3)


@pytest.mark.slow
def test_solve_grows_a_radius_that_it_guessed_too_small():
    X, y = data()
    problem = vrjax.glm(X * np.geomspace(1, 0.02, 6), y, l2=1e-6, fit_intercept=True)
    result = vrjax.solve(problem, "universal_dual_averaging", tol=1e-3, max_passes=5000)
    assert np.abs(result.params.coef).max() > 5


@pytest.mark.slow
def test_the_radius_does_not_run_away_where_the_objective_is_flat():
    """Rare features that occur in one class only may grow for free under a bare hinge loss."""
    rng = np.random.default_rng(0)
    X = rng.random((200, 60)) < np.geomspace(0.9, 0.005, 60)
    problem = vrjax.glm(X * 1.0, rng.random(200) < 0.25, loss="hinge")
    result = vrjax.solve(problem, "universal_dual_averaging", tol=0, max_passes=600)
    assert result.status == vrjax.Status.BUDGET and result.objective < 0.45


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["accelerated_dual_averaging", "dual_averaging"])
def test_solve_steadies_the_steps_on_minibatches(name):
    result = vrjax.solve(logistic_problem(), name, batch_size=4, tol=3e-3)
    assert result.objective == pytest.approx(logistic_optimum()[1], rel=3e-3)


@pytest.mark.slow
def test_solve_runs_the_universal_method_on_a_hinge_loss():
    X, y = data()
    svm = sklearn.svm.LinearSVC(C=1 / (0.1 * len(y)), loss="hinge", fit_intercept=False, tol=1e-8)
    problem = vrjax.glm(X, y, loss="hinge", l2=0.1)
    result = vrjax.solve(problem, "universal_dual_averaging", tol=0, max_passes=3000)
    np.testing.assert_allclose(result.params, svm.fit(X, y).coef_[0], atol=1e-2)
