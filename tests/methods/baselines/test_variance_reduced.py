"""The variance-reduced baselines, each against a NumPy loop on the same rows."""

import numpy as np
import pytest

import vrjax
from tests.methods.variance_reduction.runs import START, corrected, watch
from tests.support import L2, D, N, logistic_gradient, logistic_problem, prox

ETA = 0.3


def run(name, steps, look=lambda state: None, **options):
    options = {"learning_rate": ETA, "batch_size": 3} | options
    opt = getattr(vrjax, name)(logistic_problem(), **options)
    return watch(opt, steps, look)


def same(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("plus", [False, True])
def test_sag(plus):
    rows, _, params, _ = run("sag", 60, plus=plus)
    x, table, seen = START, np.zeros((N, D)), set()
    for own, found in zip(rows, params, strict=True):
        table[own], seen = [logistic_gradient(x, [i]) for i in own], seen | set(own)
        x = prox(x - ETA * table.sum(axis=0) / (len(seen) if plus else N), ETA)
        same(found, x)
    assert any(len(set(own)) < 3 for own in rows)


def test_loopless_svrg():
    rows, stages, params, _ = run("loopless_svrg", 400, lambda state: state.stage, probability=0.25)
    x = w = START
    for own, heads, found in zip(rows, np.diff(stages), params, strict=False):
        x, w = prox(x - ETA * corrected(x, w, own), ETA), x if heads else w
        same(found, x)
    assert 75 < stages[-1] < 125


def test_svrg_plus_plus():
    rows, _, params, reported = run("svrg_plus_plus", 28, inner_steps=2)
    x = snapshot = START
    for begin, end in ((0, 4), (4, 12), (12, 28)):
        for t in range(begin, end):
            x = prox(x - ETA * corrected(x, snapshot, rows[t]), ETA)
            same(params[t], x)
        snapshot = params[begin:end].mean(axis=0)
        same(reported[end - 1], snapshot)


def test_acc_prox_svrg():
    rows, _, _, reported = run("acc_prox_svrg", 20, inner_steps=5, strong_convexity=0.9)
    x, beta = START, (1 - np.sqrt(0.9 * ETA)) / (1 + np.sqrt(0.9 * ETA))
    for t in range(20):
        if t % 5 == 0:
            snapshot = y = x
        previous, x = x, prox(y - ETA * corrected(y, snapshot, rows[t]), ETA)
        y = x + beta * (x - previous)
        same(reported[t], x)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("sigma", "restart"), [(L2, None), (0.0, None), (0.0, 2)])
def test_katyusha(sigma, restart):
    rows, _, _, reported = run(
        "katyusha", 25, inner_steps=5, strong_convexity=sigma, restart=restart
    )
    snapshot = START
    for stage in range(5):
        s = stage % (restart or 5)
        if s == 0:
            y = z = snapshot
        tau = min(np.sqrt(5 * sigma * ETA), 0.5) if sigma else 2 / (s + 4)
        alpha, ys = ETA / tau, []
        for own in rows[5 * stage : 5 * stage + 5]:
            x = tau * z + snapshot / 2 + (0.5 - tau) * y
            gradient = corrected(x, snapshot, own)
            z, y = prox(z - alpha * gradient, alpha), prox(x - ETA * gradient, ETA)
            ys.append(y)
        snapshot = np.average(ys, axis=0, weights=(1 + alpha * sigma) ** np.arange(5))
        same(reported[5 * stage + 4], snapshot)


def test_katyusha_restarts_when_its_momentum_points_uphill():
    eta = 1.0  # shorter steps never overshoot on this problem
    options = {"learning_rate": eta, "inner_steps": 5, "strong_convexity": 0.0}
    rows, _, _, reported = run("katyusha", 100, **options)
    snapshot, y, z, age, restarts = START, START, START, 0, 0
    for stage in range(20):
        slope = snapshot - prox(snapshot - eta * logistic_gradient(snapshot), eta)
        if slope @ (z - snapshot) > 0:
            y, z, age, restarts = snapshot, snapshot, 0, restarts + 1
        tau, age, ys = 2 / (age + 4), age + 1, []
        for own in rows[5 * stage : 5 * stage + 5]:
            x = tau * z + snapshot / 2 + (0.5 - tau) * y
            gradient = corrected(x, snapshot, own)
            z, y = prox(z - eta / tau * gradient, eta / tau), prox(x - eta * gradient, eta)
            ys.append(y)
        snapshot = np.mean(ys, axis=0)
        same(reported[5 * stage + 4], snapshot)
    assert 0 < restarts < 10


@pytest.mark.parametrize("mu", [L2, 0.0])
def test_catalyst_around_svrg(mu):
    options = {"inner_steps": 4, "kappa": 0.5, "strong_convexity": mu, "restart": None}
    rows, _, _, reported = run("catalyst", 24, **options)
    x = y = START
    q, shrink = mu / (mu + 0.5), 1 + 0.5 * ETA
    alpha = np.sqrt(q) or 1
    for begin in range(0, 24, 4):
        w = y
        for own in rows[begin : begin + 4]:
            w = prox((w - ETA * (corrected(w, x, own) - 0.5 * y)) / shrink, ETA / shrink)
        following = np.roots([1, alpha**2 - q, -(alpha**2)]).max()
        x, y = w, w + alpha * (1 - alpha) / (alpha**2 + following) * (w - x)
        alpha = following
        same(reported[begin + 3], x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inner", "restart"),
    [
        ("saga", "gradient"),
        pytest.param(vrjax.gradient_descent, "function", marks=pytest.mark.slow),
        pytest.param("acc_prox_svrg", 50, marks=pytest.mark.slow),
        pytest.param("s2gd", "gradient", marks=pytest.mark.slow),
        pytest.param("sag", "gradient", marks=pytest.mark.slow),
    ],
)
def test_catalyst_speeds_up_an_ill_conditioned_problem(inner, restart):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, D)) * np.geomspace(1, 0.01, D)
    problem = vrjax.glm(X, X @ rng.normal(size=D) + 0.1 * rng.normal(size=N), l2=1e-4)
    plain = vrjax.solve(problem, inner, max_passes=1e5)
    wrapped = vrjax.solve(problem, "catalyst", inner_solver=inner, restart=restart, max_passes=1e5)
    assert wrapped.converged and wrapped.passes < plain.passes / 2


def test_bad_options_are_named():
    problem = logistic_problem()
    with pytest.raises(ValueError, match="inner"):
        vrjax.catalyst(problem, "katyusha")
    with pytest.raises(TypeError, match="name or the factory"):
        vrjax.catalyst(problem, vrjax.svrg(problem))
    with pytest.raises(TypeError, match="saga has no option 'inner_steps'"):
        vrjax.solve(problem, "catalyst", inner_solver="saga", inner_steps=3)
    with pytest.raises(ValueError, match="probability"):
        vrjax.loopless_svrg(problem, probability=1.5)
    with pytest.raises(ValueError, match="momentum"):
        vrjax.acc_prox_svrg(problem, momentum=1.5)
    with pytest.raises(TypeError, match="plus"):
        vrjax.sag(problem, plus="yes")
