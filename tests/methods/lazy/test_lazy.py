import dataclasses
import functools
import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import vrjax
from tests.methods.variance_reduction.runs import whole_stages
from tests.support import logistic_problem, prox
from vrjax.data.sparse import Sparse
from vrjax.methods.lazy.prox_steps import idle_steps
from vrjax.methods.lazy.svrda_steps import partial_sums
from vrjax.methods.stages import stages_of

STRENGTHS = st.sampled_from([0.0, 1e-9, 1e-3, 0.05, 0.5])
RATES = st.floats(0.01, 2)


def sign_cases(l1, seed):
    """Every pairing of a start with a drift above, at, inside and below ±l1."""
    small, large = np.sort(np.random.default_rng(seed).exponential(size=2))
    starts = [0, small, -small, 20 * large, -20 * large, 1e-3 * small]
    drifts = [l1 + small, l1, l1 / 3, 0, -l1 / 3, -l1, -l1 - small, l1 + 1e-3 * small]
    return np.array(list(itertools.product(starts, drifts)), float).T


@given(STRENGTHS, STRENGTHS, RATES, st.integers(0, 999))
def test_idle_steps_equal_that_many_prox_steps(l1, l2, rate, seed):
    start, drift = sign_cases(l1, seed)
    expected = [start]
    for _ in range(80):
        expected.append(prox(expected[-1] - rate * drift, rate, l1, l2))
    found = jax.jit(idle_steps)(start, drift, l1, l2, rate, np.arange(81.0)[:, None])
    np.testing.assert_allclose(found, expected, atol=1e-11)


@jax.jit
def idle_sum(shrink, *arguments):
    return partial_sums(shrink, 40).idle_sum(*arguments)


@given(STRENGTHS, STRENGTHS, RATES, st.integers(0, 999), st.integers(0, 40), st.integers(0, 40))
def test_idle_sums_hold_in_every_case_of_proposition_b1(l1, l2, rate, seed, one, other):
    (level, drift), (after, until) = sign_cases(l1, seed), sorted([one, other])
    expected = np.zeros_like(level)
    for k in range(after + 1, until + 1):
        step = rate * k * (k + 1) / 4
        expected += k / 2 * prox(level - step * drift, step, l1, l2)
    found = idle_sum(rate * l2, level, rate * drift, rate * l1, float(after), float(until))
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-9)


@functools.cache
def sparse_problem(classes):
    """Short rows and a few long ones, a column in every row, and columns in none."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 400)) * (rng.random((60, 400)) < 0.008)
    X[:2, :300], X[:, 5], X[9] = rng.normal(size=(2, 300)) / 8, rng.normal(size=60), 0
    problem = vrjax.glm(
        scipy.sparse.csr_array(X),
        rng.integers(classes, size=60),
        loss="logistic" if classes == 2 else "multinomial",
        l1=np.ones(400),
        fit_intercept=classes == 2,
        sample_weight=rng.integers(3, size=60),
    )
    assert isinstance(problem.X, Sparse) and problem.X.tail is not None
    return problem


@functools.cache
def both_forms(name, classes, options):
    bare = sparse_problem(classes)

    @jax.jit
    def run(l1, l2, rate, key, start):
        problem = dataclasses.replace(bare, penalty=vrjax.penalties.Penalty(l1, l2))
        factory = functools.partial(getattr(vrjax, name), problem, learning_rate=rate, key=key)
        start = problem.pack(start, 0.5)
        return [whole_stages(factory(lazy=on, **dict(options)), start, 3) for on in (True, False)]

    return run


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("name", "classes", "options"),
    [
        ("svrg", 2, (("batch_size", 4), ("sampling", "importance"))),
        ("saga", 2, (("batch_size", 6),)),
        ("dasvrda", 2, (("batch_size", 3),)),
        pytest.param("s2gd", 2, (("perturbation", 0.1),), marks=pytest.mark.slow),
        pytest.param("saga", 3, (), marks=pytest.mark.slow),
        pytest.param("dasvrda", 3, (), marks=pytest.mark.slow),
        pytest.param("s2gd_plus", 3, (), marks=pytest.mark.slow),
        pytest.param("catalyst", 2, (("inner_solver", "saga"),), marks=pytest.mark.slow),
    ],
)
@given(l1=STRENGTHS, l2=STRENGTHS, rate=st.floats(0.01, 0.1), seed=st.integers(0, 999))
def test_lazy_stages_equal_plain_ones(name, classes, options, l1, l2, rate, seed):
    rng = np.random.default_rng(seed)
    shape = (400,) if classes == 2 else (400, classes)
    start = rng.normal(size=shape) * rng.choice([0, 0.01, 1], shape)
    run = both_forms(name, classes, options)
    lazy, plain = jax.device_get(run(l1 * rng.choice([0.0, 0.1, 1], 400), l2, rate, seed, start))
    for ours, theirs in zip(jax.tree.leaves(lazy), jax.tree.leaves(plain), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["svrg", pytest.param("dasvrda", marks=pytest.mark.slow)])
def test_solve_can_be_lazy_on_dense_data_and_stop_inside_a_stage(name):
    runs = [
        vrjax.solve(logistic_problem(), name, lazy=lazy, tol=0, max_passes=7.5)
        for lazy in (True, False)
    ]
    chex.assert_trees_all_close(*runs, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["saga", "dasvrda"])
def test_lazy_runs_certify_in_float32(name, float32):
    problem = vrjax.glm(
        scipy.sparse.random_array((300, 5000), density=0.002, rng=0),
        np.arange(300) % 2,
        loss="logistic",
        l1=1e-4,
        l2=1e-3,
    )
    assert vrjax.solve(problem, name, lazy=True, tol=1e-5).converged


def test_lazy_is_chosen_when_rows_are_short_and_nothing_stands_in_the_way():
    def is_lazy(d, name="svrg", penalty=None, **options):
        X = scipy.sparse.random_array((50, d), density=5 / d, rng=0)
        problem = vrjax.glm(X, np.ones(50), penalty=penalty)
        return stages_of(getattr(vrjax, name)(problem, **options)).run is not None

    assert all(is_lazy(50_000, name) for name in ("svrg", "saga", "s2gd", "s2gd_plus", "dasvrda"))
    assert not is_lazy(200) and is_lazy(200, lazy=True) and not is_lazy(50_000, lazy=False)
    assert not is_lazy(50_000, batch_size=500)
    obstacles = {
        "l1 and l2": {"penalty": vrjax.penalties.nonnegative()},
        "constant learning_rate": {"learning_rate": lambda count: 0.1},
        "snapshot='last'": {"snapshot": "average"},
    }
    for words, options in obstacles.items():
        assert not is_lazy(50_000, **options)
        with pytest.raises(ValueError, match=words):
            is_lazy(50_000, lazy=True, **options)
    with pytest.raises(ValueError, match="glm"):
        vrjax.saga(vrjax.finite_sum(lambda w, a: (w - a) ** 2, jnp.ones(3), 0.0), lazy=True)
    with pytest.raises(TypeError, match="lazy"):
        is_lazy(200, lazy="yes")
