import _thread
import functools
import pathlib
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax
from tests.support import L1, L2, D, N, data, logistic_optimum, logistic_problem, no_compiling
from vrjax.engine.job import make_job, run_whole
from vrjax.problems.certificates import duality


def test_the_detector_of_compiling_works():
    with pytest.raises(AssertionError), no_compiling():
        jax.jit(lambda x: x + 1)(1)


def test_the_default_call_gives_a_certified_answer_and_its_history():
    result = jax.device_get(vrjax.solve(logistic_problem()))
    best, optimum = logistic_optimum()
    assert result.converged and result.status == vrjax.Status.CONVERGED
    assert result.method in vrjax.methods()
    assert -1e-13 <= result.objective - optimum <= result.gap <= 1e-6 * result.objective
    np.testing.assert_allclose(result.params, best, atol=5e-3)
    passes, objective, gap = result.trace[:3]
    assert (np.diff(passes) > 0).all() and (objective - optimum <= gap + 1e-13).all()
    assert objective[0] == pytest.approx(np.log(2))
    assert (passes[-1], objective[-1], gap[-1]) == (result.passes, result.objective, result.gap)
    assert f"{result.method}, converged after" in repr(result)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", ["glm", "finite_sum", "sweep"])
def test_a_warm_start_shares_the_program_of_a_cold_one(kind):
    problem, run = logistic_problem(), vrjax.solve
    if kind == "finite_sum":
        problem = vrjax.finite_sum(lambda w, row: (row[0] @ w - row[1]) ** 2, data(), np.ones(D))
    if kind == "sweep":
        run = functools.partial(vrjax.sweep, method="svrg", seeds=2)
    cold = jax.device_get(run(problem))
    with no_compiling():
        warm = jax.device_get(run(problem, params=cold.params.reshape(-1, D)[0]))
    assert np.all(warm.converged) and np.max(warm.passes) < np.min(cold.passes) / 2


@pytest.mark.slow
def test_a_second_solve_of_the_same_shapes_does_not_compile():
    vrjax.solve(logistic_problem(), "svrg", learning_rate=0.2)
    vrjax.solve(logistic_problem())
    steps = [0.1, 1, np.float32(0.3), np.float64(0.3), np.array(0.3), jnp.ones(()) / 4]
    keys = [None, 1, np.int64(2), jax.random.key(3), jax.random.PRNGKey(4), 5]
    with no_compiling():
        for seed, (step, key) in enumerate(zip(steps, keys, strict=True)):
            problem = vrjax.glm(*data(seed=seed), "logistic", l1=seed / 100, l2=1 + seed)
            limits = {"tol": 10.0 ** -(3 + seed), "max_passes": 900 + seed, "key": key}
            assert vrjax.solve(problem, "svrg", learning_rate=step, **limits).converged
            assert vrjax.solve(problem, **limits).converged


@pytest.mark.slow
def test_a_warm_start_at_the_optimum_stops_at_the_first_check():
    best = logistic_optimum()[0]
    result = vrjax.solve(logistic_problem(), "fista", best.tolist())
    assert result.converged and result.passes == 1
    np.testing.assert_array_equal(result.params, best)


@pytest.mark.slow
def test_solve_under_jit_and_vmap_builds_its_problem_from_traced_data():
    def fit(X, y, l1):
        return vrjax.solve(vrjax.glm(X, y, "logistic", l1=l1, l2=L2), tol=1e-9)

    strengths = [0.001, L1, 10.0]
    results = jax.device_get(jax.jit(jax.vmap(fit, (None, None, 0)))(*data(), np.array(strengths)))
    assert results.converged.all() and results.passes[2] < results.passes[0]
    optima = [logistic_optimum(l1)[1] for l1 in strengths]
    np.testing.assert_allclose(results.objective, optima, rtol=2e-9)
    assert "3 runs: 3 converged" in repr(results)


@pytest.mark.slow
def test_solve_under_jit_may_close_over_everything_and_does_not_warn():
    problem = logistic_problem()
    result = jax.jit(lambda: vrjax.solve(problem, "gradient_descent", max_passes=3))()
    assert result.status == vrjax.Status.BUDGET and result.passes == 3


@pytest.mark.slow
def test_an_optax_transformation_gets_minibatch_gradients_and_their_rows():
    """With no penalty, the given gradient less one taken from the given rows is zero."""
    problem = logistic_problem(0.0, 0.0)

    def update(gradient, state, params, *, indices, **extra):
        assert indices.shape == (8,)
        return 1 + 1e6 * (gradient - problem.gradient(params, indices)), state

    opt = optax.GradientTransformationExtraArgs(lambda params: (), update)
    opt = optax.chain(opt, optax.scale(1e-3))
    result = vrjax.solve(problem, opt, batch_size=8, tol=0, max_passes=2)
    np.testing.assert_allclose(result.params, 1e-3 * 2 * N / 8, rtol=1e-6)
    assert result.passes == 2 and result.method == "optax"


@pytest.mark.slow
def test_an_optax_factory_minimises_the_penalised_objective():
    optimum = logistic_optimum(0.0, L2)[1]
    options = {"learning_rate": optax.cosine_decay_schedule(0.1, 600), "tol": 1e-2}
    result = vrjax.solve(logistic_problem(0.0, L2), optax.adam, **options)
    assert result.converged and result.objective - optimum <= result.gap


@pytest.mark.slow
def test_a_name_a_factory_and_a_built_method_run_alike():
    problem = logistic_problem()
    named = vrjax.solve(problem, "svrg", learning_rate=0.2, key=3)
    for result in (
        vrjax.solve(problem, vrjax.svrg, learning_rate=0.2, key=3),
        vrjax.solve(problem, vrjax.svrg(problem, learning_rate=0.2, key=3)),
        vrjax.solve(problem, lambda p, key: vrjax.svrg(p, learning_rate=0.2, key=key), key=3),
    ):
        np.testing.assert_allclose(result.params, named.params, atol=1e-13)
        assert result.passes == named.passes


@pytest.mark.slow
def test_progress_shows_a_bar_and_changes_nothing(capsys):
    quiet = vrjax.solve(logistic_problem())
    assert capsys.readouterr() == ("", "")
    shown = vrjax.solve(logistic_problem(), progress=True)
    assert "gap=" in capsys.readouterr().err
    np.testing.assert_array_equal(shown.params, quiet.params)


@pytest.mark.slow
def test_an_optax_line_search_gets_the_objective_on_its_rows():
    problem = logistic_problem(l1=0.0)
    result = vrjax.solve(problem, optax.lbfgs(), batch_size=N, tol=0, max_passes=1)
    assert result.objective < 0.9 * problem.objective(np.zeros(D))


def test_ctrl_c_stops_a_long_solve():
    """The budget is minutes of work, and an interrupt that waited for it would come too late."""
    options = {"method": "svrg", "learning_rate": 0.2, "tol": 0}
    vrjax.solve(logistic_problem(), max_passes=1, **options)
    timer = threading.Timer(0.2, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        vrjax.solve(logistic_problem(), max_passes=1e7, **options)
    timer.join()
    rounds = [entry.locals["until"] for entry in caught.traceback if "until" in entry.locals]
    assert rounds and max(rounds) < 1e7
    assert vrjax.solve(logistic_problem(), "svrg", learning_rate=0.2).converged


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"problem": data()}, "takes a problem first"),
        ({"method": "sagga"}, "Did you mean 'saga'"),
        ({"method": "SVRG"}, "Did you mean 'svrg'"),
        ({"method": 3}, "method must be a name"),
        ({"method": lambda problem: 3}, "must return an optax transformation"),
        ({"method": optax.sgd(0.1), "learning_rate": 1}, "already built"),
        ({"problem": vrjax.glm(*data(), "hinge", l2=1)}, "svrg does not suit.*differentiable"),
        ({"learning_rte": 0.1}, "Did you mean 'learning_rate'"),
        ({"max_pass": 10}, "Did you mean 'max_passes'"),
        ({"learning_rate": -1}, "learning_rate must not be negative"),
        ({"learning_rate": 0}, "learning_rate must be positive"),
        ({"learning_rate": np.nan}, "learning_rate must be finite"),
        ({"learning_rate": "theroy"}, "Did you mean 'theory'"),
        ({"learning_rate": [0.1, 1]}, "vrjax.sweep"),
        ({"batch_size": 0}, "batch_size must be at least 1"),
        ({"batch_size": 2.5}, "batch_size must be a Python integer"),
        ({"tol": -1}, "tol must not be negative"),
        ({"tol": "tight"}, "tol must be a real number"),
        ({"max_passes": np.nan}, "max_passes must be finite"),
        ({"params": np.zeros(D + 1)}, r"params has shape \(7,\)"),
        ({"params": np.full(D, np.nan)}, "params must be finite"),
        ({"key": "seed"}, "key must be"),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(change, cause):
    with no_compiling(), pytest.raises((ValueError, TypeError), match=cause):
        vrjax.solve(**{"problem": logistic_problem(), "method": "svrg"} | change)


def test_importing_changes_no_setting_and_loads_no_optional_library():
    script = """
import os, sys, jax, optax, scipy.sparse
before = dict(os.environ), dict(jax.config.values)
import vrjax, vrjax.cli
assert before[0] == os.environ and before[1].items() <= jax.config.values.items()
assert not {"sklearn", "matplotlib", "pandas"} & sys.modules.keys()
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    root = pathlib.Path(vrjax.__file__).parents[1]
    subprocess.run([sys.executable, "-c", script], cwd=root, check=True)


@pytest.mark.parametrize(("l2", "needed"), [(0.1, False), (0.0, True)])
def test_stationarity_is_traced_only_where_a_gap_may_be_lacking(l2, needed, monkeypatch):
    calls, stationarity = [], duality._stationarity
    monkeypatch.setattr(duality, "_stationarity", lambda *a: calls.append(1) or stationarity(*a))
    job = make_job(vrjax.glm(*data(), l2=l2), "fista", {})
    jax.eval_shape(lambda job: run_whole(job), job)
    assert bool(calls) == needed
