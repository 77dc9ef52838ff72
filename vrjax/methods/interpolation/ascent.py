"""Proximal coordinate ascent on a dual: Algorithm 23, and the primal methods that resemble it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import like, per_row
from vrjax._types import Params
from vrjax.methods.interpolation.duals import Constants, Dual
from vrjax.methods.interpolation.probe import Probe
from vrjax.methods.interpolation.strata import Ledger
from vrjax.methods.stages import Stages, Tick
from vrjax.sampling.rows import Minibatch

Rule = Callable[[Any, Array, Array, Array, Tick], Array]
"""`(rows, α, margins, curvatures, tick) ->` the new α of those rows."""


class AscentState(NamedTuple):
    """The multipliers α, and `v = -mean_i α_i x_i`, which gives the params."""

    alpha: Ledger
    v: Params
    probe: Probe | None


def ascent(name: str, dual: Dual, key: Any, rule: Rule | None = None) -> Stages:
    """Change one batch of multipliers in each step, by default to their proximal best."""

    def init(params: Params, constants: Constants) -> AscentState:
        alpha = Ledger.of(dual.zeros(), dual.rows.batch_size)
        return AscentState(alpha, optax.tree.zeros_like(params), dual.new_probe())

    def start(state: AscentState, params: Params, _: None, tick: Tick) -> tuple[Any, Params]:
        alpha = state.alpha.flush()
        probe = dual.watch(state.probe, alpha, state.v, tick)
        return state._replace(v=dual.recentred(state.v, alpha), probe=probe), params

    def move(state: AscentState, batch: Minibatch, tick: Tick) -> AscentState:
        alpha, indices = state.alpha.flush(), batch.indices
        old, curvatures = (
            a.at[indices].get(mode="clip") for a in (alpha, tick.constants.curvatures)
        )
        margins = dual.margins(batch.rows, [(1, state.v)], tick.constants)
        crowding = dual.crowding(dual.rows.steps_per_pass, tick.constants)
        arguments = batch.rows, old, margins, crowding * curvatures
        new = dual.respond(*arguments) if rule is None else rule(*arguments, tick)
        change = jnp.where(per_row(indices < len(alpha), old), new - old, 0)
        v = dual.shifted(state.v, batch.rows, change)
        return state._replace(alpha=Ledger(alpha, indices, new), v=v)

    def point(state: AscentState, constants: Constants) -> Params:
        return dual.link(state.v, constants)

    return dual_stages(name, dual, key, init, start, move, point, lambda state: state.alpha.flush())


def dual_stages(
    name: str,
    dual: Dual,
    key: Any,
    init: Callable[[Params, Constants], Any],
    start: Callable[..., tuple[Any, Params]],
    move: Callable[[Any, Minibatch, Tick], Any],
    point: Callable[[Any, Constants], Params],
    multipliers: Callable[[Any], Array],
) -> Stages:
    """A method whose steps `move` a state, and whose params are only a `point` read from that."""

    def step(state: Any, params: Params, batch: Minibatch, tick: Tick) -> tuple[Any, Params]:
        state = move(state, batch, tick)
        return state, point(state, tick.constants)

    def run(state: Any, params: Params, steps: Array, draw: Any) -> tuple[Any, Params]:
        def one_step(step: Array, state: Any) -> Any:
            return like(move(state, *draw(step)), state)

        state = jax.lax.fori_loop(jnp.int32(0), steps, one_step, state)
        return state, optax.tree.where(steps > 0, point(state, draw(steps)[1].constants), params)

    return Stages(
        name=name,
        problem=dual.problem,
        init=init,
        start=start,
        step=step,
        run=run,
        length=dual.rows.steps_per_pass,
        passes=dual.passes,
        rows=dual.rows,
        key=key,
        prepare=dual.prepare,
        takes_gradients=False,
        dual=lambda state: dual.witness(multipliers(state), state.probe),
    )
