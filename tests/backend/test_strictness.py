"""vrjax under the checks that a user has JAX make."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import vrjax
from tests import support
from tests.cases import case_for


@pytest.fixture
def strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


@pytest.mark.usefixtures("strict")
def test_solve_sets_strict_promotion_aside_and_restores_it():
    result = vrjax.solve(support.logistic_problem(), tol=1e-9)
    assert float(result.objective) == pytest.approx(support.logistic_optimum()[1], rel=1e-8)
    with pytest.raises(ValueError, match="promotion"):
        jnp.ones(2) + jnp.arange(2)


@pytest.mark.quick_cases(4)
@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize(
    "name", dict.fromkeys(["svrg", "proximal_newton", "frank_wolfe", *vrjax.methods()])
)
def test_a_step_is_traced_under_strict_promotion(name):
    case = case_for(name)
    problem = case.problem()
    method, params = vrjax.methods()[name].build(problem, **case.options), problem.initial_params()
    updates, _ = jax.eval_shape(lambda: method.update(None, method.init(params), params))
    assert jax.tree.map(np.shape, updates) == jax.tree.map(np.shape, params)


X, Y = support.data()
CLASSES = np.arange(len(Y)) % 3
CALLS = {
    "smoothness": lambda: support.logistic_problem().batch_smoothness(4),
    "margins": lambda: vrjax.glm(X, CLASSES, "multinomial", fit_intercept=True).margins(
        (jnp.ones((support.D, 3)), jnp.arange(3.0))
    ),
    "estimator": lambda: vrjax.sklearn.LogisticRegression().fit(X, CLASSES).predict_proba(X),
    "leverage": lambda: vrjax.sampling.leverage_scores(X),
    "sensitivities": lambda: vrjax.sampling.local_sensitivities(support.logistic_problem(), X[0]),
    "coreset": lambda: vrjax.coreset(support.logistic_problem(), 16).weights,
    "sparse_code": lambda: vrjax.sparse_code(X[:3], X, nonzeros=2),
    "traced labels": lambda: jax.jit(lambda y: vrjax.glm(X, y, "logistic").y)(Y > 0),
    "groups": lambda: vrjax.penalties.group_lasso(0.1, np.arange(6) // 2).value(
        jnp.ones(6, jnp.bfloat16)
    ),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", CALLS)
def test_strict_promotion_changes_no_answer(name):
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        found = CALLS[name]()
    np.testing.assert_array_equal(found, CALLS[name]())


def on_each_device(work, **options):
    """Do some work on two problems that differ in l2."""

    def own(l2):
        return work(vrjax.glm(*support.data(), "logistic", l1=support.L1, l2=l2[0]))[None]

    mesh, spec = jax.make_mesh((2,), ("runs",), (AxisType.Auto,)), jax.P("runs")
    both = jax.shard_map(own, mesh=mesh, in_specs=spec, out_specs=spec, **options)
    return jax.jit(both)(jnp.array([0.05, 0.5]))


def minimum(problem):
    return vrjax.solve(problem, "fista", tol=1e-9).objective


@pytest.mark.parametrize("work", [minimum, lambda problem: problem.gap(jnp.ones(support.D))])
def test_a_checked_shard_map_is_told_what_to_change(work):
    with pytest.raises(TypeError, match=r"give your jax\.shard_map check_vma=False"):
        on_each_device(work)


def test_each_device_solves_its_own_problem():
    optima = [support.logistic_optimum(l2=l2)[1] for l2 in (0.05, 0.5)]
    np.testing.assert_allclose(on_each_device(minimum, check_vma=False), optima, rtol=1e-8)


def test_another_type_error_keeps_its_message():
    with pytest.raises(TypeError, match="no option 'varying'"):
        vrjax.solve(support.logistic_problem(), "fista", varying=1)
