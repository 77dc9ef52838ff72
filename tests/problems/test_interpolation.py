"""Interpolation problems and their mirror maps."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import vrjax
from tests.support import D, N, data
from vrjax.problems.mirror_maps import PNorm

X, Y = data()


@jax.jit
def link_and_value(excess, v):
    theta = PNorm(excess).link(v)
    return theta, PNorm(excess).value(theta)


@hypothesis.given(st.integers(0, 99), st.floats(-6, 0), st.floats(-15, 15))
def test_the_link_meets_fenchels_equality_in_float32_for_p_near_one(seed, excess, size):
    v = (10**size * np.random.default_rng(seed).normal(size=50)).astype(np.float32)
    theta, value = link_and_value(np.float32(10**excess), v)
    assert theta.dtype == np.float32 and np.isfinite(theta).all()
    largest, q = float(np.abs(v).max()), 1 + 10**-excess
    conjugate = (largest * np.linalg.norm(v.astype(float) / largest, q)) ** 2 / 2
    np.testing.assert_allclose([value, v @ np.asarray(theta) / 2], conjugate, rtol=1e-4)


def test_the_link_of_zero_is_zero():
    assert not np.any(link_and_value(np.float32(0.01), np.zeros(50, np.float32))[0])


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_smoothness_is_the_squared_dual_norm_over_the_strong_convexity(layout):
    rows = scipy.sparse.random_array((200, 300), density=0.01, rng=0).toarray()
    rows[0], rows[:, 0] = -0.1, 0.2
    sparse = vrjax.perceptron(layout(rows), np.arange(200) % 2, "sparse")
    entropy = vrjax.interpolation(layout(rows), 0, mirror_map="entropy")
    found = jax.jit(lambda: (sparse.example_smoothness(), entropy.example_smoothness()))()
    log = np.log(300)
    np.testing.assert_allclose(found[0], np.linalg.norm(rows, 1 + log, axis=1) ** 2 * log)
    np.testing.assert_allclose(found[1], np.abs(rows).max(axis=1) ** 2)


def test_a_projection_may_take_the_margin_alone():
    problem = vrjax.interpolation(X, projection=lambda z: jnp.maximum(z, 1))
    np.testing.assert_allclose(jax.jit(problem.violation)(np.ones(D)), 1 - X.sum(axis=1).min())


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"lower": 1, "upper": 0}, ValueError, "between lower and upper"),
        ({"lower": np.inf}, ValueError, "between lower and upper"),
        ({"lower": np.nan}, ValueError, "lower holds NaN"),
        ({"upper": np.ones(N + 1)}, ValueError, "upper has shape"),
        ({}, ValueError, "needs constraints"),
        ({"lower": 0, "p": 1}, ValueError, "p must be above 1"),
        ({"lower": 0, "p": 2.5}, ValueError, "at most 2"),
        ({"lower": 0, "p": "spares"}, ValueError, "'sparse'"),
        ({"lower": 0, "p": 1.5, "mirror_map": "entropy"}, ValueError, "not both"),
        ({"lower": 0, "mirror_map": jnp.sum}, TypeError, "pair of functions"),
        ({"lower": 0, "mirror_map": (jnp.sum, jnp.sum)}, ValueError, "must return"),
        ({"lower": 0, "mirror_map": (jnp.sum, jnp.sinh)}, ValueError, "strong_convexity"),
        ({"lower": 0, "projection": jnp.abs}, ValueError, "not both"),
        ({"projection": lambda z, i: jnp.ones(2)}, ValueError, "projection must return"),
    ],
)
def test_bad_arguments_are_named(arguments, error, words):
    with pytest.raises(error, match=words):
        vrjax.interpolation(X, **arguments)


def test_a_perceptron_needs_two_classes():
    with pytest.raises(ValueError, match="3 classes"):
        vrjax.perceptron(X, np.arange(N) % 3)
    with pytest.raises(ValueError, match="y has length"):
        vrjax.perceptron(X, Y[1:])
