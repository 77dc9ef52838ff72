"""Runs that show a method's state, for the tests of the variance-reduced methods."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vrjax
from tests.support import D, logistic_gradient
from vrjax.methods.stages import stages_of

START = np.linspace(-1, 1, D)


def watch(opt, steps, look=lambda state: None, params=START):
    """Each update's rows, `look(state)` before it, and the params and reported point after."""
    stages = stages_of(opt)

    def step(carry, _):
        state, params = carry
        before = stages.minibatch(state).indices, look(state)
        updates, state = opt.update(None, state, params)
        params = optax.apply_updates(params, updates)
        return (state, params), (*before, params, vrjax.eval_params(state, params))

    run = jax.jit(lambda params: jax.lax.scan(step, (opt.init(params), params), length=steps)[1])
    return jax.device_get(run(params))


def whole_stages(opt, params, count):
    """The state, params and reported point after each of some stages, run as `solve` runs them."""
    stages = stages_of(opt)

    def stage(carry, _):
        state, params = carry
        full = stages.problem.evaluate(stages.point(state, params)) if stages.evaluates else None
        state, params, _ = stages.begin(state, params, full)
        state, params = stages.end(*stages.advance(state, params, stages.stage_length(state)))
        return (state, params), (state, params, stages.point(state, params))

    params = jax.tree.map(jnp.asarray, params)
    return jax.lax.scan(stage, (stages.blank_state(params), params), length=count)[1]


def corrected(x, snapshot, rows):
    """SVRG's estimate on the data of `tests.support`."""
    change = logistic_gradient(x, rows) - logistic_gradient(snapshot, rows)
    return change + logistic_gradient(snapshot)
