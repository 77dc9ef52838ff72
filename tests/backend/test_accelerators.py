"""What can be checked of a TPU or GPU without one: that the programs lower, and how."""

import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import vrjax
from tests import support
from tests.cases import case_for

pytestmark = pytest.mark.usefixtures("float32")

QUICK = ("dasvrda", "saga")


def lowered(function, *arguments):
    """The text of a program for both platforms, once it is known to suit them."""
    text = jax.export.export(jax.jit(function), platforms=["tpu", "cuda"])(*arguments).mlir_module()
    assert not re.search(r"custom_call @\w*callback|stablehlo\.(send|recv|infeed|outfeed)", text)
    assert not re.search(r"[<x]f64>", text)
    return text


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name in QUICK else pytest.mark.slow)
        for name in vrjax.methods()
    ],
)
def test_update_and_solve_lower(name):
    case, record = case_for(name), vrjax.methods()[name]
    problem = case.problem()

    def both(problem, state, params):
        step = record.build(problem, **case.options).update(None, state, params)
        return step, vrjax.solve(problem, name, **case.options).params

    params = problem.params_shape()
    state = jax.eval_shape(record.build(problem, **case.options).init, params)
    assert "stablehlo.while" in lowered(both, problem, state, params)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", ["sparse", "sharded", "groups"])
def test_auto_lowers(kind):
    X, y = support.data()
    groups = vrjax.penalties.group_lasso(0.01, np.arange(6) // 2) if kind == "groups" else None
    X = scipy.sparse.csr_array(X)
    problem = vrjax.glm(X, y, "logistic", l1=0.01, penalty=groups, fit_intercept=True)
    problem = vrjax.shard(problem) if kind == "sharded" else problem
    text = lowered(lambda problem: vrjax.solve(problem).params, problem)
    assert ("all_reduce" in text) == (kind == "sharded")


@pytest.mark.parametrize("kind", ["logistic", "multinomial", "finite_sum"])
def test_the_products_behind_snapshots_and_gaps_ask_for_full_precision(kind):
    X, y = support.data()
    if kind == "finite_sum":
        problem = vrjax.finite_sum(lambda w, x: jnp.sum((x @ w - 1) ** 2), X, np.zeros((6, 2)))
    else:
        problem = vrjax.glm(X, y, kind, l1=0.01, fit_intercept=True)

    def check(problem, params):
        evaluation = problem.evaluate(params)
        return evaluation.gradient, problem.certify(evaluation).gap

    lines = lowered(check, problem, problem.params_shape()).splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.parametrize("sharded", [False, True])
def test_bfloat16_data_accumulates_in_float32(sharded):
    X, y = support.data(4000, 3)
    X, w = X.astype(jnp.bfloat16), np.array([0.3, -1.1, 0.7], np.float32)
    problem = vrjax.glm(X, y)
    problem = vrjax.shard(problem) if sharded else problem
    assert jnp.bfloat16 in [leaf.dtype for leaf in jax.tree.leaves(problem)]
    gradient = jax.jit(lambda problem: problem.evaluate(w).gradient)(problem)
    X = X.astype(float)
    np.testing.assert_allclose(gradient, X.T @ (X @ w - y) / len(y), rtol=1e-5)
