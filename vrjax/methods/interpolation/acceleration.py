"""Accelerated proximal coordinate ascent on a dual: Algorithms 24 to 26.

With p the chance that a row is drawn, γ_0 = p, and x = z = 0, a step on rows I is

    y = (1 - γ) x + γ z
    z_I <- the proximal step from z_I, with the margins at y and the curvatures times γ / p
    x = y + (γ / p) (z_new - z)
    γ <- (sqrt(γ⁴ + 4 γ²) - γ²) / 2

As written, y and x change in every entry. They are kept as `z + scale * lag`, in which a step
changes the number `scale` and only rows I of `lag`.
"""

from typing import Generic, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice, check_count
from vrjax._tree import per_row
from vrjax._types import Key, Params, Scalar
from vrjax.methods.interpolation.ascent import dual_stages
from vrjax.methods.interpolation.duals import Constants, Dual
from vrjax.methods.interpolation.probe import Probe
from vrjax.methods.interpolation.shrinking import Shrinking, all_rows, free_rows
from vrjax.methods.interpolation.strata import Ledger, Posed
from vrjax.methods.stages import Point, Stages, Tick
from vrjax.sampling.rows import Minibatch

_DECAY = 0.01
"""An adaptive restart comes when the residual has fallen by this factor."""

DualRestart: TypeAlias = Literal["adaptive"] | bool | int | None


class Momentum(NamedTuple):
    """γ and the scale.

    One step may change them by less than float32 resolves, so a stage's changes are summed apart.

    Attributes:
        age: 1 / γ at the start of the stage.
        aged: What the stage has added to that.
        longest: The largest 1 / γ that is of use: beyond it, the dual's strong convexity rules.
        faded: 1 - scale.
    """

    age: Array
    aged: Array
    longest: Array
    faded: Array


class Progress(NamedTuple):
    """What decides a restart.

    Attributes:
        residual: The squared gradient mapping, as this stage's steps estimate it.
        reference: The same for the first stage after the last restart.
        stages: How many stages have begun since then.
    """

    residual: Array
    reference: Array
    stages: Array


class AcceleratedState(NamedTuple, Generic[Point]):
    """The state of `acceleration`.

    Attributes:
        entries: For each row, z, the lag and its margin when it was last drawn.
        v: The v of z.
        v_lag: The v of the lag.
    """

    entries: Ledger
    v: Point
    v_lag: Point
    momentum: Momentum
    progress: Progress
    working: Shrinking | None
    probe: Probe | None

    def multipliers(self) -> Array:
        """x, the sequence with the guarantee."""
        entries = self.entries.flush()
        return entries[:, 0] + (1 - self.momentum.faded) * entries[:, 1]

    def correlation(self) -> Point:
        """The v of x."""
        return optax.tree.add_scale(self.v, 1 - self.momentum.faded, self.v_lag)


def read_restart(restart: DualRestart) -> DualRestart:
    """Check a `restart` option: "adaptive" (or True), None (or False), or an interval."""
    if isinstance(restart, bool):
        return "adaptive" if restart else None
    if restart is None or isinstance(restart, str):
        check_choice("restart", restart, ("adaptive", None))
        return restart
    return check_count("restart", restart)


def acceleration(
    name: str,
    dual: Dual[Posed, Point],
    key: Key,
    restart: DualRestart,
    shrinking: bool,
    convexity: Scalar | None = None,
    step_scale: Scalar = 1.0,
) -> Stages[AcceleratedState[Point], Point]:
    """The method. Restarts fall between passes, where the O(n) work that they take is paid for."""
    if shrinking not in (True, False):
        raise TypeError(f"shrinking must be True or False, not {shrinking!r}.")
    shrinking = shrinking and dual.has_bounds and restart == "adaptive"
    length, batch_size = dual.rows.steps_per_pass, dual.rows.batch_size
    dtype = dual.problem.dtype

    def period(working: Shrinking | None) -> Array:
        """1 / p."""
        return jnp.asarray(length if working is None else working.steps(dual), dtype)

    def no_momentum(working: Shrinking | None, constants: Constants) -> Momentum:
        age, zero = period(working), jnp.zeros((), dtype)
        if convexity is not None:
            age = (age / jnp.sqrt(convexity)).astype(dtype)
            return Momentum(age, zero, age, zero)
        if not dual.convexity:
            return Momentum(age, zero, zero + jnp.inf, zero)
        # A step shrinks the distance to the optimum by `1 - p μ / (μ + curvature γ / p)`, and the
        # objective's error by 1 - γ. The least γ makes the two equal.
        condition = jnp.max(constants.curvatures) * dual.crowding(age, constants) / dual.convexity
        return Momentum(age, zero, age * (1 + jnp.sqrt(1 + 4 * condition)) / 2, zero)

    def init(params: Params, constants: Constants) -> AcceleratedState[Point]:
        zeros, zero = optax.tree.zeros_like(params), jnp.zeros((), dtype)
        entries = Ledger.of(jnp.stack([dual.zeros()] * 3, axis=1), batch_size)
        working = all_rows(dual, sweeping=False) if shrinking else None
        momentum, progress = no_momentum(working, constants), Progress(zero, zero, jnp.int32(0))
        return AcceleratedState(
            entries, zeros, zeros, momentum, progress, working, dual.new_probe()
        )

    def review(progress: Progress, tick: Tick) -> tuple[Progress, Array]:
        """Say whether a restart is due."""
        residual, reference, stages = progress
        reference = jnp.where(stages == 1, residual, reference)
        if restart == "adaptive":
            overdue = stages >= tick.stage // 2 + 8
            due = (stages >= 2) & ((residual <= _DECAY * reference) | overdue)
        else:
            due = jnp.asarray(isinstance(restart, int) and stages >= -(-restart // length))
        return Progress(jnp.zeros_like(residual), reference, jnp.where(due, 0, stages) + 1), due

    def start(
        state: AcceleratedState[Point], params: Point, _: None, tick: Tick
    ) -> tuple[AcceleratedState[Point], Point]:
        x, v, constants = state.multipliers(), state.correlation(), tick.constants
        z, lag, margins = jnp.unstack(state.entries.flush(), axis=1)
        progress, due = review(state.progress, tick)
        working, afresh = state.working, due
        if working is not None:
            afresh |= working.sweeping
            free = free_rows(dual, working, x, margins, constants.curvatures)
            working = optax.tree.where(working.sweeping, free, working)
            working = optax.tree.where(due, all_rows(dual, sweeping=True), working)

        age, aged, longest, faded = state.momentum
        momentum = Momentum(age + aged, jnp.zeros_like(aged), longest, jnp.zeros_like(faded))
        scale = jnp.where(due, 0, 1 - faded)
        started = AcceleratedState(
            Ledger.of(jnp.stack([jnp.where(due, x, z), scale * lag, margins], axis=1), batch_size),
            optax.tree.where(due, dual.recentred(v, x), state.v),
            optax.tree.scale(scale, state.v_lag),
            optax.tree.where(afresh, no_momentum(working, constants), momentum),
            progress,
            working,
            dual.watch(state.probe, x, v, tick),
        )
        return started, params

    def move(
        state: AcceleratedState[Point], batch: Minibatch, tick: Tick
    ) -> AcceleratedState[Point]:
        momentum, working, constants = state.momentum, state.working, tick.constants
        batch = batch if working is None else working.draw(dual, tick)
        entries, indices, rows = state.entries.flush(), batch.indices, dual.rows.of(batch)
        z, lag, _ = jnp.unstack(entries.at[indices].get(mode="clip"), axis=1)
        curvatures = constants.curvatures.at[indices].get(mode="clip")

        age = jnp.minimum(momentum.age + momentum.aged, momentum.longest)
        aged = momentum.aged + 0.5 + 0.5 / (jnp.sqrt(1 + 4 * age**2) + 2 * age)
        # γ = 1 would make the scale zero. That happens only while the lag is zero too.
        faded = momentum.faded + jnp.where(age > 1, (1 - momentum.faded) / age, 0)
        scale, weight = 1 - faded, period(working) / age
        crowding = dual.crowding(period(working), constants) / step_scale
        if working is not None:  # a sweep's batches are not random, so may be wholly correlated
            weight = jnp.where(working.sweeping, 1, weight)
            crowding = jnp.where(working.sweeping, batch_size, crowding)

        margins = dual.margins(rows, [(1, state.v), (scale, state.v_lag)], constants)
        new = dual.respond(rows, z, margins, weight * crowding * curvatures)
        change = jnp.where(per_row(indices < len(entries), z), new - z, 0)
        drag = (weight - 1) / scale * change

        mapping = weight * crowding * change
        errors = per_row(curvatures, z) * mapping
        residual = state.progress.residual + jnp.sum(errors * mapping) * period(working) / length
        if working is not None:
            violation = jnp.maximum(working.violation, jnp.max(jnp.abs(errors)))
            working = working._replace(violation=violation)
        return state._replace(
            entries=Ledger(entries, indices, jnp.stack([new, lag + drag, margins], axis=1)),
            v=dual.shifted(state.v, rows, change),
            v_lag=dual.shifted(state.v_lag, rows, drag),
            momentum=momentum._replace(aged=aged, faded=faded),
            progress=state.progress._replace(residual=residual),
            working=working,
        )

    def point(state: AcceleratedState[Point], constants: Constants) -> Point:
        return dual.link(state.correlation(), constants)

    return dual_stages(name, dual, key, init, start, move, point, AcceleratedState.multipliers)
