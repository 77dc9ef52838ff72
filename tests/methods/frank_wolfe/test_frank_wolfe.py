import numpy as np
import pytest
import sklearn.linear_model

import vrjax
from tests.convex import Instance
from tests.support import loop

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(20, 8)), RNG.normal(size=20)
START = np.full(8, 1 / 8)


def by_hand(variant, count, open_loop=False):
    """Least squares on the simplex, after Lacoste-Julien and Jaggi."""
    w, history = START, []
    for t in range(count):
        g = A.T @ (A @ w - B)
        s, v = np.argmin(g), np.argmax(np.where(w > 1e-14, g, -np.inf))
        toward, away = np.eye(8)[s] - w, w - np.eye(8)[v]
        d, longest = toward, 1
        if variant == "pairwise":
            d, longest = toward + away, w[v]
        elif variant == "away" and g @ away < g @ toward:
            d, longest = away, w[v] / (1 - w[v])
        w = w + (2 / (t + 2) if open_loop else min(-g @ d / np.sum((A @ d) ** 2), longest)) * d
        history.append(w)
    return np.array(history)


@pytest.mark.parametrize(
    "variant, rate", [("plain", None), ("plain", "theory"), ("away", None), ("pairwise", None)]
)
def test_follows_a_plain_loop(variant, rate):
    # An exact line search leaves ties, which rounding then breaks, so only the first steps agree.
    count = 7 if variant == "pairwise" else 15
    problem = vrjax.glm(A, B, penalty=vrjax.penalties.simplex())
    history = loop(vrjax.frank_wolfe(problem, variant=variant, learning_rate=rate), START, count)
    expected = by_hand(variant, count, rate == "theory")
    np.testing.assert_allclose(history.params, expected, atol=1e-10)
    np.testing.assert_array_equal(history.params == 0, np.abs(expected) < 1e-14)


@pytest.mark.slow
def test_the_certificate_is_the_wolfe_gap():
    gradient = A.T @ (A @ START - B) / 20
    problem = vrjax.glm(A, B, penalty=vrjax.penalties.simplex())
    np.testing.assert_allclose(problem.gap(START), gradient @ START - gradient.min())


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "kind, loss, variant, sparse",
    [
        ("l1_ball", "squared", "away", True),
        ("box", "logistic", "pairwise", False),
        ("elastic_net_ball", "squared", "plain", False),
        pytest.param("simplex", "poisson", "pairwise", True, marks=slow),
        pytest.param("l1_ball", "multinomial", "pairwise", False, marks=slow),
        pytest.param("box", "huber", "away", False, marks=slow),
        pytest.param("elastic_net_ball", "logistic", "pairwise", False, marks=slow),
        pytest.param("l2_ball", "squared", "away", False, marks=slow),
    ],
)
def test_agrees_with_cvxpy(kind, loss, variant, sparse):
    # The larger set holds the optimum inside it, where the plain variant has no linear rate.
    for size, tol in ((0.5, 1e-7), (6.0, 1e-2 if variant == "plain" else 1e-7)):
        instance = Instance(kind, loss, size=size, l1=0.02, l2=0.05, intercept=True)
        limits = {"tol": tol, "max_passes": 20_000}
        result = vrjax.solve(instance.problem(sparse), "frank_wolfe", variant=variant, **limits)
        assert -1e-9 <= result.objective - instance.optimum <= result.gap + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["pairwise", pytest.param("away", marks=slow)])
def test_an_optimum_inside_a_curved_ball_is_the_lassos(variant):
    lasso = sklearn.linear_model.Lasso(0.1, fit_intercept=False, tol=1e-14).fit(A, B).coef_
    problem = vrjax.glm(A, B, l1=0.1, penalty=vrjax.penalties.l2_ball(10.0))
    result = vrjax.solve(problem, "frank_wolfe", variant=variant, tol=1e-9)
    np.testing.assert_allclose(result.params, lasso, atol=1e-8)
    assert result.converged and not lasso.all() and np.array_equal(result.params == 0, lasso == 0)


@pytest.mark.slow
def test_stays_feasible_in_float32(float32):
    instance = Instance("l1_ball", size=2.0)
    result = vrjax.solve(instance.problem(dtype=np.float32), "frank_wolfe", tol=1e-4)
    assert np.abs(result.params).sum() <= 2 * (1 + 1e-6)
    assert abs(result.objective - instance.optimum) <= result.gap


@pytest.mark.parametrize("kind", ["l1", "nonnegative"])
def test_refuses_an_unbounded_problem(kind):
    with pytest.raises(ValueError, match="bounded constraint"):
        vrjax.frank_wolfe(Instance(kind).problem())
