"""A problem spread over the four virtual devices is the same problem, and its rows stay put."""

import functools
import math
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import Mesh

import vrjax
from tests import support
from vrjax.data.packing import to_scipy
from vrjax.engine import job as jobs

DEVICES = 4
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


def ragged(n, d, seed=0):
    """A sparse matrix with empty rows, and with a few so long that they need a tail."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < 2 / d)
    X[rng.integers(n, size=3)] = rng.normal(size=(3, d)) / 4
    return scipy.sparse.csr_array(X), np.arange(n) % 2


def example_loss(params, example):
    x, y = example
    return jax.nn.softplus(-y * (x @ params["w"]))


@functools.cache
def plain(kind):
    X, y = support.data(203, 5)
    weights = np.arange(203) % 3
    if kind == "dense":
        return vrjax.glm(X, y, "logistic", l1=0.01, l2=0.05, sample_weight=weights)
    if kind == "sparse":
        return vrjax.glm(*ragged(203, 60), "logistic", l2=0.05, fit_intercept=True)
    if kind == "multinomial":
        return vrjax.glm(X, np.arange(203) % 3, "multinomial", l2=0.05, fit_intercept=True)
    return vrjax.finite_sum(example_loss, (X, y), {"w": np.zeros(5)}, l2=0.05, smoothness=5.0)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", ["sparse", slow("dense"), slow("multinomial"), "finite_sum"])
def test_values_gradients_and_gaps_are_those_of_the_plain_problem(kind):
    rng = np.random.default_rng(0)
    params = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape) / 4, plain(kind).params_shape())

    @jax.jit
    def facts(problem, params):
        found, padding = problem.evaluate(params), problem.num_examples / 203
        some = problem.take(np.array([202, 0, 7, 7, 100])).take(np.array([0, 2, 3, 4]))
        of_rows = some.gradient(params), some.combine(some.slopes(params))
        largest = jnp.max(problem.example_smoothness())
        gap = problem.certify(found).gap
        return found[:3], gap, jax.tree.map(lambda leaf: leaf / padding, (of_rows, largest))

    assert kind != "sparse" or plain(kind).X.tail is not None
    ours, theirs = facts(vrjax.shard(plain(kind)), params), facts(plain(kind), params)
    chex.assert_trees_all_close(ours, theirs, atol=1e-12)


@given(n=st.integers(2, 150), devices=st.integers(1, DEVICES), seed=st.integers(0, 99))
def test_the_devices_hold_every_sparse_row_once(n, devices, seed):
    X, y = ragged(n, 90, seed)
    sharded = vrjax.shard(vrjax.glm(X, y), Mesh(jax.devices()[:devices], ("data",)))
    parts = [
        jax.tree.map(lambda leaf, k=k: np.asarray(leaf.addressable_shards[k].data), sharded.rows)
        for k in range(devices)
    ]
    joined = scipy.sparse.vstack([to_scipy(part) for part in parts]).toarray()
    weights = np.asarray(sharded.weights)
    np.testing.assert_array_equal(joined[:n], X.toarray())
    np.testing.assert_allclose(weights, np.where(np.arange(len(joined)) < n, len(joined) / n, 0))
    assert len(joined) == devices * math.ceil(n / devices)


@functools.cache
def optimum(kind):
    return float(vrjax.solve(plain(kind), "fista", tol=1e-10).objective)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "kind, method, options",
    [
        ("dense", "auto", {}),
        ("dense", "saga", {"batch_size": 6}),
        slow("sparse", "svrg", {"batch_size": 16}),
        slow("dense", "k_svrg", {}),
        slow("dense", "scsg", {"growth": 2.0}),
        slow("finite_sum", "auto", {}),
    ],
)
def test_solve_certifies_the_same_optimum(kind, method, options):
    result = vrjax.solve(vrjax.shard(plain(kind)), method, tol=1e-8, **options)
    assert result.converged
    assert abs(result.objective - optimum(kind)) <= 1e-8 * optimum(kind)
    assert float(result.objective) - optimum(kind) <= float(result.gap)


@pytest.mark.slow
def test_more_devices_than_rows_on_the_callers_current_mesh_of_two_axes():
    problem = vrjax.glm(np.eye(2), np.array([1.0, 3.0]), l2=0.5)
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    with jax.set_mesh(mesh):
        result = vrjax.solve(vrjax.shard(problem, mesh), "fista", params=jnp.ones(2))
        assert jnp.sum(result.params - jnp.ones(2)).shape == ()
    np.testing.assert_allclose(result.params, [0.5, 1.5], atol=1e-2)


@pytest.mark.slow
def test_solve_equals_a_loop_over_update():
    sharded = vrjax.shard(plain("dense"))
    result = vrjax.solve(sharded, "saga", tol=0, max_passes=2, batch_size=12, key=1)
    history = support.loop(vrjax.saga(sharded, batch_size=12, key=1), np.zeros(5), 34)
    np.testing.assert_allclose(history.params[-1], result.params, atol=1e-12)


def collectives(program):
    """The count of numbers that each collective gives, and the depth of the loops around it."""
    found = []
    for line in program.splitlines():
        match = re.search(r"= (.*?) (all-[a-z-]+|collective-[a-z-]+|reduce-scatter)\(", line)
        if match:
            shapes = re.findall(r"\[([\d,]*)\]", match[1])
            size = sum(math.prod(int(side) for side in s.split(",") if side) for s in shapes)
            found.append((match[2], size, line.count("while/body")))
    return found


@pytest.mark.slow
@pytest.mark.parametrize("method, sparse", [("dasvrda", False), slow("saga", True)])
def test_no_collective_has_the_size_of_the_data_and_a_step_needs_one(method, sparse):
    n, d = 4001, 40
    X, y = ragged(n, d)
    sharded = vrjax.shard(
        vrjax.glm(X if sparse else X.toarray(), y, "logistic", l2=0.1, fit_intercept=True)
    )
    job = jobs.make_job(sharded, method, {"batch_size": 16})
    run = jobs.start(job)
    compiled = jobs.resume.of(job).plain.lower(job, run, np.asarray(1.0)).compile()
    found = collectives(compiled.as_text())
    assert max(size for _, size, _ in found) <= 2 * (d + 1)
    deepest = max(depth for _, _, depth in found)
    assert [kind for kind, _, depth in found if depth == deepest] == ["all-reduce"]

    after, _ = compiled(job, run, np.asarray(1.0))
    per_example = [leaf for leaf in jax.tree.leaves(after) if leaf.shape[:1] == (4004,)]
    assert per_example and all(leaf.addressable_shards[0].data.size == 1001 for leaf in per_example)


def test_a_method_that_needs_the_whole_matrix_says_so():
    sharded = vrjax.shard(plain("dense"))
    assert {"dasvrda", "fista", "saga", "svrg"} <= set(vrjax.methods(sharded))
    for name in vrjax.methods(plain("dense")).keys() - vrjax.methods(sharded).keys():
        with pytest.raises(ValueError, match=name):
            vrjax.solve(sharded, name)


def test_bad_arguments_are_refused():
    problem, sharded = plain("dense"), vrjax.shard(plain("dense"))
    assert vrjax.shard(sharded) is sharded
    with pytest.raises(ValueError, match="already sharded"):
        vrjax.shard(sharded, Mesh(jax.devices()[:2], ("data",)))
    with pytest.raises(TypeError, match="mesh must be"):
        vrjax.shard(problem, 4)
    with pytest.raises(TypeError, match="glm or finite_sum"):
        vrjax.shard(np.eye(2))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(vrjax.shard)(problem)
    with pytest.raises(ValueError, match="hinge"):
        vrjax.shard(vrjax.glm(*support.data(), "hinge", l2=0.1))
    with pytest.raises(ValueError, match="total_weight"):
        vrjax.shard(problem, total_weight=0)
