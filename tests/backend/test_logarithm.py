import jax
import numpy as np
import pytest

from vrjax.backend import logarithm

EPS = np.finfo(float).eps
SMALL = np.geomspace(1e-300, 0.999, 4001)


@pytest.mark.parametrize(
    "name, points",
    [
        ("log", np.r_[np.geomspace(1e-300, 1e300, 4001), np.linspace(0.5, 2, 4001)]),
        ("log1p", np.r_[0, SMALL, -SMALL, np.linspace(-0.9, 3, 4001), 1 / SMALL]),
    ],
)
def test_the_series_is_within_a_few_roundings_of_numpy(name, points):
    ours = getattr(logarithm, name)(points)
    np.testing.assert_allclose(ours, getattr(np, name)(points), rtol=4 * EPS, atol=0)


def test_a_nan_stays():
    nan = np.array([np.nan])
    assert np.isnan(logarithm.log(nan)) and np.isnan(logarithm.log1p(nan))


def test_the_derivatives_are_those_of_a_logarithm():
    x = np.float64(3.0)
    assert jax.grad(logarithm.log)(x) == pytest.approx(1 / 3)
    assert jax.grad(jax.grad(logarithm.log1p))(x) == pytest.approx(-1 / 16)
