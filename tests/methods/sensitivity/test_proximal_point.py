"""The rounds of the proximal point and trust-region methods."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import vrjax
from tests.support import L2, D, data, logistic_gradient, logistic_optimum, logistic_problem, loop
from vrjax.methods.sensitivity.subproblem import Confined


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("quadratic", [False, True])
def test_on_identical_rows_a_round_is_the_exact_step(quadratic):
    """Every sample is then the whole problem: Algorithm 19, or a damped Newton step."""
    problem = vrjax.glm(np.array([[2.0], [-2.0]] * 4), [1, 0] * 4, "logistic", l2=0.1)
    factory = vrjax.sensitivity_trust_region if quadratic else vrjax.sensitivity_proximal_point
    opt = factory(problem, corrected=False, inner_steps=60)

    def gradient(x):
        return -2 / (1 + np.exp(2 * x)) + 0.1 * x

    y = 0.0
    for (found,) in loop(opt, jnp.zeros(1), 4).params:
        pull = 2 * np.sqrt(abs(gradient(y)))
        if quadratic:
            y -= gradient(y) / (1 / np.cosh(y) ** 2 + 0.1 + pull)
        else:
            y = scipy.optimize.brentq(lambda x, y=y, c=pull: gradient(x) + c * (x - y), -9, 9)
        np.testing.assert_allclose(found, y, rtol=1e-6)


@pytest.mark.slow
def test_the_theory_weight_of_the_trust_region_is_that_of_lemma_g_12_0_1():
    problem = vrjax.glm(np.array([[2.0], [-2.0]] * 4), [1, 0] * 4, "logistic", l2=0.1)
    opt = vrjax.sensitivity_trust_region(
        problem, corrected=False, proximal_weight="theory", inner_steps=60
    )
    y, cubic, pulls = 0.0, 2**3 / (6 * np.sqrt(3)) / 6, []
    for (found,) in loop(opt, jnp.zeros(1), 12).params:
        g, value = -2 / (1 + np.exp(2 * y)) + 0.1 * y, np.logaddexp(0, -2 * y) + 0.05 * y**2
        pulls.append(max(np.sqrt(4 * cubic * abs(g) ** 3 / (g**2 / 16 + value / 30)) - 0.1, 0.1))
        y -= g / (1 / np.cosh(y) ** 2 + 0.1 + pulls[-1])
        np.testing.assert_allclose(found, y, rtol=1e-6)
    assert pulls[0] == pytest.approx(2.3485, abs=1e-4) and pulls[-1] == 0.1


@pytest.mark.slow
def test_the_printed_form_keeps_to_its_ball_and_stalls():
    opt = vrjax.sensitivity_proximal_point(logistic_problem(0.0), corrected=False, sample_size=10)
    points = np.vstack([np.zeros(D), loop(opt, jnp.zeros(D), 150).params])
    norms = np.array([np.linalg.norm(logistic_gradient(w) + L2 * w) for w in points])
    shares = np.linalg.norm(np.diff(points, axis=0), axis=1) / (norms / (norms**0.5 + L2))[:-1]
    np.testing.assert_allclose(shares.max(), 1, rtol=1e-6)
    assert 1e-2 < np.median(norms[-50:]) < norms[0] / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"inner_solver": "saga", "sampling": "leverage"},
        {"inner_solver": lambda small: vrjax.svrg(small, batch_size=2), "sampling": "uniform"},
        {"inner_solver": optax.sgd(0.5), "inner_steps": 7, "proximal_weight": 0.2},
    ],
)
def test_any_inner_solver_reaches_the_optimum_from_the_same_small_samples(options):
    name = "sensitivity_proximal_point"
    result = vrjax.solve(logistic_problem(0.0), name, tol=1e-10, sample_size=10, **options)
    np.testing.assert_allclose(result.params, logistic_optimum(0.0)[0], atol=1e-4)


@pytest.mark.slow
def test_an_intercept_weights_and_a_constraint_in_float32(float32):
    options = {"sample_weight": np.arange(48) % 3, "penalty": vrjax.penalties.l1_ball(0.5)}
    problem = vrjax.glm(*data(), "huber", fit_intercept=True, **options)
    assert vrjax.solve(problem, "sensitivity_trust_region", tol=1e-5).converged


def test_the_prox_of_a_penalty_in_a_ball():
    centre, point = np.array([1.0, 0.1, -1.0]), np.array([3.0, 0.0, 1.0])
    found = jax.jit(Confined(0.5, 0.2, None, centre, jnp.array(0.7)).prox)(point, 2.0)
    best = scipy.optimize.minimize(
        lambda x: np.abs(x).sum() + 0.2 * x @ x + np.sum((x - point) ** 2) / 2,
        centre,
        constraints={"type": "ineq", "fun": lambda x: 0.49 - np.sum((x - centre) ** 2)},
        tol=1e-12,
    )
    np.testing.assert_allclose(found, best.x, atol=1e-4)


def test_refusals():
    with pytest.raises(ValueError, match="needs a glm with"):
        vrjax.sensitivity_trust_region(vrjax.glm(*data(), "hinge"))
    with pytest.raises(ValueError, match="inner_solver"):
        vrjax.sensitivity_trust_region(logistic_problem(), inner_solver="fasta")
    with pytest.raises(ValueError, match="suits a finite_sum"):
        vrjax.solve(logistic_problem(), "sensitivity_trust_region", inner_solver="sdca")
    with pytest.raises(ValueError, match="proximal_weight"):
        vrjax.sensitivity_proximal_point(logistic_problem(), proximal_weight=0.0)
    with pytest.raises(ValueError, match="third derivative"):
        vrjax.sensitivity_trust_region(vrjax.glm(*data(), "huber"), proximal_weight="theory")


def test_a_round_pays_one_pass_and_its_steps_on_the_sample():
    problem = logistic_problem()
    inner = functools.partial(vrjax.sgd, learning_rate=0.1, batch_size=4)
    opt = vrjax.sensitivity_proximal_point(
        problem, sampling="uniform", sample_size=8, inner_solver=inner, inner_steps=6
    )
    state = loop(opt, problem.initial_params(), 1).state
    assert state.inner.passes == pytest.approx(1 + 6 * 4 / problem.num_examples)
