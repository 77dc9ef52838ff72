import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.problems import reference
from tests.problems.reference import TERMS, D
from vrjax import penalties
from vrjax.penalties.penalty import LinearModel, assemble
from vrjax.penalties.terms import soft_threshold

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

L1, L2 = np.array([0.1, 0, 0.4, 0.2]), 0.3
prox = jax.jit(lambda penalty, w, step: penalty.prox(w, step))
value = jax.jit(lambda penalty, w: penalty.value(w))


def combined(term, w):
    return assemble(TERMS[term].penalty, L1, L2, w, w.dtype)


@pytest.mark.parametrize("term", TERMS)
def test_prox_solves_its_definition_with_l1_and_l2_added(term):
    w, step = np.random.default_rng(0).normal(size=(D, 2)), 0.7
    x = cp.Variable(w.shape)
    cost = reference.penalty_expression(x, term, L1, L2)
    reference.minimise(step * cost + cp.sum_squares(x - w) / 2, TERMS[term].constraints(x))
    found = prox(combined(term, w), w, step)
    np.testing.assert_allclose(found, x.value, atol=1e-4)
    assert value(combined(term, w), found) == pytest.approx(cost.value, abs=1e-4)
    assert np.isinf(value(combined(term, w), w)) == bool(TERMS[term].constraints(x))


@pytest.mark.parametrize("term", TERMS)
@given(
    points=arrays(np.float32, (2, D), elements=st.floats(-(2.0**20), 2.0**20, width=32)),
    step=st.floats(0, 100, width=32),
)
def test_prox_lands_inside_in_float32_and_never_expands(term, points, step):
    penalty = combined(term, points[0])
    a, b = (np.asarray(prox(penalty, w, step)) for w in points)
    assert a.dtype == np.float32 and np.isfinite(value(penalty, a))
    rounding = 1e-6 * (1 + np.abs(points).max())
    assert np.linalg.norm(a - b) <= np.linalg.norm(points[0] - points[1]) + rounding


def test_the_builders_mean_what_they_say():
    w = np.array([3.0, -4.0, 0.5])
    assert value(penalties.l1(2), w) == 15
    assert value(penalties.l1(2, weights=[1, 0, 4]), w) == 10
    assert value(penalties.l2(2), w) == 25.25
    assert value(penalties.elastic_net(2, 2), w) == 40.25
    assert value(penalties.group_lasso(2, ["b", "b", "a"], weights=[4, 1]), w) == 14
    assert value(penalties.group_lasso(2, [[2], [1, 0]], weights=[4, 1]), w) == 14
    assert prox(penalties.nonnegative(), w, 1.0).tolist() == [3, 0, 0.5]
    assert prox(penalties.box(None, 1), w, 1.0).tolist() == [1, -4, 0.5]


def test_integer_params_do_not_round_the_strengths():
    assert value(penalties.l1(0.5), np.array([1, -2])) == 1.5
    assert prox(penalties.l1(1.0), np.array([1, -2]), 0.5).tolist() == [0.5, -1.5]


def test_a_pytree_is_one_vector_and_an_intercept_is_left_alone():
    found = prox(penalties.l2_ball(1), {"a": 3.0, "b": np.array([4.0])}, 1.0)
    np.testing.assert_allclose([found["a"], *found["b"]], [0.6, 0.8])
    model = LinearModel(np.array([3.0]), np.array(5.0))
    assert jax.device_get(prox(penalties.l1(1), model, 1.0)) == (2, 5)
    assert value(penalties.l1(1), model) == 3


def test_strengths_for_each_feature_add_to_those_for_each_coefficient():
    w = np.ones((2, 2))
    total = assemble(penalties.l1(np.eye(2)), np.array([10.0, 20.0]), 0, w, w.dtype)
    assert total.l1.tolist() == [[11, 10], [20, 21]]


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: penalties.l1(-1), "l1 strength must not be negative"),
        (lambda: penalties.l2(np.nan), "l2 strength must be finite"),
        (lambda: penalties.l2([1, 2]), "one number"),
        (lambda: penalties.l1(1, weights=[1, -1]), "weights must not be negative"),
        (lambda: penalties.group_lasso(1, [[0, 1], [1, 2]]), "exactly once"),
        (lambda: penalties.group_lasso(1, [0, 0, 1], weights=[1]), "2 groups"),
        (lambda: penalties.group_lasso(1, 3), "groups must be"),
        (lambda: penalties.box(1, 0), "empty"),
        (lambda: penalties.box(np.nan, 0), "NaN"),
        (lambda: penalties.box([0, 0], [1, 1, 1]), "lower has length 2"),
        (lambda: penalties.box("low", 1), "lower must hold real numbers"),
        (lambda: penalties.simplex(0), "radius must be positive"),
        (lambda: penalties.l1_ball(-1), "radius"),
        (lambda: penalties.simplex().prox(np.ones(2), np.ones(2)), "separable"),
    ],
)
def test_bad_arguments_are_refused(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()


@pytest.mark.parametrize("decay", [1e-7, 3e-6, 0.5, 1.0, 7.0, 1e20])
def test_the_l2_prox_is_good_to_a_rounding_in_float32_however_weak_or_strong(decay):
    w = np.ones(1, np.float32)
    found = prox(assemble(None, 0.0, decay, w, w.dtype), w, np.float32(1))
    assert abs(float(found[0]) * (1 + decay) - 1) < (3.1e-8 if decay < 1e-3 else 1.2e-7)


def test_a_soft_threshold_passes_on_nan_and_inf():
    x, threshold = np.array([np.nan, 1, np.inf, -np.inf, 2]), np.array([1, np.nan, 1, 1, np.inf])
    expected = [np.nan, np.nan, np.inf, -np.inf, 0]
    np.testing.assert_array_equal(jax.jit(soft_threshold)(x, threshold), expected)


@pytest.mark.parametrize("groups", [{"a": [0, 2], "b": [1, 3]}, [{0, 2}, {1, 3}]])
def test_groups_may_be_sets_or_the_values_of_a_dict(groups):
    assert penalties.group_lasso(1.0, groups).value(np.array([3.0, 5, 4, 12])) == 18


def test_weights_may_be_flags():
    assert penalties.l1(0.5, weights=[True, False]).value(np.array([2.0, 7.0])) == 1
