"""Judge a run check by check: keep its trace and its best point, and decide when it stops."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import like, stored
from vrjax._types import NDArray, Params
from vrjax.engine.result import Status, Trace
from vrjax.problems.base import Certificate

RUNNING = -1
TRACE_LENGTH = 512

Count = TypeVar("Count", int, Array)


class Check(NamedTuple):
    """A point, its certificate, the passes that it took, and the method's diagnostics."""

    params: Params
    certificate: Certificate
    passes: Array
    extras: dict[str, Array]

    def entry(self) -> Trace:
        return Trace(self.passes, self.certificate.objective, self.certificate.gap, self.extras)


class Progress(NamedTuple):
    """The error and objective when either last improved markedly, and when that was."""

    error: Array
    objective: Array
    passes: Array
    checks: Array


class Monitor(NamedTuple):
    """All that is known of a run.

    Attributes:
        ceiling: The objective above which the run is worse than if it had never started.
        stride: The trace holds every check whose number is a multiple of this.
    """

    status: Array
    checks: Array
    last: Check
    best: Check
    progress: Progress
    ceiling: Array
    trace: Trace
    stride: Array


def new_monitor(check: Check) -> Monitor:
    """A monitor that has seen nothing, for checks of the given shapes."""
    blank = jax.tree.map(jnp.zeros_like, check)
    zero, count = blank.passes, jnp.zeros((), jnp.int32)
    trace = jax.tree.map(lambda leaf: jnp.zeros(TRACE_LENGTH, leaf.dtype), blank.entry())
    progress = Progress(zero + jnp.inf, zero + jnp.inf, zero, count)
    return Monitor(count + RUNNING, count, blank, blank, progress, zero, trace, count + 1)


def unproven(monitor: Monitor) -> Monitor:
    """The monitor with its trace, but with no bound on the optimum, and no best point to beat."""

    def void(check: Check) -> Check:
        endless = jnp.full_like(check.certificate.gap, jnp.inf)
        now = check.certificate._replace(objective=endless, gap=endless, error=endless)
        return check._replace(certificate=now)

    last, best = void(monitor.last), void(monitor.best)
    progress = monitor.progress._replace(error=best.certificate.gap, objective=best.certificate.gap)
    return monitor._replace(last=last, best=best, progress=progress)


class Rules(NamedTuple):
    """What a check is judged by.

    Attributes:
        exhausted: Whether the budget ends with this check.
        charged: The passes with this check's own, which count if the run stops here.
        brisk: Whether the method gains digits in a step or two, if there are any to gain.
    """

    tol: NDArray
    fallback: NDArray
    exhausted: NDArray
    charged: Array
    brisk: bool = False


class Verdict(NamedTuple):
    """The status that a check calls for, and whether it is the best so far, or marked progress."""

    status: Array
    best: Array
    improved: Array
    ceiling: Array


def judge(monitor: Monitor, check: Check, rules: Rules) -> Verdict:
    """What a running monitor makes of a check."""
    now, first, (tol, fallback, exhausted) = check.certificate, monitor.checks == 0, rules[:3]
    best = monitor.best.certificate
    # Where a sound run raises the objective, the error says which point is better.
    better = jnp.where(
        jnp.isinf(now.baseline), now.error < best.error, now.objective < best.objective
    )
    start = jnp.maximum(now.objective, now.baseline)
    ceiling = jnp.where(first, start + jnp.abs(start), monitor.ceiling)

    improved, stuck = _progress(monitor, check, rules)
    unprovable = (now.resolution > tol) & (now.error <= 2 * now.resolution)

    # The params are tested too, since a bounded loss can stay finite when they do not.
    finite = jnp.isfinite(now.objective + optax.tree.norm(check.params, ord=1))
    size = jnp.abs(ceiling) + jnp.abs(monitor.trace.objective[0])
    exploded = ~first & (size > 0) & (now.objective > ceiling + 1e8 * size)
    settles = (unprovable | stuck | exhausted) & (now.error <= fallback)
    verdicts = {
        Status.DIVERGED: ~finite | exploded,
        Status.CONVERGED: (tol > 0) & ((now.error <= tol) | settles),
        Status.INFEASIBLE: now.infeasible,
        Status.STALLED: (tol > 0) & (unprovable | stuck),
    }
    at_end = jnp.where(now.objective > ceiling, Status.DIVERGED.value, Status.BUDGET.value)
    status = jnp.where(exhausted, at_end, RUNNING)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, verdict.value, status)
    return Verdict(status.astype(jnp.int32), first | (better & finite), improved, ceiling)


def observe(monitor: Monitor, check: Check, rules: Rules) -> Monitor:
    """Take in a check. A monitor that has stopped stays as it is."""
    check, running = stored((like(check, monitor.last), monitor.status == RUNNING))
    found, now, mark = judge(monitor, check, rules), check.certificate, monitor.progress
    status, better, moved = stored((found.status, running & found.best, running & found.improved))
    lowest = jnp.where(
        jnp.isinf(now.baseline), now.objective, jnp.fmin(now.objective, mark.objective)
    )
    latest = Progress(jnp.fmin(now.error, mark.error), lowest, check.passes, monitor.checks)
    last = check._replace(passes=stored(jnp.where(status == RUNNING, check.passes, rules.charged)))
    trace, stride = _record(monitor, last.entry(), running)
    status, last, ceiling = optax.tree.where(
        running, (status, last, found.ceiling), (monitor.status, monitor.last, monitor.ceiling)
    )
    best = optax.tree.where(better, check, monitor.best)
    mark = optax.tree.where(moved, latest, mark)
    updated = Monitor(status, monitor.checks + running, last, best, mark, ceiling, trace, stride)
    return like(updated, monitor)


def tightened(now: Certificate, monitor: Monitor) -> Certificate:
    """Keep the last check's bound on the optimum, `objective - gap`, if it is the better one."""
    last = monitor.last.certificate
    rounding, before = (c.resolution * jnp.abs(c.objective) for c in (now, last))
    # A gap's last digits are in doubt, and after a long fall they would be all that is left of it.
    change, doubt = now.objective - last.objective, 256 * jnp.finfo(now.gap.dtype).eps
    kept = last.gap + change + doubt * jnp.abs(change) + jnp.maximum(rounding - before, 0)
    better = (monitor.checks > 0) & (kept < now.gap) & jnp.isfinite(now.gap)
    gap = jnp.where(better, jnp.clip(kept, rounding, now.gap), now.gap)
    # Only a gap that is mostly more than rounding is sure to be in proportion to the error.
    share = jnp.where(better & (now.gap > 8 * rounding), gap / now.gap, 1)
    return now._replace(gap=gap, error=share * now.error)


def _progress(monitor: Monitor, check: Check, rules: Rules) -> tuple[Array, Array]:
    """Whether the run has advanced, and whether it has lately moved only by rounding."""
    now, mark = check.certificate, monitor.progress
    eps = jnp.finfo(now.objective.dtype).eps
    noise = 16 * eps * jnp.abs(now.objective)
    wobble = noise + 4 * now.resolution * jnp.abs(now.objective)
    flat = jnp.abs(now.objective - mark.objective) <= wobble
    moved = jnp.where(jnp.isinf(now.baseline), ~flat, now.objective < mark.objective - noise)
    # Once its answer would do, a brisk method must halve the error, and soon.
    content = rules.brisk and now.error <= rules.fallback
    improved = moved | (now.error < jnp.where(content, 0.5, 0.9) * mark.error)
    waited = monitor.checks - mark.checks
    idle = ((waited >= 5) & (check.passes > 1.5 * mark.passes + 20)) | (content & (waited >= 3))
    # A run that rests far above the rounding is held by its step size, and not by the dtype.
    rounding = now.error <= 1e10 * jnp.maximum(now.resolution, eps)
    # A brisk method descends, so it is above its mark only if rounding had put that too low.
    return improved, ~improved & idle & (rules.brisk or flat) & rounding


def _record(monitor: Monitor, entry: Trace, running: Array) -> tuple[Trace, Array]:
    """Write an entry after the last multiple of the stride, thinning a full trace by half."""
    full = running & (monitor.checks > monitor.stride * (TRACE_LENGTH - 1))
    stride = stored(jnp.where(full, 2 * monitor.stride, monitor.stride))
    places = jnp.arange(TRACE_LENGTH, dtype=jnp.int32)

    def write(column: Array, value: Array) -> Array:
        thinned = jnp.where(stride > monitor.stride, jnp.tile(column[::2], 2), column)
        return jnp.where(running & (places * stride >= monitor.checks), value, thinned)

    return jax.tree.map(write, monitor.trace, entry), stride


def trace_length(checks: Count, stride: Count) -> Count:
    """How many entries of a trace are distinct."""
    return -(-(checks - 1) // stride) + 1
