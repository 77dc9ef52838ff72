"""A user's own optax loop, and a quadratic to run it on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vrjax


class Run(NamedTuple):
    """The params and reported points after each step, and the last state."""

    params: object
    reported: object
    state: object


def scan(opt, gradient, params, steps, extra=lambda params: {}):
    """Run `steps` updates on `gradient(params, step)`."""

    def step(carry, count):
        state, params = carry
        updates, state = opt.update(gradient(params, count), state, params, **extra(params))
        params = optax.apply_updates(params, updates)
        return (state, params), (params, vrjax.eval_params(state, params))

    (state, _), seen = jax.lax.scan(step, (opt.init(params), params), jnp.arange(steps))
    return Run(*seen, state)


def drive(opt, gradient, params, steps, **options):
    """The same, compiled, with NumPy results."""
    return jax.device_get(jax.jit(lambda p: scan(opt, gradient, p, steps, **options))(params))


def over_seeds(run, count):
    """`run(seed)` for several seeds, as one program."""
    return jax.device_get(jax.jit(jax.vmap(run))(jnp.arange(count)))


class Quadratic(NamedTuple):
    """`(x - solution) · hessian (x - solution) / 2`."""

    hessian: np.ndarray
    solution: np.ndarray

    def gradient(self, x, step=None):
        return (x - self.solution) @ self.hessian

    def value(self, x):
        return (self.gradient(x) * (x - self.solution)).sum(axis=-1) / 2


def quadratic(d=5, smallest=0.1, seed=0):
    """Curvatures from 1 down to `smallest`, along random axes."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0]
    return Quadratic(axes * np.geomspace(1, smallest, d) @ axes.T, axes @ rng.choice([-1.0, 1], d))


def decay(errors, first, last):
    """The power of 1/t that fits the errors between two steps."""
    t = np.unique(np.geomspace(first, last, 40).astype(int))
    return -np.polyfit(np.log(t), np.log(errors[t - 1]), 1)[0]
