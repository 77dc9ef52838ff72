import cvxpy as cp
import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st

from tests.convex import minimise
from vrjax.penalties.elastic_ball import elastic_net_ball


@jax.jit
def answers(penalty, v):
    near, far = penalty.prox(v), penalty.term.maximiser(v)
    return near, far, penalty.term.conjugate(v, 0 * v), penalty.value(near) + penalty.value(far)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@hypothesis.given(
    st.integers(0, 10**6),
    st.sampled_from([0.0, 0.3, 0.9, 1 - 1e-9, 1.0]),
    st.sampled_from([0.1, 1.0, 30.0]),
)
def test_projection_and_support_agree_with_cvxpy(seed, alpha, radius):
    v, w = np.random.default_rng(seed).normal(size=7) * 2, cp.Variable(7)
    near, far, support, value = answers(elastic_net_ball(radius, l1_ratio=alpha), v)
    inside = [alpha * cp.norm1(w) + (1 - alpha) / 2 * cp.sum_squares(w) <= radius]
    assert value == 0
    np.testing.assert_allclose([support, v @ far], -minimise(-v @ w, inside), rtol=1e-6)
    minimise(cp.sum_squares(w - v), inside)
    np.testing.assert_allclose(near, w.value, atol=1e-4)


def test_zero_stays_zero():
    assert not any(np.any(a) for a in answers(elastic_net_ball(), np.zeros(7)))


@pytest.mark.parametrize("options", [{"radius": 0}, {"l1_ratio": 1.5}, {"l1_ratio": -0.1}])
def test_refuses_bad_input(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        elastic_net_ball(**options)
