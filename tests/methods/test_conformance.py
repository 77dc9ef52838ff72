"""What every registered method must do. A new one is picked up unasked."""

import functools

import optax
import pytest

import vrjax
from tests.cases import case_for
from vrjax.backend.releases import enable_x64
from vrjax.solvers import conformance

pytestmark = pytest.mark.parametrize("name", vrjax.methods())


@functools.cache
def prepared(name):
    case = case_for(name)
    return case, case.problem(), vrjax.methods()[name]


def entrant(name, problem=None):
    case, own, _ = prepared(name)
    return conformance.Entrant(name, problem or own, case.options, case.budget, case.steps)


def test_is_documented_and_exported(name):
    record = vrjax.methods()[name]
    assert getattr(vrjax, name) is record.factory
    assert record.paper and record.needs and ">>>" in record.factory.__doc__
    assert isinstance(
        record.build(prepared(name)[1], **case_for(name).options),
        optax.GradientTransformationExtraArgs,
    )


@pytest.mark.parametrize("x64", [True, False])
def test_update_keeps_the_state_structure_and_dtypes(name, x64):
    prepared(name)
    with enable_x64(x64):
        conformance.keeps_its_state(entrant(name, case_for(name).problem()))


def test_certifies_an_independent_optimum(name):
    case, problem, _ = prepared(name)
    result = vrjax.solve(problem, name, tol=case.tol, max_passes=case.max_passes, **case.options)
    optimum = case.optimum()
    assert result.converged and result.method == name
    assert abs(result.objective - optimum) <= (2 * case.tol + 1e-8) * abs(optimum)
    assert result.objective - optimum <= result.gap + 1e-12


@pytest.mark.quick_cases(3)
def test_solve_equals_a_jitted_loop(name):
    conformance.equals_a_loop(entrant(name))


@pytest.mark.slow
def test_solve_under_vmap_equals_separate_runs(name):
    conformance.equals_under_vmap(entrant(name))
