import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax
from tests.methods.variance_reduction.runs import START, corrected
from tests.support import L2, N, logistic_gradient, logistic_optimum, logistic_problem, loop

PAIRS = {
    "svrg": ({"inner_steps": 7, "sampling": "importance"}, {}),
    "saga": ({}, {}),
    "scsg": ({"snapshot_size": 9, "growth": 1.3}, {}),
    "k_svrg": ({"k": 4}, {"discount": 1 - 0.3 * L2}),
}


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", PAIRS)
def test_a_link_with_proximal_is_the_method(name):
    problem, (shared, own) = logistic_problem(), PAIRS[name]
    shared = shared | {"batch_size": 3, "key": 5}
    link = getattr(vrjax, f"{name}_gradient")(problem, **shared, **own)
    chained = loop(optax.chain(link, vrjax.proximal(0.3, problem.penalty)), START, 30)
    alone = loop(getattr(vrjax, name)(problem, learning_rate=0.3, **shared), START, 30)
    np.testing.assert_allclose(chained.params, alone.params, atol=1e-12)
    np.testing.assert_array_equal(chained.reported, chained.params)


def test_a_link_corrects_the_gradient_that_it_is_given_and_adds_no_penalty():
    opt, rows = vrjax.svrg_gradient(logistic_problem()), np.array([3, 3, 40])
    update = jax.jit(lambda grads, x: opt.update(grads, opt.init(START), x, indices=rows)[0])
    given = logistic_gradient(-START, rows) + 1
    np.testing.assert_allclose(update(given, -START), corrected(-START, START, rows) + 1)


@pytest.mark.slow
def test_adam_after_the_link_converges_under_solve_which_adds_the_penalty():
    problem = logistic_problem(l1=0.0)
    opt = optax.chain(vrjax.svrg_gradient(problem), optax.clip_by_global_norm(1), optax.adam(1e-2))
    result = vrjax.solve(problem, opt, batch_size=4, tol=1e-8)
    assert result.objective == pytest.approx(logistic_optimum(l1=0.0)[1], rel=1e-8)


@pytest.mark.slow
def test_solve_counts_the_snapshots_of_a_link_and_leaves_the_penalty_to_proximal():
    problem = logistic_problem()
    opt = optax.chain(vrjax.svrg_gradient(problem), vrjax.proximal(0.5, problem.penalty))
    run = functools.partial(vrjax.solve, problem, opt, batch_size=4)
    # Two passes of fed gradients to each snapshot.
    np.testing.assert_allclose(run(tol=0, max_passes=9).trace.passes, [0, 2, 3, 5, 6, 8, 9])
    assert run(tol=1e-8).objective == pytest.approx(logistic_optimum()[1], rel=1e-8)


@pytest.mark.parametrize(
    ("name", "own", "fed"),
    [("svrg", 1, 0), ("saga", 1, 1), ("scsg", 1, 1), ("k_svrg", 2, 1)],
)
def test_a_link_counts_the_gradients_that_it_computes(name, own, fed):
    options = {"snapshot_size": 12} if name == "scsg" else {}
    opt = getattr(vrjax, f"{name}_gradient")(logistic_problem(), batch_size=2, **options)

    @jax.jit
    def costs(x):
        state = opt.init(x)
        calls = opt.update(None, state, x), opt.update(x, state, x, indices=jnp.arange(2))
        return [(after.passes - state.passes) * N / 2 for _, after in calls]

    np.testing.assert_allclose(costs(START), [own, fed], atol=1e-12)


def test_proximal_follows_a_schedule_on_any_pytree():
    opt = vrjax.proximal(lambda count: 1 / (1 + count), vrjax.penalties.elastic_net(1.0, 1.0))

    @jax.jit
    def two_steps(params):
        state = opt.init(params)
        for _ in range(2):
            updates, state = opt.update({"a": 2.0, "b": 0.5}, state, params)
            params = optax.apply_updates(params, updates)
        return params

    assert two_steps({"a": 15.0, "b": 1.0}) == {"a": 3.0, "b": 0.0}


def test_misuse_is_explained():
    link = vrjax.svrg_gradient(logistic_problem())
    state = jax.eval_shape(link.init, START)
    with pytest.raises(ValueError, match="indices=rows"):
        jax.eval_shape(link.update, START, state, START)
    with pytest.raises(ValueError, match="needs the current params"):
        link.update(None, state)
    with pytest.raises(ValueError, match="needs a gradient"):
        vrjax.proximal(0.1, None).update(None, None, START)
    with pytest.raises(TypeError, match="penalty"):
        vrjax.proximal(0.1, 0.01)
    with pytest.raises(ValueError, match="learning_rate"):
        vrjax.proximal(-0.1, None)


def test_the_data_is_no_constant_of_a_users_program():
    def step(problem, params):
        link = vrjax.svrg_gradient(problem, batch_size=4)
        return link.update(None, link.init(params), params)[0]

    X = np.random.default_rng(0).normal(size=(20_000, 8))
    problem = vrjax.glm(X, X[:, 0])
    assert len(jax.jit(step).lower(problem, np.zeros(8)).as_text()) < X.size
