import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vrjax
from tests.support import L2, D, N, data, logistic_gradient, logistic_optimum, logistic_problem
from vrjax import theory

# Table 3 of the S2GD paper: for each κ and ε, j with the work over n for ν = μ and ν = 0.
TABLE_3 = {
    (1e3, 1e-3): "1 1.06 17.0, 2 2.00 2.03, 3 3.00 3.00, 4 4.00 4.00, 5 5.00 5.00",
    (1e3, 1e-6): "1 116 1e7, 2 2.12 34.0, 3 3.01 3.48, 4 4.00 4.06, 5 5.00 5.02",
    (1e3, 1e-9): "2 7.58 1e4, 3 3.18 51.0, 4 4.03 6.03, 5 5.01 5.32, 6 6.00 6.09",
    (1e6, 1e-3): "2 4.14 35.0, 3 3.77 8.29, 4 4.50 6.39, 5 5.41 6.60, 6 6.37 7.28",
    (1e6, 1e-6): "4 8.29 70.0, 5 7.30 26.3, 6 7.55 16.5, 8 9.01 12.7, 10 10.8 13.2",
    (1e6, 1e-9): "5 17.3 328, 8 10.9 32.5, 10 11.9 21.4, 13 14.3 19.1, 20 21.0 23.5",
    (1e9, 1e-3): "6 378 1293, 8 358 1063, 11 376 1002, 15 426 1058, 20 501 1190",
    (1e9, 1e-6): "13 737 2409, 16 717 2126, 19 727 2025, 22 752 2005, 30 852 2116",
    (1e9, 1e-9): "15 1251 4834, 24 1076 3189, 30 1102 3018, 32 1119 3008, 40 1210 3078",
}

KAPPAS, EPSILONS = st.floats(1.5, 1e6), st.floats(1e-9, 0.5)
NUS = st.sampled_from(["mu", 0])


@pytest.mark.parametrize(("kappa", "epsilon"), TABLE_3)
def test_table_3_is_reproduced_to_the_digits_shown(kappa, epsilon):
    rows = [row.split() for row in TABLE_3[kappa, epsilon].split(",")]
    for column, nu in ((1, "mu"), (2, 0)):
        for row in rows:
            printed = row[column]
            unit = 9 * float(printed) if "e" in printed else 0.1 ** len(printed.partition(".")[2])
            passes = theory.s2gd_plan(10**9, kappa, epsilon, int(row[0]), nu).passes
            assert float(printed) <= passes < float(printed) + unit
        best = min(rows, key=lambda row, column=column: float(row[column]))
        assert theory.s2gd_plan(1e9, kappa, epsilon, nu=nu).epochs == int(best[0])


@given(KAPPAS, EPSILONS, NUS)
def test_both_plans_meet_theorem_4_and_the_numerical_one_is_cheaper(kappa, epsilon, nu):
    plans = [f(10**5, kappa, epsilon, nu=nu) for f in (theory.s2gd_plan, theory.s2gd_minimum_work)]
    for epochs, step_size, inner_steps, _ in plans:
        c = theory.s2gd_contraction(kappa, step_size, inner_steps, nu)
        assert c**epochs <= epsilon * (1 + 1e-6)
    assert plans[1].passes < plans[0].passes


@pytest.mark.parametrize("nu", ["mu", 0])
def test_the_closed_forms_equal_the_sums_in_the_paper(nu):
    _, h, m, passes = theory.s2gd_minimum_work(1000, 50, 1e-3, epochs=6, nu=nu)
    law = (1 - (h / 50 if nu else 0)) ** (m - np.arange(1, m + 1))
    c = (1 - (h / 50 if nu else 0)) ** m / (law.sum() * h / 50) + 2 * (1 - 1 / 50) * h
    assert theory.s2gd_contraction(50, h, m, nu) == pytest.approx(c / (1 - 2 * h))
    assert passes == pytest.approx(
        6 * (1 + 2 * np.average(np.arange(1, m + 1), weights=law) / 1000)
    )
    assert theory.s2gd_contraction(50, 0.5, m, nu) == math.inf


def test_the_minimiser_finds_formula_28():
    plan, delta = theory.s2gd_minimum_work(10**5, 1e4, 1e-6, epochs=12, nu=0), 10**-0.5
    assert 1 / plan.step_size == pytest.approx(4 / delta * (1 - 1e-4) + 4, rel=1e-5)
    assert plan.inner_steps == pytest.approx(8 * (1e4 - 1) / delta**2 + 8e4 / delta, abs=1)


def test_heterogeneity_is_exact_at_a_solution_and_bounded_beforehand():
    solution, (X, y) = logistic_optimum(0.0, L2)[0], data()
    gradients = np.array([logistic_gradient(solution, [i]) + L2 * solution for i in range(N)])
    exact = np.mean(np.sum(gradients**2, axis=1))
    same = vrjax.finite_sum(
        lambda w, row: jax.nn.softplus(-row[1] * row[0] @ w),
        (X, y),
        np.zeros(D),
        l2=L2,
        smoothness=np.max(np.sum(X**2, axis=1)) / 4,
    )
    for problem in (logistic_problem(l1=0.0), same):
        assert theory.heterogeneity(problem, solution) == pytest.approx(exact)
        assert exact < jax.jit(theory.heterogeneity)(problem)
    assert theory.heterogeneity(logistic_problem(l1=0.0)) < 20 * exact
    at_start = 2 * np.max(np.sum(X**2, axis=1)) / 4 * np.log(2)  # 2 L P(x_0)
    assert theory.heterogeneity(same) == pytest.approx(at_start)


def test_the_bounds_are_those_of_section_4_2():
    X, y = data()
    squares, bound = np.sum(X**2, axis=1), jax.jit(theory.heterogeneity)
    assert bound(vrjax.glm(X, y)) == pytest.approx(squares.max() * np.mean(y**2))
    assert bound(vrjax.glm(X, np.arange(N) % 5, "multinomial")) == pytest.approx(2 * squares.mean())
    with pytest.raises(ValueError, match="params=solution"):
        theory.heterogeneity(vrjax.glm(X, np.abs(y), "poisson"))


def test_scsg_plans_follow_the_corollaries():
    def plan(n=10**7, **options):
        return theory.scsg_plan(n, 3.0, 2.0, 1 / 128, gamma=8, theta=0.25, **options)

    assert plan() == (1536, 0.25 / (2 * 1536)) and plan(100) == (100, 0.25 / 200)
    assert plan(strong_convexity=0.125) == (24576, 0.25 / (0.125 * 24576))
    assert plan(strong_convexity=0.125, target="distance").snapshot_size == 8 * 24576
    assert plan(100, strong_convexity=0.125) == (100, 0.25 / (8 * 2))


@given(st.integers(1, 10**7), st.floats(0, 100), st.floats(1e-6, 1), st.floats(1e-6, 1))
def test_default_scsg_plans_meet_the_conditions_of_the_theorems(n, h, epsilon, mu):
    size, eta = theory.scsg_plan(n, h, 1.0, epsilon)
    assert eta < 1 / 13 and (size == n or 9 * eta * h / (2 - 26 * eta) < epsilon)
    size, eta = theory.scsg_plan(n, h, 1.0, epsilon, strong_convexity=mu)
    assert 2 - 8 * eta - (1 + 13 * eta) * (1 + mu * eta * size) > 0
    assert size == n or 9 * h / (2 * mu * size) < epsilon


@pytest.mark.parametrize(
    "options",
    [
        {"condition_number": 1},
        {"epsilon": 1.0},
        {"epochs": 0},
        {"nu": 0.5},
        {"n": 0},
        {"failure_probability": 1.0},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=f"^{next(iter(options))} "):
        theory.s2gd_plan(**{"n": 100, "condition_number": 10, "epsilon": 0.1} | options)


def test_theorem_5_asks_of_the_expected_error_a_further_factor_of_rho():
    plan = theory.s2gd_plan(1000, 101, 0.1, 2, nu=0, failure_probability=0.1)
    # Δ = 0.1, so 1 / h = (4000 + 202) / 101 and m = 80,000 + 8,080 + 204.02.
    assert plan == pytest.approx((2, 101 / 4202, 88_285, 2 * (1 + 176.57)), abs=1e-9)
    cheapest = theory.s2gd_minimum_work(1000, 101, 0.1, 2, nu=0, failure_probability=0.1)
    assert theory.s2gd_contraction(101, *cheapest[1:3], 0) == pytest.approx(0.1, rel=1e-4)


def test_theorem_8_plans_for_the_perturbed_problem():
    plan = theory.s2gd_convex_plan(1000, 10.0, 0.1, failure_probability=0.1, epochs=2, nu=0)
    assert plan == pytest.approx((2, 355.14, 1 / 420.2, 88_285, 0.1))  # κ = 10.1 / 0.1, as above
    assert theory.s2gd_convex_plan(1000, 10.0, 0.1, perturbation=2.0).perturbation == 2


@given(st.integers(16, 10**9), st.floats(0.01, 100))
def test_the_nonconvex_plan_meets_the_recursions_e_20_and_e_21(n, L):
    k, eta, constant = theory.k_svrg_nonconvex_plan(n, L)
    steps, gamma = -(-n // k), L / n ** (1 / 3)
    b = 1 / (1 - 2 * (L * eta * steps) ** 2)
    decay = steps / n - gamma * eta * steps - 4 * b * (eta * L * steps) ** 2
    c = 2 * b * eta**2 * L**3 * steps / decay  # the limit, which every c^m is below
    assert decay > 0 and 0.7 * n ** (1 / 3) < steps <= 1.5 * n ** (1 / 3) + 1e-6
    assert eta - c * eta / gamma - b * eta**2 * L - 2 * b * c * eta**2 * steps >= 1 / constant


def test_the_nonconvex_plan_by_hand():
    assert theory.k_svrg_nonconvex_plan(64, 0.5) == pytest.approx((11, 1 / 40, 120))
    with pytest.raises(ValueError, match="above 15"):
        theory.k_svrg_nonconvex_plan(15, 1.0)
