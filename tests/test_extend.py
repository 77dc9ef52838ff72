"""A user's own method: its registration, and the conformance suite."""

import optax
import pytest

import vrjax
from tests import support
from vrjax import extend
from vrjax.methods import registry


@pytest.fixture(autouse=True)
def _forget_methods(monkeypatch):
    monkeypatch.setattr(registry, "_RECORDS", dict(registry._RECORDS))


def descent(problem, *, learning_rate=0.5, sign=1, cost=1, key=None):
    return extend.Stages(
        name="descent",
        problem=problem,
        init=lambda params, constants: (),
        step=lambda _, x, batch, tick: (
            (),
            problem.prox_step(x, batch.gradient(x), sign * learning_rate),
        ),
        length=4,
        passes=lambda _, steps: cost * steps,
        key=key,
    ).transformation()


def test_a_registered_method_is_known_by_name_and_can_be_replaced():
    problem = support.logistic_problem()
    assert extend.register(descent) is descent is vrjax.descent
    result = vrjax.solve(problem, "descent", learning_rate=1.0, tol=1e-8)
    assert result.method == "descent"
    assert result.objective == pytest.approx(support.logistic_optimum()[1], rel=1e-8)
    with pytest.raises(TypeError, match="Did you mean 'learning_rate'"):
        vrjax.solve(problem, "descent", learning_rte=1.0)
    extend.register(optax.sgd, name="descent")
    assert vrjax.methods(problem)["descent"].factory is optax.sgd


@pytest.mark.parametrize(
    ("factory", "name", "cause"),
    [
        (descent, "svrg", "its own 'svrg'"),
        (lambda p: p, None, "pass name="),
        ("a", "b", "function"),
    ],
)
def test_a_bad_registration_is_refused(factory, name, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        extend.register(factory, name=name)


def test_a_method_that_costs_nothing_fails_the_suite():
    with pytest.raises(AssertionError, match="counts_its_passes"):
        extend.check_method(descent, cost=0)


@pytest.mark.slow
def test_sound_methods_pass_the_suite_and_one_that_climbs_does_not():
    extend.check_method(extend.register(descent).__name__)
    extend.check_method(optax.sgd, momentum=0.5)
    with pytest.raises(AssertionError, match="makes_progress"):
        extend.check_method(descent, sign=-1)
