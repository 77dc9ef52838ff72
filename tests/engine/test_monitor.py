"""How a run ends, and what it says then."""

import jax
import numpy as np
import pytest

import vrjax
from tests.support import L2, D, N, data, logistic_optimum, logistic_problem
from vrjax import ConvergenceWarning, Status
from vrjax.engine.monitor import TRACE_LENGTH

X, Y = data()


def unconverged(advice, *arguments, **options):
    with pytest.warns(ConvergenceWarning, match=advice) as caught:
        result = jax.device_get(vrjax.solve(*arguments, **options))
    assert not result.converged and [warning.filename for warning in caught] == [__file__]
    return result


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["svrg", "saga"])
@pytest.mark.parametrize("budget", [0, 0.5, 2.25, 7])
def test_a_budget_is_kept_to_within_a_step(method, budget):
    options = {"learning_rate": 0.2, "max_passes": budget}
    result = unconverged("Raise max_passes", logistic_problem(), method, **options)
    slack = 1 if budget < 1 and method == "svrg" else 0  # no step comes before the first snapshot
    assert result.status == Status.BUDGET and budget <= result.passes <= budget + slack + 1 / N
    assert result.objective - logistic_optimum()[1] <= result.gap


def test_tol_zero_runs_the_whole_budget_and_a_long_trace_is_thinned_evenly():
    options = {"learning_rate": 0.2, "tol": 0, "max_passes": 4000}
    result = jax.device_get(vrjax.solve(logistic_problem(), "svrg", **options))  # and does not warn
    assert result.status == Status.BUDGET and result.passes == pytest.approx(4000)
    passes = result.trace.passes
    assert TRACE_LENGTH / 2 <= len(passes) <= TRACE_LENGTH and passes[-1] == result.passes
    np.testing.assert_allclose(passes[:-1], 12 * np.arange(len(passes) - 1))


@pytest.mark.parametrize("learning_rate", [30.0, 1e4, 1e300])
@pytest.mark.parametrize("method", ["svrg", "saga", "gradient_descent"])
def test_too_large_a_step_diverges_even_under_a_bounded_slope(method, learning_rate):
    learning_rate *= 10 if method == "gradient_descent" else 1
    options = {"learning_rate": learning_rate, "max_passes": 200}
    result = unconverged("diverged.*learning_rate", logistic_problem(1e-3, 0), method, **options)
    assert result.status == Status.DIVERGED and result.objective <= np.log(2) + 1e-15
    assert np.isfinite(result.params).all() and result.objective == np.nanmin(
        result.trace.objective
    )


def test_an_explosion_stops_early_and_returns_the_best_iterate():
    def rate(count):
        return np.float64(0.5) + 100 * (count >= 20)

    problem = vrjax.glm(X, Y, l2=1e-3)
    result = unconverged("diverged", problem, "gradient_descent", learning_rate=rate, tol=1e-14)
    assert result.passes < 50 and result.objective < result.trace.objective[0]
    value = np.mean((X @ result.params - Y) ** 2) / 2 + 1e-3 / 2 * result.params @ result.params
    assert result.objective == pytest.approx(value) and result.gap < result.trace.gap[0]


def test_a_step_too_small_to_move_is_not_blamed_on_precision():
    result = unconverged("budget", logistic_problem(), "gradient_descent", learning_rate=1e-30)
    assert result.status == Status.BUDGET


@pytest.mark.slow
def test_a_run_whose_objective_may_rise_stalls_too(float32):
    result = unconverged("float32", vrjax.glm(X, Y, "hinge", l2=L2), "sdca", tol=1e-9)
    assert result.status == Status.STALLED and result.passes < 1000


@pytest.mark.slow
def test_float32_certifies_the_default_and_stalls_below_its_precision(float32):
    result = vrjax.solve(logistic_problem(), "svrg")
    assert result.converged and result.params.dtype == np.float32
    for tol in (1e-8, 1e-12, 1e-60):
        result = unconverged("float32.*jax_enable_x64", logistic_problem(), "svrg", tol=tol)
        assert result.status == Status.STALLED and result.passes < 300
        assert float(result.objective) - logistic_optimum()[1] <= result.gap < 1e-6


def test_with_no_tol_float32_settles_for_what_it_can_prove_and_records_it(float32):
    assert vrjax.solve(logistic_problem(), "svrg").tol == np.float32(1e-6)
    passes = vrjax.solve(logistic_problem(), "svrg", tol=1e-4).passes
    result = vrjax.solve(logistic_problem(), "svrg", max_passes=passes)
    assert result.converged and result.tol == np.float32(1e-4)
    assert 1e-6 * result.objective < result.gap <= result.tol * result.objective
    strict = unconverged("tol is 1e-06", logistic_problem(), "svrg", tol=1e-6, max_passes=passes)
    assert strict.tol == np.float32(1e-6)


def test_float64_has_a_floor_too():
    result = unconverged("float64", logistic_problem(), "svrg", learning_rate=0.2, tol=1e-20)
    assert result.status == Status.STALLED and 0 < result.gap < 1e-14


@pytest.mark.slow
def test_a_problem_with_no_gap_converges_by_stationarity_whatever_its_units():
    for scale in (1e-6, 1, 1e6):
        result = vrjax.solve(vrjax.glm(X * scale, Y / scale), "fista")
        assert result.converged and result.gap == np.inf
        np.testing.assert_allclose(result.params * scale**2, np.linalg.lstsq(X, Y)[0], atol=1e-5)


def test_an_optimum_at_zero_converges():
    exact = vrjax.solve(vrjax.glm(X, X @ np.ones(D)), "fista")
    assert exact.converged and np.allclose(exact.params, 1, atol=1e-9)
    for problem in (vrjax.glm(X, 0 * Y, l1=0.1), vrjax.glm(0 * X, Y, l2=L2), vrjax.glm(0 * X, Y)):
        result = vrjax.solve(problem, "fista")
        assert result.converged and result.passes == 1 and not np.any(result.params)


@pytest.mark.slow
def test_the_rounding_of_an_early_gap_does_not_become_a_later_one(float32):
    """With one class and an intercept, the infimum is 0, so no gap may be below the objective."""
    X = np.random.default_rng(0).normal(size=(2000, 10))

    def solve(y):
        return vrjax.solve(vrjax.glm(X, y, "logistic", l2=1e-2, fit_intercept=True))

    results = jax.vmap(solve)(np.outer([0.0, 1.0], np.ones(2000)))
    assert (results.gap >= results.objective).all()
