import itertools

import hypothesis
import jax
import numpy as np
import pytest
import scipy.optimize
from hypothesis import strategies as st

from vrjax.sampling import safe_distribution


def worst_case(p, lower, upper, smoothness):
    """The ratio is linear-fractional in c², so its maximum is at a corner of the box."""
    corners = np.array(list(itertools.product(*zip(lower, np.minimum(upper, 1e7), strict=True))))
    corners = corners[corners.any(axis=1)] ** 2
    return corners @ (smoothness / np.maximum(p, 1e-300)) / corners.sum(axis=1)


def random_bounds(seed, n, spread=1.0):
    rng = np.random.default_rng(seed)
    lower = np.exp(spread * rng.normal(size=n)) * (rng.random(n) < 0.75)
    widths = rng.choice([0, 0.1, 1, np.inf], n, p=[0.2, 0.4, 0.3, 0.1])
    return lower, lower + widths * np.exp(spread * rng.normal(size=n)), rng.uniform(0.2, 5, n)


@hypothesis.given(st.integers(0, 10**6))
def test_matches_brute_force_minimax(seed):
    lower, upper, smoothness = bounds = random_bounds(seed, 4)
    hypothesis.assume(upper.any())
    p, value = jax.device_get(safe_distribution(*bounds))
    np.testing.assert_allclose(worst_case(p, *bounds).max(), value, rtol=1e-6)

    best = scipy.optimize.minimize(
        lambda x: x[-1],
        np.append(smoothness / smoothness.sum(), smoothness.sum()),
        method="SLSQP",
        bounds=[(1e-12, None)] * 5,
        constraints=[
            {"type": "eq", "fun": lambda x: x[:-1].sum() - 1},
            {"type": "ineq", "fun": lambda x: x[-1] - worst_case(x[:-1], *bounds)},
        ],
        options={"ftol": 1e-12, "maxiter": 500},
    )
    searched = worst_case(best.x[:-1] / best.x[:-1].sum(), *bounds).max()
    assert value * (1 - 1e-6) <= searched <= value * (1 + 1e-3)


@pytest.mark.parametrize("dtype, rtol", [(np.float64, 1e-10), (np.float32, 1e-4)])
@hypothesis.given(st.integers(0, 10**6), st.sampled_from([0.1, 3.0, 10.0]))
def test_meets_the_fixed_point_over_wide_ranges(dtype, rtol, seed, spread):
    lower, upper, smoothness = (a.astype(dtype) for a in random_bounds(seed, 200, spread))
    p, value = jax.device_get(safe_distribution(lower, upper, smoothness))
    assert p.dtype == dtype and smoothness.min() <= value <= smoothness.sum() * (1 + rtol)
    lower, upper, roots = lower.astype(float), upper.astype(float), np.sqrt(smoothness, dtype=float)

    def excess(log_m):
        c = np.clip(roots * np.exp(log_m), lower, upper)
        return c @ (c - roots * np.exp(log_m))

    c = np.clip(roots * np.exp(scipy.optimize.bisect(excess, -80, 80, xtol=1e-14)), lower, upper)
    np.testing.assert_allclose(value, (roots @ c) ** 2 / (c @ c), rtol=rtol)
    np.testing.assert_allclose(p, roots * c / (roots @ c), rtol=100 * rtol, atol=1e-30)


@pytest.mark.parametrize(
    "lower, upper, smoothness, p, value",
    [
        ([0, 0], [np.inf, np.inf], [1, 3], [0.25, 0.75], 4),  # nothing known: fixed sampling
        ([0, 0], [0, 0], [1, 3], [0.25, 0.75], 4),
        ([0, 0], [0, 5], [1, 3], [0, 1], 3),
        ([3, 4], [3, 4], [1, 4], [3 / 11, 8 / 11], 121 / 25),  # all known: optimal sampling
        ([1, 2], [2, 3], [1, 1], [0.5, 0.5], 2),  # the paper's Example C.3.1.1
        ([1e200, 0], [np.inf, 1e-200], [2, 2], [1, 0], 2),
        ([1, 1], [1, 1], [0, 4], [0, 1], 2),
    ],
)
def test_known_cases(lower, upper, smoothness, p, value):
    found = safe_distribution(lower, upper, smoothness)
    np.testing.assert_allclose(found[0], p, atol=1e-12)
    np.testing.assert_allclose(found[1], value)


def test_works_under_vmap():
    lanes = [np.stack(a) for a in zip(random_bounds(0, 4), random_bounds(1, 4), strict=True)]
    p, _ = jax.vmap(safe_distribution)(*lanes)
    np.testing.assert_allclose(p[1], safe_distribution(*random_bounds(1, 4))[0])


@pytest.mark.parametrize(
    "arguments, words",
    [
        (([2.0], [1.0]), "at least lower"),
        (([0.0], [np.nan]), "NaN"),
        (([-1.0], [1.0]), "lower must not be negative"),
        (([0.0], [1.0, 2.0]), "one length"),
        (([0.0], [1.0], [1.0, 1.0]), "smoothness has shape"),
    ],
)
def test_refuses_bad_bounds(arguments, words):
    with pytest.raises(ValueError, match=words):
        safe_distribution(*arguments)
