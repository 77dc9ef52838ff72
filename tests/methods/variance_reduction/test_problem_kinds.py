"""Every method of the family, on each kind of problem, with minibatches and a prox."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import vrjax
from tests.methods.variance_reduction.runs import START, whole_stages
from tests.support import data
from vrjax.data.packing import from_scipy

NAMES = (
    "s2gd s2gd_plus scsg k_svrg sag loopless_svrg svrg_plus_plus acc_prox_svrg katyusha catalyst"
)
pytestmark = pytest.mark.parametrize("name", NAMES.split())


def row_loss(params, row):
    return jax.nn.softplus(-row[1] * (row[0][:2] @ params["a"] + row[0][2:] @ params["b"][0]))


@functools.cache
def problems():
    X, y = data()
    penalties = {"l1": 0.02, "l2": 0.05, "penalty": vrjax.penalties.l2_ball(1.0)}
    dense = vrjax.glm(X, y, loss="logistic", **penalties)
    sparse = dataclasses.replace(dense, X=from_scipy(scipy.sparse.csr_array(X), X.dtype))
    tree = vrjax.finite_sum(row_loss, (X, y), {"a": START[:2], "b": [START[2:]]}, **penalties)
    return dense, sparse, tree


@pytest.mark.slow
def test_dense_sparse_and_pytree_problems_give_the_same_iterates(name):
    # The default momentum follows the smoothness, which for a finite_sum is an estimate.
    options = {"momentum": 0.5} if name == "acc_prox_svrg" else {}

    def end(problem, start):
        opt = getattr(vrjax, name)(problem, learning_rate=0.2, batch_size=3, **options)
        found = whole_stages(opt, problem.restore(start), 4)[2]
        return jnp.concatenate(jax.tree.leaves(found), axis=1)

    dense, sparse, tree = problems()
    ends = jax.jit(lambda: (end(dense, START), end(sparse, START), end(tree, tree.start)))()
    np.testing.assert_allclose(ends[1], ends[0], atol=1e-12)
    np.testing.assert_allclose(ends[2], ends[0], atol=1e-12)
    assert np.abs(ends[0][-1] - ends[0][0]).max() > 1e-3


@pytest.mark.slow
def test_solve_traces_on_a_pytree_with_the_defaults(name):
    tree = problems()[2]
    result = jax.eval_shape(lambda: vrjax.solve(tree, name))
    assert jax.tree.structure(result.params) == jax.tree.structure(tree.start)
