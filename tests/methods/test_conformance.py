"""What every registered method must do. A new one is picked up unasked."""

import functools

import chex
import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import vrjax
from tests.cases import case_for
from tests.support import data, stepped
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


@pytest.mark.quick_cases(2)
def test_a_loop_may_close_over_a_problem_that_was_brought_to_the_host(name):
    case, own, record = prepared(name)
    X, y = data(n=5000)  # so that Newton's method samples its rows
    X, y = scipy.sparse.csr_array(X), np.digitize(X[:, 0], [-0.5, 0.5])
    others = [vrjax.glm(X, y > 0, "logistic"), vrjax.glm(X.toarray(), y, "multinomial")]
    for problem in filter(record.suits, jax.device_get([own, *others])):
        opt = record.build(problem, **(case.options if problem.size == own.size else {}))
        ended = jax.eval_shape(functools.partial(stepped, opt, steps=3), problem.params_shape())
        chex.assert_trees_all_equal_shapes_and_dtypes(ended, problem.params_shape())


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
