"""Outside `jit`, a call that is made again compiles nothing."""

import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import vrjax
from tests.support import D, data, logistic_gradient, logistic_problem, loop, no_compiling

X, Y = data()


def _loss(w, example):
    return jax.nn.softplus(-example[1] * (example[0] @ w))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "build",
    [
        logistic_problem,
        lambda l2: vrjax.glm(scipy.sparse.csr_array(X), Y, "logistic", l2=l2, fit_intercept=True),
        lambda l2: vrjax.finite_sum(_loss, (X, Y), np.zeros(D), l2=l2),
    ],
)
def test_a_problem_is_asked_for_its_values(build):
    def values(problem, w):
        return problem.gap(w), problem.objective(w), problem.gradient(w), problem.smoothness()

    first, second = build(l2=0.1), build(l2=0.2)
    w = jax.tree.map(lambda leaf: np.full(leaf.shape, 0.1), first.params_shape())
    values(first, w)
    with no_compiling():
        found = values(second, w)
    for eager, traced in zip(
        *map(jax.tree.leaves, (found, jax.jit(values)(second, w))), strict=True
    ):
        np.testing.assert_allclose(eager, traced, rtol=1e-12)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("name", ["svrg", "saga", "dasvrda", "fista", "sgd"])
def test_a_method_is_stepped_by_a_python_loop(name):
    problem = logistic_problem()
    opt = getattr(vrjax, name)(problem, **({} if name == "fista" else {"batch_size": 16}))

    def run():
        w = problem.initial_params()
        state = opt.init(w)
        for _ in range(12):  # more than a stage
            updates, state = opt.update(None, state, w)
            w = optax.apply_updates(w, updates)
        return w

    run()
    with no_compiling():
        found = run()
    np.testing.assert_allclose(found, loop(opt, problem.initial_params(), 12)[0][-1], atol=1e-12)


def test_what_cannot_be_traced_is_still_taken():
    problem, w = logistic_problem(), np.ones(D)
    np.testing.assert_allclose(problem.gradient(w, Y > 0), logistic_gradient(w, Y > 0))
    assert problem.smoothness(rows=np.array(5)) == pytest.approx(float(problem.smoothness(rows=5)))


def test_a_loss_may_close_over_a_value_that_is_being_differentiated():
    def objective(scale):
        problem = vrjax.finite_sum(lambda w, row: scale * _loss(w, row), (X, Y), np.zeros(D))
        return problem.objective(np.zeros(D))

    with jax.checking_leaks():
        assert jax.grad(objective)(3.0) == pytest.approx(np.log(2))
