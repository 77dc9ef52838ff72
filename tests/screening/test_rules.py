"""No rule fixes what an independent optimum contradicts, and near it each fixes what it should."""

import cvxpy as cp
import hypothesis
import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import strategies as st

import vrjax
from tests.convex import GROUP, Instance, awkward, minimise

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

SEEDS, SIZES = st.integers(0, 10**6), st.sampled_from([0.3, 1.0, 2.5])
DISTANCES = (0, 1e-9, 1e-6, 1e-4, 1e-3, 1e-2, 0.1, 1, 30)
slow = pytest.mark.slow


def assert_safe(problem, coef, params, seed):
    """Screen at points near and far. Return what is fixed at the optimum itself."""
    rng, found = np.random.default_rng(seed), []
    for distance in DISTANCES:
        for keep_zeros in (False, True):

            def jolt(leaf, distance=distance, keep_zeros=keep_zeros):
                noise = distance * rng.normal(size=np.shape(leaf))
                return leaf + np.where(keep_zeros & (np.abs(leaf) < 1e-8), 0, noise)

            fixed, value, _ = jax.device_get(vrjax.screen(problem, jax.tree.map(jolt, params)))
            assert fixed.dtype == bool and fixed.shape == coef.shape
            np.testing.assert_allclose(value[fixed], coef[fixed], atol=2e-6)
            found.append(fixed)
    return found[0]


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    "kind, loss, intercept, dtype",
    [
        ("l1", "squared", True, np.float64),
        ("l1", "logistic", False, np.float32),
        ("l1", "poisson", True, np.float64),
        ("group", "multinomial", True, np.float64),
        ("box", "huber", False, np.float64),
        ("simplex", "squared", False, np.float32),
        ("l1_ball", "logistic", True, np.float64),
        ("elastic_net_ball", "squared", True, np.float64),
        pytest.param("l1", "multinomial", False, np.float64, marks=slow),
        pytest.param("group", "squared", False, np.float32, marks=slow),
        pytest.param("box", "squared", True, np.float32, marks=slow),
        pytest.param("nonnegative", "squared_hinge", True, np.float64, marks=slow),
        pytest.param("simplex", "poisson", True, np.float64, marks=slow),
        pytest.param("l1_ball", "squared", False, np.float32, marks=slow),
        pytest.param("elastic_net_ball", "logistic", False, np.float32, marks=slow),
    ],
)
@hypothesis.settings(max_examples=10)
@hypothesis.given(SEEDS, SIZES, st.sampled_from([(0, 0), (0, 0.1), (0.03, 0), (0.03, 0.1)]))
def test_is_safe_everywhere_and_sharp_at_the_optimum(kind, loss, intercept, dtype, seed, size, net):
    l1, l2 = (0.03, net[1]) if kind == "nonnegative" else net
    instance = Instance(kind, loss, seed, size, l1, l2, intercept)
    coef, params, _ = instance.solution
    fixed = assert_safe(instance.problem(dtype=dtype), coef, params, seed)

    # Bar the repeated and the empty column, and a tie by chance, whatever rests is proven.
    resting = np.abs(coef) < 1e-8
    if kind == "box":
        term = instance.penalty.term
        resting = (resting & (l1 > 0)) | (coef < term.lower + 1e-8) | (coef > term.upper - 1e-8)
    missed = np.delete(resting & ~fixed, [0, 5, 7], axis=0)
    allowed = {np.float64: 1, np.float32: GROUP}[dtype]
    assert np.sum(missed.reshape(len(missed), -1).any(axis=1)) <= allowed


def dual_and_optimum(kind, seed, size, dtype, sparse=False):
    """The problem, and its solution from the dual as written on paper."""
    X, y, weights = awkward(seed, d=8)
    X[3], y[3], y = X[2], y[2], np.where(y > np.median(y), 1.0, -1.0)
    weights, l2, a = weights + 0.1, 0.1 * size, cp.Variable(len(y))
    data = scipy.sparse.csr_array(X.astype(dtype)) if sparse else X.astype(dtype)
    shares, simplex = weights / weights.sum(), [a >= 0, cp.sum(a) == 1]
    if kind == "ball":
        minimise(cp.sum_squares(X.T @ a) - (X**2).sum(axis=1) @ a, simplex)
        return vrjax.minimum_enclosing_ball(data), a.value
    quadratic = cp.sum_squares((X.T * y) @ a) / (2 * l2)
    if kind == "hinge":
        minimise(quadratic - cp.sum(a), [a >= 0, a <= shares])
    else:
        minimise(quadratic + cp.square(a) @ (1 / (4 * shares)), simplex)
    return vrjax.svm_dual(data, y, kind, l2=l2, sample_weight=weights), a.value


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
@pytest.mark.parametrize("kind", ["hinge", "squared_hinge", "ball"])
@hypothesis.settings(max_examples=8)
@hypothesis.given(SEEDS, SIZES)
def test_the_duals_rules_are_safe_and_sharp(kind, dtype, seed, size):
    problem, optimum = dual_and_optimum(kind, seed, size, dtype)
    fixed, resting = assert_safe(problem, optimum, optimum, seed), optimum < 1e-8
    if kind == "hinge":
        resting |= optimum > np.asarray(problem.penalty.term.upper) - 1e-8
    assert np.sum(resting & ~fixed) <= (1 if dtype == np.float64 else 4)


def test_fixes_at_least_what_the_papers_simplex_rule_does():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 12)), rng.normal(size=30)
    x = cp.Variable(12)
    minimise(cp.sum_squares(A @ x - b), [x >= 0, cp.sum(x) == 1])
    problem, counts = vrjax.glm(A, b, penalty=vrjax.penalties.simplex()), set()
    for share in np.geomspace(1e-4, 0.5, 30):
        w = (1 - share) * np.maximum(x.value, 0) + share / 12
        edges = A - (A @ w)[:, None]
        uphill = edges.T @ (A @ w - b)
        paper = uphill > np.sqrt(-uphill.min()) * np.linalg.norm(edges, axis=0)
        np.testing.assert_array_equal(vrjax.screen(problem, w).fixed, paper)
        counts.add(paper.sum())
    assert len(counts) > 3


def test_a_vertex_that_is_the_optimum_is_not_fixed_at_zero():
    X = np.random.default_rng(1).normal(size=(30, 12)).astype(np.float32)
    X[:, 1] = X[:, 0]
    for scale in (1, 5):
        problem = vrjax.glm(X, scale * X[:, 0], penalty=vrjax.penalties.simplex())
        assert not vrjax.screen(problem, np.eye(12)[0]).fixed[:2].any()


def test_sparse_data_and_vmap_give_the_same_answer():
    instance = Instance("l1", intercept=True)
    coef, intercept = instance.solution[1]
    alone = vrjax.screen(instance.problem(), (coef, intercept))
    lanes = jax.vmap(lambda w: vrjax.screen(instance.problem(sparse=True), (w, intercept)))
    fixed = lanes(np.stack([coef, coef + 9])).fixed
    assert alone.fixed.sum() > 5 > fixed[1].sum()
    np.testing.assert_array_equal(fixed[0], alone.fixed)


@pytest.mark.parametrize(
    "loss, words", [("hinge", "svm_dual"), (lambda y, z: (y - z) ** 4, "conjugate")]
)
def test_refuses_a_loss_with_no_rule(loss, words):
    with pytest.raises(ValueError, match=words):
        vrjax.screen(vrjax.glm(np.eye(2), [1, -1], loss, l1=0.1), np.zeros(2))
