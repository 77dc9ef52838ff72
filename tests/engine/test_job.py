"""A program that runs the user's code lasts as long as that code, and no longer."""

import functools
import gc
import weakref

import jax
import numpy as np
import optax
import pytest

import vrjax
from tests.support import logistic_gradient, logistic_problem, no_compiling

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
