"""What every registered method must do. A new one is picked up unasked."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import vrjax
from tests.cases import case_for
from tests.support import loop
from vrjax.backend.releases import enable_x64

pytestmark = pytest.mark.parametrize("name", vrjax.methods())


@functools.cache
def prepared(name):
    case = case_for(name)
    return case, case.problem(), vrjax.methods()[name]


def build(name, key=0, problem=None):
    case, own, record = prepared(name)
    seed = {"key": key} if record.seeded else {}
    return record.build(own if problem is None else problem, **case.options, **seed)


def short_run(name, key):
    case, problem, _ = prepared(name)
    return vrjax.solve(problem, name, tol=0, max_passes=case.budget, key=key, **case.options)


def test_is_documented_and_exported(name):
    record = vrjax.methods()[name]
    assert getattr(vrjax, name) is record.factory
    assert record.paper and record.needs and ">>>" in record.factory.__doc__
    assert isinstance(build(name), optax.GradientTransformationExtraArgs)


@pytest.mark.parametrize("x64", [True, False])
def test_update_keeps_the_state_structure_and_dtypes(name, x64):
    prepared(name)
    with enable_x64(x64):
        problem = case_for(name).problem()
        opt, params = build(name, problem=problem), problem.params_shape()
        state = jax.eval_shape(opt.init, params)
        updates, after = jax.eval_shape(opt.update, None, state, params)
    assert hasattr(state, "_fields")
    assert jax.tree.structure(after) == jax.tree.structure(state)
    chex.assert_trees_all_equal_shapes_and_dtypes(after, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)


def test_certifies_an_independent_optimum_and_equals_a_jitted_loop(name):
    case, problem, _ = prepared(name)
    result = vrjax.solve(problem, name, tol=case.tol, max_passes=case.max_passes, **case.options)
    optimum = case.optimum()
    assert result.converged and result.method == name
    assert abs(result.objective - optimum) <= (2 * case.tol + 1e-8) * abs(optimum)
    assert result.objective - optimum <= result.gap + 1e-12

    answer = short_run(name, 3).params
    chex.assert_trees_all_equal(answer, short_run(name, jax.random.key(3)).params)
    history = loop(build(name, 3), problem.initial_params(), case.steps)
    points = np.hstack([leaf.reshape(case.steps, -1) for leaf in jax.tree.leaves(history.reported)])
    assert np.abs(points - np.asarray(ravel_pytree(answer)[0])).max(axis=1).min() < 1e-9


@pytest.mark.slow
def test_solve_under_vmap_equals_separate_runs(name):
    case, problem, _ = prepared(name)
    limits = {"tol": 0, "max_passes": case.budget}
    lanes = jax.device_get(vrjax.sweep(problem, name, seeds=[3, 4], **limits, **case.options))
    for lane, key in enumerate([3, 4]):
        alone, ours = short_run(name, key), jax.tree.map(lambda leaf, i=lane: leaf[i], lanes)
        chex.assert_trees_all_close(ours.params, alone.params, atol=1e-9)
        np.testing.assert_allclose(ours.passes, alone.passes)


def test_solve_traces_under_vmap(name):
    """The quick form of the test above, which compiles nothing."""
    lanes = jax.eval_shape(jax.vmap(functools.partial(short_run, name)), jnp.arange(2))
    assert lanes.objective.shape == (2,)
