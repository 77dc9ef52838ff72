"""Sensitivity bounds, against shares of the objective at points sampled in the ball."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.special

import vrjax
from vrjax.sampling import local_sensitivities

N, D = 200, 2
LOSSES = {
    "logistic": lambda y, z: np.logaddexp(0, -y * z),
    "squared": lambda y, z: (z - y) ** 2 / 2,
    "huber": lambda y, z: scipy.special.huber(1.0, z - y),
    "squared_hinge": lambda y, z: np.maximum(1 - y * z, 0) ** 2,
    "smooth_hinge": lambda y, z: scipy.special.huber(1.0, np.maximum(1 - y * z, 0)),
}


def bounds_and_shares(loss, seed, radius, weight, quadratic=False):
    rng = np.random.default_rng(seed)
    X, weights = rng.standard_t(3, (N, D)), rng.integers(0, 3, N)
    y, centre = np.sign(X[:, 0] + rng.normal(size=N)), rng.normal(size=D + 1)
    problem = vrjax.glm(X, y, loss, l1=0.01, l2=0.05, sample_weight=weights, fit_intercept=True)
    options = {"radius": radius, "proximal_weight": weight, "quadratic": quadratic}
    bounds = local_sensitivities(problem, (centre[:D], centre[D]), **options)

    moves = rng.normal(size=(1000, D + 1))
    moves *= (
        radius * np.minimum(2 * rng.random((1000, 1)), 1) / np.linalg.norm(moves, axis=1)[:, None]
    )
    rows, coef = np.column_stack([X, np.ones(N)]), (centre + moves)[:, :D]
    margins, shifts = rows @ centre, moves @ rows.T
    losses = LOSSES[loss](y, margins + shifts)
    if quadratic:
        wrong = scipy.special.expit(-y * margins)
        losses = LOSSES[loss](y, margins) - y * wrong * shifts + wrong * (1 - wrong) * shifts**2 / 2
    terms = weights * losses / weights.sum()
    penalty = np.sum(0.01 * np.abs(coef) + 0.025 * coef**2, axis=1)
    objective = terms.sum(axis=1) + penalty + weight * np.sum(moves**2, axis=1)
    return np.asarray(bounds), np.max(terms / objective[:, None], axis=0)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("loss", LOSSES)
@hypothesis.given(st.integers(0, 999), st.floats(-2, 1), st.sampled_from([0.0, 0.01, 1.0]))
def test_bounds_dominate_the_shares_in_the_ball(loss, seed, log_radius, weight):
    bounds, shares = bounds_and_shares(loss, seed, 10**log_radius, weight)
    assert np.all(shares <= bounds) and np.all(bounds <= 1)


@hypothesis.given(st.integers(0, 999), st.floats(-2, 0.5), st.sampled_from([0.0, 1.0]))
def test_bounds_for_the_quadratic_model_dominate_its_shares(seed, log_radius, weight):
    bounds, shares = bounds_and_shares("logistic", seed, 10**log_radius, weight, quadratic=True)
    assert np.all(shares <= bounds)


@pytest.mark.parametrize("loss", LOSSES)
def test_in_a_small_ball_the_total_follows_the_features_and_not_the_rows(loss):
    assert bounds_and_shares(loss, 0, 0.05, 0.0)[0].sum() < 2 * (D + 3)


def test_bad_arguments_are_named():
    X, y = np.eye(2), np.array([0, 1])
    with pytest.raises(ValueError, match="problem must be a glm with"):
        local_sensitivities(vrjax.glm(X, y, "hinge"), np.zeros(2))
    with pytest.raises(ValueError, match="radius"):
        local_sensitivities(vrjax.glm(X, y), np.zeros(2), radius=-1)
    with pytest.raises(ValueError, match="params has shape"):
        local_sensitivities(vrjax.glm(X, y), np.zeros(3))
