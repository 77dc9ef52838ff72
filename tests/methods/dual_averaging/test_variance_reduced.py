import numpy as np
import pytest

import vrjax
from tests.driving import over_seeds, scan
from tests.support import L1, L2, D, data, logistic_gradient, logistic_optimum, loop, prox
from tests.support import logistic_problem as problem

X, Y = data()
L_MAX, START, TAU = np.max(np.sum(X**2, axis=1)) / 4, np.zeros(D), 6
vrda = vrjax.variance_reduced_dual_averaging
PAPER = {"learning_rate": "theory", "restart": None, "sampling": "uniform", "batch_size": 1}


def objective(w, l1=L1, l2=L2):
    return np.logaddexp(0, -Y * (w @ X.T)).mean(-1) + np.sum(l1 * np.abs(w) + l2 / 2 * w**2, -1)


def estimate(w, snapshot, rows):
    change = logistic_gradient(w, rows) - logistic_gradient(snapshot, rows)
    return change + logistic_gradient(snapshot)


@pytest.mark.parametrize("momentum", [True, False])
def test_equals_algorithm_18(momentum):
    seen = loop(vrda(problem(), negative_momentum=momentum, inner_steps=TAU, **PAPER), START, 25)
    lengths = [1, 2, 4, 6, 6, 6, 6]
    ends, length = np.cumsum(lengths), [None, *np.repeat(lengths, lengths)]

    def eta(t):
        return 1860 * L_MAX * length[t] * np.log2(2 * t) if momentum else 8 * L_MAX * TAU**2

    def p(t):
        return 15 * L_MAX * t**2 / eta(t) * momentum

    bar, snapshot, total, epoch = START, START, 0, []
    for t, rows in enumerate(seen.indices, 1):
        g = estimate(bar, snapshot, rows)
        total, hint = total + t * g, g if momentum else logistic_gradient(snapshot)
        mass = (t + 1) * (t + 2) / 2
        x = prox(-(total + (t + 1) * hint) / eta(t + 1), mass / eta(t + 1))
        epoch.append((p(t), bar))
        if t in ends and momentum:
            snapshot = sum(w * point for w, point in epoch) / sum(w for w, _ in epoch)
            np.testing.assert_allclose(seen.reported[t - 1], snapshot, atol=1e-14)
            epoch = []
        bar = ((mass - t - 1) * bar + (t + 1) * x + p(t + 1) * snapshot) / (mass + p(t + 1))
        snapshot = bar if t in ends and not momentum else snapshot
        np.testing.assert_allclose(seen.params[t - 1], bar, atol=1e-14)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("momentum", [True, False])
def test_meets_theorems_f511_and_f522(momentum):
    smooth, (best, least) = problem(0.0, 0.0), logistic_optimum(0.0, 0.0)

    def run(seed):
        opt = vrda(smooth, negative_momentum=momentum, inner_steps=TAU, key=seed, **PAPER)
        return scan(opt, lambda *_: None, START, 12_000).params

    errors = (objective(over_seeds(run, 2), 0, 0) - least).mean(axis=0)[TAU:]
    T, square = np.arange(TAU + 2, 12_002), np.sum(logistic_gradient(START) ** 2)
    if momentum:
        top = 3720 * L_MAX * TAU * best @ best + square / (930 * L_MAX) + 4 * (np.log(2) - least)
        bound = top * np.log2(2 * T) / T**2
    else:
        eta = 8 * L_MAX * TAU**2
        bound = (eta * best @ best + square / eta) / (T * (T + 1))
    assert np.all(errors <= bound) and bound[-1] < errors[0]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "options", [{"negative_momentum": False}, {"restart": 4}, {"restart": "function", "tol": 1e-4}]
)
def test_the_practical_settings_certify_the_optimum(options):
    result = vrjax.solve(problem(), "variance_reduced_dual_averaging", max_passes=400, **options)
    assert result.objective == pytest.approx(logistic_optimum()[1], rel=options.get("tol", 1e-6))


def test_svrda_equals_algorithm_7_from_each_snapshot():
    opt = vrjax.svrda(problem(), learning_rate=0.3, inner_steps=5, sampling="uniform")
    seen, x = loop(opt, START, 15), START
    for count, rows in enumerate(seen.indices):
        k = count % 5 + 1
        if k == 1:
            snapshot, z, mean = x, x, 0
        theta = (k + 1) / 2
        g = estimate((1 - 1 / theta) * x + z / theta, snapshot, rows)
        mean, step = (1 - 1 / theta) * mean + g / theta, 0.3 * theta * k / 2
        z = prox(snapshot - step * mean, step)
        x = (1 - 1 / theta) * x + z / theta
        np.testing.assert_allclose(seen.reported[count], x, atol=1e-13)


def test_each_stage_of_svrda_contracts_as_the_theory_says():
    """E[error'] <= error / γ + 2 |x̃ - x*|² / (η m (m + 1)), with γ = 3."""
    (best, least), m, b, made = logistic_optimum(), 60, 12, problem()

    def run(seed):
        opt = vrjax.svrda(made, learning_rate="theory", batch_size=b, inner_steps=m, key=seed)
        return scan(opt, lambda *_: None, START, 4 * m).reported[m - 1 :: m]

    points = np.concatenate([np.zeros((8, 1, D)), over_seeds(run, 8)], axis=1)
    errors, squares = (objective(points) - least).mean(0), np.sum((points - best) ** 2, -1).mean(0)
    inverse = (1 + 3 * (m + 1) / b) * np.mean(np.sum(X**2, axis=1)) / 4
    assert np.all(errors[1:] <= (errors / 3 + 2 * inverse * squares / (m * (m + 1)))[:-1])


@pytest.mark.slow
def test_lazy_svrda_gives_the_plain_iterates():
    plain, lazy = (
        vrjax.solve(problem(), "svrda", tol=0, max_passes=5.5, lazy=lazy) for lazy in (False, True)
    )
    np.testing.assert_allclose(lazy.params, plain.params, atol=1e-12)
