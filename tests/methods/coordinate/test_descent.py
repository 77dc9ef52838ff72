import jax
import numpy as np
import pytest
import sklearn.linear_model

import vrjax
from tests.convex import Instance, awkward
from tests.support import L1, L2, D, N, data, logistic_gradient, logistic_problem, loop, prox

slow = pytest.mark.slow
SMOOTHNESS = (data()[0] ** 2).mean(axis=0) / 4


def by_hand(selection, count, steps):
    """The rules as the paper defines them."""
    w, history = np.zeros(D), []
    for t in range(count):
        g = logistic_gradient(w)
        new = prox(w - steps * g, steps)
        penalty = L1 * (np.abs(new) - np.abs(w)) + L2 / 2 * (new**2 - w**2)
        least = np.where(w == 0, np.maximum(np.abs(g) - L1, 0), g + L2 * w + L1 * np.sign(w))
        j = {
            "cyclic": t % D,
            "GS-s": np.argmax(np.abs(least)),
            "GS-r": np.argmax(np.abs(new - w)),
            "GS-q": np.argmin(g * (new - w) + (new - w) ** 2 / (2 * steps) + penalty),
        }[selection]
        w[j] = new[j]
        history.append(w.copy())
    return history


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "selection, learning_rate, steps",
    [
        ("cyclic", 0.7, 0.7),
        ("GS-s", "theory", 1 / SMOOTHNESS.max()),
        ("GS-r", None, 1 / SMOOTHNESS),
        ("GS-q", None, 1 / SMOOTHNESS),
    ],
)
def test_follows_a_plain_loop(selection, learning_rate, steps):
    options = {"selection": selection, "learning_rate": learning_rate}
    history = loop(vrjax.coordinate_descent(logistic_problem(), **options), np.zeros(D), 25)
    np.testing.assert_allclose(history.params, by_hand(selection, 25, steps), atol=1e-12)


@pytest.mark.parametrize("selection", ["uniform", "importance"])
def test_draws_coordinates_as_often_as_it_should(selection):
    X = data()[0] * np.arange(1, D + 1)
    problem = vrjax.glm(X, data()[1], l2=4.0)
    opt = vrjax.coordinate_descent(problem, selection=selection, learning_rate=1e-6)
    counts = (np.diff(loop(opt, np.zeros(D), 3001).params, axis=0) != 0).sum(axis=0)
    chances = np.ones(D) if selection == "uniform" else (X**2).mean(axis=0) + 4
    expected = 3000 * chances / chances.sum()
    assert counts.sum() == 3000 and np.all(np.abs(counts - expected) < 4 * np.sqrt(expected))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "instance, sparse, selection",
    [
        (Instance("box", "huber", l1=0.05, intercept=True), True, "importance"),
        (
            Instance("group", "multinomial", size=0.3, l1=0.01, l2=0.01, intercept=True),
            False,
            "cyclic",
        ),
        (Instance("group", intercept=True), True, "gs-q"),
        pytest.param(Instance("group", "logistic", size=0.3), False, "gs-s", marks=slow),
        pytest.param(Instance("group", l1=0.05), False, "gs-r", marks=slow),
        pytest.param(Instance("l1", "poisson", intercept=True), True, "uniform", marks=slow),
        pytest.param(Instance("l1", "multinomial", size=0.3), True, "gs-r", marks=slow),
    ],
)
def test_agrees_with_cvxpy(instance, sparse, selection):
    problem = instance.problem(sparse)
    start = jax.tree.map(lambda leaf: np.full(leaf.shape, 0.1), problem.params_shape())
    result = vrjax.solve(problem, "coordinate_descent", start, 1e-9, 5000, selection=selection)
    np.testing.assert_allclose(result.objective, instance.optimum, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
def test_agrees_with_scikit_learn(l1_ratio):
    X, y, weights = awkward(0, n=N)
    X = np.delete(X, 5, axis=1)  # the repeated column, without which the optimum is unique
    theirs = sklearn.linear_model.ElasticNet(0.1, l1_ratio=l1_ratio, tol=1e-14)
    theirs.fit(X, y, sample_weight=weights)
    strengths = {"l1": 0.1 * l1_ratio, "l2": 0.1 * (1 - l1_ratio)}
    problem = vrjax.glm(X, y, **strengths, fit_intercept=True, sample_weight=weights)
    coef, intercept = vrjax.solve(problem, "coordinate_descent", tol=1e-12).params
    np.testing.assert_allclose([*coef, intercept], [*theirs.coef_, theirs.intercept_], atol=1e-6)


def test_a_sweep_over_the_columns_is_one_pass():
    result = vrjax.solve(logistic_problem(), "coordinate_descent", tol=0, max_passes=3)
    assert result.passes == pytest.approx(3)
    np.testing.assert_allclose(result.params, by_hand("cyclic", 3 * D, 1 / SMOOTHNESS)[-1])


def test_refuses_what_it_cannot_do():
    with pytest.raises(ValueError, match="separable or group"):
        vrjax.coordinate_descent(Instance("simplex").problem())
    with pytest.raises(ValueError, match="Did you mean 'cyclic'"):
        vrjax.coordinate_descent(logistic_problem(), selection="cyclical")
    opt = vrjax.coordinate_descent(logistic_problem())
    with pytest.raises(ValueError, match="its own sampling"):
        opt.update(np.zeros(D), None, np.zeros(D))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_the_greatest_lower_bound_moves_on_from_a_coordinate_that_is_exact(loss):
    problem = vrjax.glm(*data(), loss, l2=L2)
    result = vrjax.solve(problem, "ascd", variant="l", max_passes=5000)
    assert result.converged
    np.testing.assert_allclose(result.params, vrjax.solve(problem).params, atol=5e-3)
