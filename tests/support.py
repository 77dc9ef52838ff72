"""Small data, plain loops and independent optima, shared by the tests."""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax
import scipy.optimize
import scipy.special

import vrjax
from vrjax.methods.stages import stages_of

N, D = 48, 6
L1, L2 = 0.02, 0.05


@functools.cache
def data(n=N, d=D, seed=0):
    """Rows of uneven length with a third of their entries zero, and labels of -1 and 1."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * (rng.random((n, d)) < 0.67) * rng.uniform(0.5, 1.2, (n, 1))
    return X, np.where(X @ rng.normal(size=d) + rng.normal(size=n) > 0, 1.0, -1.0)


def logistic_problem(l1=L1, l2=L2):
    return vrjax.glm(*data(), loss="logistic", l1=l1, l2=l2)


def logistic_gradient(w, rows=slice(None)):
    """The mean gradient of the loss on some rows of `data()`."""
    X, y = (array[rows] for array in data())
    return X.T @ (-y * scipy.special.expit(-y * (X @ w))) / len(y)


def prox(w, step, l1=L1, l2=L2):
    return np.sign(w) * np.maximum(np.abs(w) - step * l1, 0) / (1 + step * l2)


@functools.cache
def logistic_optimum(l1=L1, l2=L2):
    """The minimiser and minimum of `logistic_problem`, by SciPy on the split `w = u - v`."""
    X, y = data()

    def objective(parts):
        w = parts[:D] - parts[D:]
        gradient = logistic_gradient(w) + l2 * w
        value = np.logaddexp(0, -y * (X @ w)).mean() + l1 * parts.sum() + l2 / 2 * w @ w
        return value, np.concatenate([l1 + gradient, l1 - gradient])

    found = scipy.optimize.minimize(
        objective,
        np.zeros(2 * D),
        jac=True,
        bounds=[(0, None)] * 2 * D,
        options={"ftol": 0, "gtol": 1e-13},
    )
    return found.x[:D] - found.x[D:], found.fun


class History(NamedTuple):
    """What a loop over `update` saw, with one entry for each step."""

    params: object
    reported: object
    indices: object
    """The rows that the step drew; None for a method that draws none."""
    state: object
    """After the last step."""


def stepped(opt, params, steps):
    """The params after that many calls of `update(None, ...)`. It can be traced."""

    def step(carry, _):
        updates, state = opt.update(None, *carry)
        return (state, optax.apply_updates(carry[1], updates)), None

    return jax.lax.scan(step, (opt.init(params), params), length=steps)[0][1]


def loop(opt, params, steps):
    """Call `update(None, ...)` repeatedly, in one compiled scan."""
    stages = stages_of(opt)

    def step(carry, _):
        state, params = carry
        indices = stages.minibatch(state).indices if stages else None
        updates, state = opt.update(None, state, params)
        params = optax.apply_updates(params, updates)
        return (state, params), (params, vrjax.eval_params(state, params), indices)

    def run(params):
        (state, _), seen = jax.lax.scan(step, (opt.init(params), params), length=steps)
        return History(*seen, state)

    return jax.device_get(jax.jit(run)(params))


class Case(NamedTuple):
    """What the conformance suite runs a method on. `tests/cases/` holds those that differ.

    Attributes:
        optimum: Returns the problem's minimum, found without vrjax.
        tol: The relative accuracy that the method must certify within `max_passes`.
        budget: A few passes, which `steps` calls of `update` must cover.
    """

    problem: Callable = logistic_problem
    optimum: Callable = lambda: logistic_optimum()[1]
    options: dict = {}
    tol: float = 1e-8
    max_passes: float = 1000
    budget: float = 4.5
    steps: int = 300


@functools.cache
def timed_events():
    """All that JAX has timed since the first call. Its oldest release cannot remove a listener."""
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    return events


@contextlib.contextmanager
def no_compiling():
    first = len(timed_events())
    yield
    assert not [event for event in timed_events()[first:] if "backend_compile" in event]
