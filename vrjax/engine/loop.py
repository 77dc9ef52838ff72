"""The compiled loop: check the reported point, run stages until the next check, repeat."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import any_lane, like, only_if
from vrjax._types import NDArray, Params, Scalar
from vrjax.engine.monitor import (
    RUNNING,
    Check,
    Monitor,
    Rules,
    judge,
    new_monitor,
    observe,
    tightened,
)
from vrjax.engine.result import Result, Status
from vrjax.methods.stages import StagedState, Stages
from vrjax.problems.base import Certificate, Evaluation, SumProblem
from vrjax.problems.glm import GLM
from vrjax.problems.second_opinion import second_opinion


class Limits(NamedTuple):
    """When to stop and when to check.

    Attributes:
        check_every: 0 leaves the spacing to the loop.
        fallback: A looser tolerance, which is enough for a run that can get no nearer to `tol`.
            It is 0 if the caller chose `tol`.
    """

    tol: NDArray
    max_passes: NDArray
    check_every: NDArray
    fallback: NDArray


class Run(NamedTuple):
    """A run between two stages.

    Attributes:
        overhead: The passes spent on checks that the method had no use for.
    """

    state: StagedState
    params: Params
    overhead: Array
    monitor: Monitor


def start(stages: Stages, params: Params | None) -> Run:
    """A run that has done nothing yet."""
    problem = stages.problem
    params = problem.initial_params() if params is None else problem.restore(params)
    state = stages.blank_state(params)

    def blank() -> Check:
        evaluation = _evaluation(stages, state, params)
        return _checked(stages, state, evaluation, Certificate._make([0] * 7), state.passes)

    shapes = jax.eval_shape(blank)
    return Run(state, params, jnp.zeros_like(state.passes), new_monitor(shapes))


def resume(stages: Stages, run: Run, limits: Limits, until: Scalar = jnp.inf) -> Run:
    """Go on until the run stops, or until the first check after `until` passes.

    Under `vmap` all the lanes go on until the last has stopped, so that they share their rows.
    The monitor of a lane that has stopped no longer changes.
    """

    def unfinished(carry: tuple[Run, Array]) -> Array:
        run, moved = carry
        return any_lane((run.monitor.status == RUNNING) & ~(moved & (run.state.passes >= until)))

    free_checks = stages.evaluates or stages.latest
    cycle = _cycle_with_snapshot if free_checks else _cycle_without_snapshot
    return jax.lax.while_loop(
        unfinished,
        lambda carry: (like(cycle(stages, carry[0], limits), run), jnp.array(True)),
        (run, jnp.array(False)),
    )[0]


def result_of(monitor: Monitor, method: str, limits: Limits) -> Result:
    """The result of a run that has stopped."""
    use_best = monitor.status == Status.DIVERGED.value
    params, now, _, _ = optax.tree.where(use_best, monitor.best, monitor.last)
    converged = monitor.status == Status.CONVERGED.value
    passes, trace = monitor.last.passes, monitor.trace
    return Result(
        params,
        now.objective,
        now.gap,
        converged,
        monitor.status,
        passes,
        trace,
        now.violation,
        method,
        jnp.where(now.error <= limits.tol, limits.tol, jnp.maximum(limits.tol, limits.fallback)),
    )


def _evaluation(stages: Stages, state: StagedState, params: Params) -> Evaluation:
    if stages.latest:
        return stages.latest(state.inner)
    return stages.problem.evaluate(stages.point(state, params))


def _check(
    stages: Stages, state: StagedState, params: Params, passes: Array
) -> tuple[Evaluation, Check]:
    problem, evaluation = stages.problem, _evaluation(stages, state, params)
    dual = stages.dual(state.inner) if stages.dual else None
    if type(problem) is GLM:  # a subclass may have a `certify` of its own
        certificate = problem.certify(evaluation, dual, coercive=not stages.doubts)
    else:
        certificate = problem.certify(evaluation, dual)
    if stages.dual:  # dual ascent may take the primal objective far above its start, and be sound
        certificate = certificate._replace(baseline=jnp.array(jnp.inf))
    return evaluation, _checked(stages, state, evaluation, certificate, passes)


def _checked(
    stages: Stages, state: StagedState, at: Evaluation, certificate: Certificate, passes: Array
) -> Check:
    problem = stages.problem
    numbers = (jnp.asarray(value, problem.dtype) for value in certificate[:-1])
    certificate = Certificate._make([*numbers, jnp.asarray(certificate.infeasible, bool)])
    extras = stages.diagnostics(state.inner) if stages.diagnostics else {}
    for name, metric in stages.metrics.items():
        extras = extras | {name: jnp.asarray(metric(at.params), problem.dtype)}
    return Check(at.params, certificate, passes, extras)


def budget_is_spent(passes: NDArray, limits: Limits) -> NDArray:
    """Whether that many passes use up the budget, rounding aside."""
    return passes >= limits.max_passes * (1 - 4 * jnp.finfo(passes.dtype).eps)


def _observe(
    stages: Stages, monitor: Monitor, check: Check, charge: int | Array, limits: Limits
) -> Monitor:
    """Show the monitor a check that costs `charge` passes, unless it only closes a spent budget."""
    charged = check.passes + jnp.where(budget_is_spent(check.passes, limits), 0, charge)
    exhausted, brisk = budget_is_spent(charged, limits), stages.bulk is not None
    rules = Rules(limits.tol, limits.fallback, exhausted, charged, brisk)
    if isinstance(stages.problem, SumProblem):
        check = check._replace(certificate=tightened(check.certificate, monitor))
        if stages.doubts:
            verdict = judge(monitor, check, rules).status
            claimed = (monitor.status == RUNNING) & (verdict == Status.CONVERGED.value)
            check = _reviewed(stages.problem, check, claimed, limits)
    return observe(monitor, check, rules)


def _reviewed(problem: SumProblem, check: Check, claimed: Array, limits: Limits) -> Check:
    """If a point with no gap is about to be called converged, look for a lower one first."""
    now = check.certificate
    wanted = claimed & jnp.isinf(now.gap) & (now.error > 0)
    enough = jnp.maximum(limits.tol, limits.fallback)
    error = only_if(
        wanted,
        lambda: jnp.maximum(now.error, second_opinion(problem, check.params, now.baseline, enough)),
        now.error,
    )
    return check._replace(certificate=now._replace(error=error))


def _cycle_with_snapshot(stages: Stages, run: Run, limits: Limits) -> Run:
    """One stage, whose snapshot also serves as the check."""
    evaluation, check = _check(stages, run.state, run.params, run.state.passes)
    state, params, refused = stages.begin(run.state, run.params, evaluation)
    check = optax.tree.where(refused, run.monitor.last._replace(passes=check.passes), check)
    monitor = _observe(stages, run.monitor, check, int(stages.evaluates), limits)
    going = any_lane(monitor.status == RUNNING)
    state, params = _run_stage(stages, state, params, limits.max_passes, going)
    return Run(state, params, run.overhead, monitor)


def _cycle_without_snapshot(stages: Stages, run: Run, limits: Limits) -> Run:
    """A check that takes a pass of its own, and the stages up to the next one."""
    passes = run.state.passes + run.overhead
    # With no tolerance to test, a check only fills the trace, and is not the method's work.
    charge = jnp.where(limits.tol > 0, 1, 0).astype(passes.dtype)

    def look() -> tuple[Monitor, Array]:
        check = _check(stages, run.state, run.params, passes)[1]
        return _observe(stages, run.monitor, check, charge, limits), run.overhead + charge

    # A budget of a pass or less has no room for a full gradient before it is spent.
    wanted = (limits.max_passes > 1) | budget_is_spent(passes, limits)
    monitor, overhead = jax.lax.cond(any_lane(wanted), look, lambda: (run.monitor, run.overhead))

    own = run.state.passes
    spacing = jnp.clip(own / 8, 1 + 3 * charge, 64)
    spacing = jnp.where(limits.check_every > 0, limits.check_every, spacing)
    budget = limits._replace(max_passes=limits.max_passes - overhead)
    target = limits._replace(max_passes=jnp.minimum(own + spacing, budget.max_passes))
    going = any_lane(monitor.status == RUNNING)

    def stage(carry: tuple[StagedState, Params, Array]) -> tuple[StagedState, Params, Array]:
        state, params, _ = stages.begin(*carry[:2], None)
        state, params = _run_stage(stages, state, params, budget.max_passes, going)
        return state, params, any_lane(~budget_is_spent(state.passes, target))

    state, params, _ = jax.lax.while_loop(
        lambda carry: carry[2], stage, (run.state, run.params, going)
    )
    return Run(state, params, overhead, monitor)


def _run_stage(
    stages: Stages, state: StagedState, params: Params, budget: NDArray, going: Array
) -> tuple[StagedState, Params]:
    """Run a stage that has begun, or as many of its steps as the budget pays for."""
    if stages.length == 1:  # nothing to cut short, so no selecting between states that may be large
        return jax.lax.cond(
            going,
            lambda: stages.end(*stages.advance(state, params, jnp.int32(1))),
            lambda: (state, params),
        )
    length, spent = stages.stage_length(state), stages.spent(state)
    one, none = cast(tuple[Array, Array], (1.0, 0.0))
    price = stages.passes(state.inner, one) - stages.passes(state.inner, none)
    left = budget * (1 - 2 * jnp.finfo(spent.dtype).eps) - spent
    affordable = jnp.where(price > 0, jnp.ceil(left / jnp.where(price > 0, price, 1)), jnp.inf)
    steps = jnp.where(affordable < length, jnp.maximum(affordable, 1).astype(jnp.int32), length)
    state, params = stages.advance(state, params, jnp.where(going, steps, 0))
    cut = state._replace(passes=jnp.maximum(stages.spent(state), budget).astype(spent.dtype))
    return optax.tree.where(steps == length, stages.end(state, params), (cut, params))
