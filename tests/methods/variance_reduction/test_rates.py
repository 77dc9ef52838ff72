"""Each proven rate, as a mean over vmapped seeds at the theorem's settings."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax
from tests.methods.variance_reduction.runs import START, whole_stages
from tests.support import N, data, logistic_gradient, logistic_optimum, logistic_problem, loop

MU = 0.2
SOLUTION, OPTIMUM = logistic_optimum(0.0, MU)
ROW_SMOOTHNESS = (data()[0] ** 2).sum(axis=1) / 4
L = ROW_SMOOTHNESS.max() + MU
H = np.mean([np.sum((logistic_gradient(SOLUTION, [i]) + MU * SOLUTION) ** 2) for i in range(N)])


def excess(points):
    X, y = data()
    value = np.logaddexp(0, -y * (points @ X.T)).mean(axis=-1) + MU / 2 * (points**2).sum(axis=-1)
    return value - OPTIMUM


def distance(points):
    return ((points - SOLUTION) ** 2).sum(axis=-1)


EXCESS, DISTANCE = excess(START), distance(START)


def run(name, stages, **options):
    """The state, params and reported point of 100 seeds after each stage."""

    def one(key):
        opt = getattr(vrjax, name)(logistic_problem(0.0, MU), batch_size=1, key=key, **options)
        return whole_stages(opt, START, stages)

    return jax.device_get(jax.jit(jax.vmap(one))(jnp.arange(100)))


def assert_below(errors, bound, falls_to=1e-3):
    """The mean is under the bound at every stage, and the bound itself says something."""
    assert bound[-1] < falls_to * bound[0]
    assert (errors.mean(axis=0) <= bound + 1e-14).all()


def powers(factor, count):
    return factor ** np.arange(1, count + 1)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("nu", ["mu", 0])
def test_s2gd_theorems_4_and_6(nu):
    plan = vrjax.theory.s2gd_plan(N, L / MU, 1e-4, nu=nu)
    c = vrjax.theory.s2gd_contraction(L / MU, plan.step_size, plan.inner_steps, nu)
    options = {"learning_rate": plan.step_size / L, "inner_steps": plan.inner_steps, "nu": nu}
    assert c**plan.epochs <= 1e-4
    assert_below(excess(run("s2gd", plan.epochs, **options)[1]), EXCESS * powers(c, plan.epochs))


@pytest.mark.slow
def test_s2gd_theorem_8_where_half_the_directions_are_flat():
    X, y = data(4, 8)
    problem, nearest = vrjax.glm(X, y), np.linalg.pinv(X) @ y
    smoothness = np.max(np.sum(X**2, axis=1))
    plan = vrjax.theory.s2gd_convex_plan(4, smoothness, 0.02, failure_probability=0.1)
    options = {name: getattr(plan, name) for name in plan._fields[2:]}

    def last(key):
        opt = vrjax.s2gd(problem, batch_size=1, key=key, **options)
        return problem.objective(whole_stages(opt, np.zeros(8), plan.epochs)[1][-1])

    errors = jax.jit(jax.vmap(last))(jnp.arange(20))
    assert np.mean(errors <= 0.02 * 0.5 + 0.01 * nearest @ nearest) >= 0.9


def test_k_svrg_theorem_e_4_2_1_on_a_loss_that_is_not_convex():
    X, y = data()
    # The second derivative of r² / (1 + r²) lies between -1/2 and 2.
    problem = vrjax.finite_sum(
        lambda w, row: 1 - 1 / (1 + (row[0] @ w - row[1]) ** 2), (X, y), START
    )
    plan = vrjax.theory.k_svrg_nonconvex_plan(N, 8 * ROW_SMOOTHNESS.max())
    points = loop(vrjax.k_svrg(problem, **plan.options), START, 50_000).params
    residuals = points @ X.T - y
    squares = np.sum((2 * residuals / (1 + residuals**2) ** 2 @ X / N) ** 2, axis=1)
    values = np.mean(1 - 1 / (1 + residuals**2), axis=1)
    bound = plan.constant * (values[0] - values[-1])
    assert bound / 4 < squares.sum() < bound and squares[-1] < squares[0] / 10


@pytest.mark.slow
def test_r_svrg_theorem_3_2():
    eta, options = 1 / (5 * L), {"length": "geometric", "sampling": "uniform", "output": "average"}
    _, last, average = run("scsg", 60, learning_rate=eta, snapshot_size=N, **options)
    factor = max(2 * eta * L, 1 / (1 + MU * eta * N * (1 - 3 * eta * L)))
    bound = (DISTANCE + 4 * eta * N * EXCESS) * powers(factor, 60)
    assert_below(distance(last) + 2 * eta * N * excess(last), bound)
    constant = (4 * eta**2 * L * N * EXCESS + DISTANCE) / (2 * eta * N * (1 - 2 * eta * L))
    assert_below(excess(average), constant / np.arange(1, 61), 0.02)


@pytest.mark.slow
def test_scsg_theorems_3_5_and_3_7():
    eta, size = 1 / (40 * L), 24
    assert 2 - 8 * eta * L - (1 + 13 * eta * L) * (1 + MU * eta * size) > 0
    options = {"length": "geometric", "sampling": "uniform", "output": "average"}
    _, last, average = run("scsg", 200, learning_rate=eta, snapshot_size=size, **options)
    fall = EXCESS * powers(1 / (1 + MU * eta * size), 200)
    assert_below(excess(last), 2 * fall / (MU * eta * size) + 9 * H / (2 * MU * size), 0.05)
    assert_below(distance(last), 4 * fall / MU + 9 * eta * H / MU, 0.05)
    early = (4 * eta * size * EXCESS + DISTANCE) / (eta * size * np.arange(1, 201))
    assert_below(excess(average), (early + 9 * eta * H) / (2 - 26 * eta * L), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["v1", pytest.param("v2", marks=pytest.mark.slow)])
def test_k_svrg_theorems_e_4_1_1_and_2(variant):
    state, last, _ = run("k_svrg", 400, k=4, variant=variant, learning_rate="theory")
    eta = (2 * (1 - 11 / (2 * N)) / 5 if variant == "v1" else 1 / 3) / (MU * N + 2 * L)
    np.testing.assert_allclose(state.setup.base_rate, eta)
    # The Lyapunov function is at least the distance, and starts below this since σ <= 1.
    assert_below(distance(last), (DISTANCE + eta * N / L * H) * powers((1 - eta * MU) ** 12, 400))


@pytest.mark.slow
def test_dasvrda_theorem_5_3():
    gamma, restart = (3 + math.sqrt(9 + 8 / (N + 1))) / 2, 3
    rho = 2 * (1 + gamma * (N + 1)) * ROW_SMOOTHNESS.mean() / MU
    rho /= ((1 - 1 / gamma) * (restart + 1) * N) ** 2
    reported = run("dasvrda", 6 * restart, learning_rate="theory", restart=restart)[2]
    assert_below(excess(reported[:, restart - 1 :: restart]), EXCESS * powers(rho, 6))


def test_prox_svrg_theorem_1():
    eta, m = 0.1 / L, math.ceil(100 * L / MU)
    rho = (1 / (MU * eta * m) + 4 * L * eta * (m + 1) / m) / (1 - 4 * L * eta)
    last = run("svrg", 8, learning_rate=eta, inner_steps=m, snapshot="average")[1]
    assert_below(excess(last), EXCESS * powers(rho, 8), 0.3)


def test_saga_corollary():
    eta = 1 / (2 * (MU * N + L))
    # The table starts at zero, so the part of the constant that measures it is at most n H / L.
    bound = (DISTANCE + N * (EXCESS + H / L) / (MU * N + L)) * powers((1 - eta * MU) ** N, 30)
    assert_below(distance(run("saga", 30, learning_rate=eta)[1]), bound)


def test_sag_theorem_1():
    constant = EXCESS + 4 * L / N * DISTANCE + H / (16 * L)
    factor = (1 - min(MU / (16 * L), 1 / (8 * N))) ** N
    last = run("sag", 80, learning_rate=1 / (16 * L))[1]
    assert_below(excess(last), constant * powers(factor, 80))


def test_loopless_svrg_theorem_3_5():
    eta, p, steps = 1 / (6 * L), 1 / N, 1200

    def one(key):
        opt = vrjax.loopless_svrg(logistic_problem(0.0, MU), learning_rate=eta, key=key)

        def step(carry, _):
            updates, state = opt.update(None, *carry)
            return (state, carry[1] + updates), carry[1] + updates

        return jax.lax.scan(step, (opt.init(START), START), length=steps)[1]

    points = np.asarray(jax.jit(jax.vmap(one))(jnp.arange(50)))
    lyapunov = DISTANCE + 4 * eta**2 / p * 2 * L * EXCESS
    assert_below(distance(points), lyapunov * powers(max(1 - eta * MU, 1 - p / 2), steps))


def test_katyusha_theorem_2_1():
    reported = run("katyusha", 20, learning_rate="theory", restart=None)[2]
    # With m σ / L above 3/4 the factor is 2/3 a stage, for P(x̃) - P* + |z - x*|² / (2 α m).
    assert 2 * N * MU / L > 0.75
    assert_below(excess(reported), (EXCESS + 3 * L / (8 * N) * DISTANCE) * powers(2 / 3, 20))
