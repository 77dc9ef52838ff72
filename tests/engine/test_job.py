"""A program that runs the user's code lasts as long as that code, and no longer."""

import functools
import gc
import warnings
import weakref
from typing import NamedTuple

import jax
import numpy as np
import optax
import pytest

import vrjax
from tests.support import logistic_gradient, logistic_problem, no_compiling
from vrjax._closures import Recent, recipe
from vrjax.backend.frozen import calls_back
from vrjax.engine.plan import warn_if_built_on_another

BRIEFLY = {"tol": 0, "max_passes": 3}


def chain(problem):
    return optax.chain(vrjax.svrg_gradient(problem), optax.adam(0.1))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "run",
    [
        lambda p, _: vrjax.solve(p, chain(p), **BRIEFLY),
        lambda p, _: vrjax.solve(p, vrjax.svrg(p), **BRIEFLY),
        lambda p, _: vrjax.solve(p, lambda: chain(p), **BRIEFLY),
        lambda p, _: vrjax.solve(p, functools.partial(vrjax.sgd, learning_rate=0.1), **BRIEFLY),
        lambda p, _: vrjax.solve(p, "sgd", learning_rate=lambda t: p.l2 / (1 + t), **BRIEFLY),
        lambda p, folder: vrjax.solve(p, chain(p), checkpoint=folder, **BRIEFLY),
        lambda p, _: vrjax.sweep(p, chain(p), seeds=2, **BRIEFLY),
        lambda p, _: vrjax.path(p, l1=[0.1, 0.01], method=lambda q: vrjax.svrg(q), **BRIEFLY),
    ],
)
def test_a_dropped_optimiser_takes_its_programs_and_their_data_with_it(run, tmp_path):
    run(logistic_problem(), tmp_path / "first")
    gc.collect()
    programs = len(jax.devices()[0].client.live_executables())
    problem = logistic_problem()
    matrix = weakref.ref(problem.X.values)
    run(problem, tmp_path / "second")
    del problem
    gc.collect()
    assert matrix() is None
    assert len(jax.devices()[0].client.live_executables()) <= programs


class Settings:
    def schedule(self, count):
        return 0.1 / (1 + count)


@pytest.mark.slow
def test_code_that_is_still_held_keeps_its_program():
    optimiser, settings = optax.adam(0.1), Settings()

    def each(rate):
        vrjax.solve(logistic_problem(), optimiser, **BRIEFLY)
        vrjax.solve(logistic_problem(), optax.adam, learning_rate=rate, **BRIEFLY)
        vrjax.solve(logistic_problem(), "sgd", learning_rate=settings.schedule, **BRIEFLY)

    each(0.1)
    gc.collect()
    with no_compiling():
        each(0.2)


@pytest.mark.slow
def test_new_code_never_gets_the_program_of_the_code_that_it_replaces():
    problem = logistic_problem()
    slope = logistic_gradient(np.zeros(problem.num_features))
    start = np.sign(slope) * np.maximum(np.abs(slope) - problem.l1, 0)
    for rate in (0.1, 0.2, 0.3):
        schedule = optax.constant_schedule(rate)
        found = vrjax.solve(
            problem, "gradient_descent", learning_rate=schedule, tol=0, max_passes=1
        )
        del schedule
        np.testing.assert_allclose(found.params, -rate * start / (1 + rate * problem.l2))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "run",
    [
        lambda p, rate: vrjax.solve(p, optax.adam(rate), **BRIEFLY),
        lambda p, rate: vrjax.solve(p, optax.adamw(optax.linear_schedule(rate, 0, 9)), **BRIEFLY),
        lambda p, rate: vrjax.solve(p, "sgd", learning_rate=lambda t: rate / (1 + t), **BRIEFLY),
        lambda p, rate: vrjax.sweep(
            p, functools.partial(vrjax.svrg, learning_rate=rate), seeds=2, **BRIEFLY
        ),
    ],
)
def test_an_optimiser_that_is_made_again_keeps_its_program(run):
    first = run(logistic_problem(), 0.1)
    gc.collect()
    with no_compiling():
        again = run(logistic_problem(), 0.1)
    np.testing.assert_array_equal(again.params, first.params)
    assert not np.allclose(run(logistic_problem(), 0.2).params, first.params)


def test_a_closure_stands_for_another_only_while_their_variables_agree():
    def made(rate):
        def assign(new):
            nonlocal rate
            rate = new

        return lambda count: rate, assign

    recent, (old, assign) = Recent(2, recipe), made(0.1)
    assert recent.like(old) is old and recent.like(made(0.1)[0]) is old
    assign(0.2)
    assert recent.like(made(0.1)[0])(0) == 0.1
    heavy = made(np.ones(3))[0]
    assert recent.like(heavy) is heavy and recent.like(made(np.ones(3))[0]) is not heavy


class Halfway(NamedTuple):
    start: jax.Array

    def reported(self, params):
        return self.start + Settings.share * (params - self.start)


@pytest.mark.slow
def test_a_global_that_only_the_checks_read_is_followed(monkeypatch):
    def method(problem):
        return vrjax.extend.Stages(
            name="shift",
            problem=problem,
            init=lambda params, _: Halfway(params),
            step=lambda inner, params, batch, tick: (inner, params + 1),
            length=1,
            passes=lambda inner, steps: steps,
            diagnostics=lambda inner: {"mark": Settings.mark + 0 * inner.start[0]},
        ).transformation()

    metrics = {"scaled": jax.tree_util.Partial(lambda base, w: base * Settings.scale, 2.0)}
    values = {"share": 0.01, "mark": 1.0, "scale": 1.0}
    for change in ({}, {"share": 0.02}, {"mark": 2.0}, {"scale": 2.0}):
        values |= change
        for name, value in values.items():
            monkeypatch.setattr(Settings, name, value, raising=False)
        result = vrjax.solve(logistic_problem(), method, metrics=metrics, **BRIEFLY)
        np.testing.assert_allclose(result.params, 3 * values["share"])
        assert result.trace.extras["mark"][-1] == values["mark"]
        assert result.trace.extras["scaled"][-1] == 2 * values["scale"]


@pytest.mark.slow
def test_a_wrapper_that_takes_any_option_gets_the_batch_size():
    problem, options = logistic_problem(), {"learning_rate": 0.1, "batch_size": 4, **BRIEFLY}
    wrapped = vrjax.solve(problem, lambda p, **given: vrjax.svrg(p, **given), **options)
    np.testing.assert_allclose(wrapped.params, vrjax.solve(problem, "svrg", **options).params)
    fed = vrjax.solve(problem, lambda p, **given: optax.sgd(**given), **options)
    np.testing.assert_allclose(fed.params, vrjax.solve(problem, optax.sgd, **options).params)


def test_a_method_built_on_other_numbers_is_a_warning():
    built = vrjax.svrg(logistic_problem())
    with warnings.catch_warnings(action="error"):
        warn_if_built_on_another(logistic_problem(), built)
        with pytest.raises(UserWarning, match="built on another problem"):
            vrjax.solve(logistic_problem(l2=0.5), built)


@pytest.mark.slow
def test_a_callback_is_never_that_of_an_earlier_optimiser():
    def logged(history):
        def update(gradient, state, params=None):
            jax.debug.callback(history.append, gradient)
            return -0.1 * gradient, state

        return optax.GradientTransformation(lambda _: (), update)

    first, second = [], []
    vrjax.solve(logistic_problem(), logged(first), **BRIEFLY)
    first.clear()
    vrjax.solve(logistic_problem(), logged(second), **BRIEFLY)
    assert second and not first
    assert calls_back(jax.make_jaxpr(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)))(1.0))
