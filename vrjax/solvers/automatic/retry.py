"""Solve a linear model again, conditioned and in float64, and judge the rounded answer."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._types import Params
from vrjax.backend.precision import float64_on_host
from vrjax.engine.job import Job
from vrjax.engine.metrics import measure
from vrjax.engine.result import Result, Status, Trace
from vrjax.penalties.penalty import coefficients
from vrjax.problems.certificates import duality
from vrjax.problems.glm import GLM
from vrjax.solvers.automatic import collinear, corners, envelope
from vrjax.solvers.automatic.attempt import Found, Run, plain_solver
from vrjax.solvers.automatic.conditioning import Conditioned, condition
from vrjax.solvers.automatic.least_norm import RowSpace
from vrjax.solvers.automatic.trial import after_trial

_STRETCHES = (0, 1, 2, 4)
"""Rounding can put a margin on the dear side of a corner, so the answer is tried this many units
of rounding longer too."""


class _Look(NamedTuple):
    """A point's objective, its deviance, the size of its terms, and the two levels of rounding."""

    objective: Array
    deviance: Array
    magnitude: Array
    noise: Array
    zero: Array


class _Verdict(NamedTuple):
    error: float
    params: Params
    objective: float
    gap: float


def retry(run: Run, job: Job[GLM], first: Result, space: RowSpace | None) -> Result:
    """Go on from a first result. It stays the answer if no better one is found.

    Args:
        run: Runs a job.
        job: The call as it was made.
        first: What came of it so far.
        space: If given, the answer is moved into it.
    """
    limits, dtype = job.limits, np.dtype(job.problem.dtype)
    tol, enough = float(limits.tol), float(max(limits.tol, limits.fallback))
    with float64_on_host():
        form = condition(job.problem)
        for found, point in _candidates(run, job, first, form, space):
            verdict = _judge(form, found, tol / 4, point, dtype)
            if verdict.error <= enough:
                break
        else:  # it must then beat the first attempt, whose own objective may be mostly rounding
            start = form.inward(jax.device_get(first.params))
            before = float(first.gap), float(_look(form.problem, start).objective)
    if verdict.error <= enough:
        status = Status.CONVERGED
    elif first.converged or before < (verdict.gap, verdict.objective):
        return _extended(job, first, found.passes)
    else:
        status = Status.STALLED if found.status == Status.CONVERGED else found.status
    numbers = verdict.objective, verdict.gap, tol if verdict.error <= tol else enough
    objective, gap, held_to = (np.asarray(number, dtype) for number in numbers)
    fields = {"params": verdict.params, "objective": objective, "gap": gap, "tol": held_to}
    outcome = {"status": np.int32(status), "converged": np.asarray(status == Status.CONVERGED)}
    answer = dataclasses.replace(first, method=found.method, **jax.device_put(fields | outcome))
    return _extended(job, answer, found.passes)


def _candidates(
    run: Run, job: Job[GLM], first: Result, form: Conditioned, space: RowSpace | None
) -> Iterator[tuple[Found, Params]]:
    """Solutions of the conditioned problem, each with a point that may stand for it."""
    met = first.converged and np.asarray(first.tol) <= job.limits.tol
    if space is not None and met and not collinear.is_wide(form.problem):
        # It is an optimum, and only not the least. To move it takes no second compilation.
        found = Found.of(first)
        found = found._replace(params=form.inward(found.params), passes=0)
        yield found, _least(form, space, found)
    found = _solved(run, job, first, form, space)
    if space is not None:
        yield found, _least(form, space, found)
    yield found, found.params


def _solved(
    run: Run, job: Job[GLM], first: Result, form: Conditioned, space: RowSpace | None
) -> Found:
    """The second attempt itself."""
    problem, plain = form.problem, form.problem.penalty.term is None
    tol, left = float(job.limits.tol) / 4, float(job.limits.max_passes) - float(first.passes)
    # Unless it is proven near, Newton's method may have strayed along a flat direction.
    near = float(first.gap) <= 0.01 * abs(float(first.objective))
    afresh = first.method == "proximal_newton" and not near
    warm = first.converged or (first.status == Status.BUDGET and not afresh)

    solve = plain_solver(run, "auto", job.key)
    if space is not None and space.axes.size and collinear.is_wide(problem):
        solve = collinear.turning(run, problem, job.key, space)
    elif not first.converged and (way := collinear.way_round(problem)):
        solve = way(run, job.key)
        if first.method != "proximal_newton" and first.status == Status.STALLED:
            # It lacked digits, which is no sign of collinear columns.
            solve = after_trial(run, job.key, solve)
    if not problem.loss.differentiable:
        return corners.solve_hinge(solve, problem, tol, left)
    if envelope.suits(problem):
        return envelope.solve_enveloped(problem, tol, left)
    if problem.loss.name == "huber" and plain and not warm:
        return corners.solve_huber(solve, problem, tol, left)
    return solve(problem, form.inward(jax.device_get(first.params)) if warm else None, tol, left)


def _least(form: Conditioned, space: RowSpace, found: Found) -> Params:
    coef = space.project(np.asarray(coefficients(found.params)))
    if form.problem.loss.name == "multinomial":  # a shift of every class changes no probability
        coef -= coef.mean(axis=1, keepdims=True)
    return form.problem.pack(coef, form.problem.intercept(found.params))  # type: ignore[arg-type]


def _judge(form: Conditioned, found: Found, tol: float, point: Params, dtype: np.dtype) -> _Verdict:
    """Round a point that is as good as `found`, and add to that one's error what is lost."""
    problem, eps = form.problem, float(np.finfo(dtype).eps)
    plain = problem.loss.differentiable or problem.penalty.term is not None
    stretched = (jax.tree.map(lambda a, k=k: a * (1 + k * eps), point) for k in _STRETCHES)
    tries = [form.outward(p, dtype) for p in ([point] if plain else stretched)]
    before, *looks = (
        _Look._make(map(float, _look(problem, p))) for p in (found.params, *map(form.inward, tries))
    )
    look, params = min(zip(looks, tries, strict=True), key=lambda pair: pair[0].deviance)
    lost = max(float(look.deviance - before.deviance), 0)
    gap = found.gap + lost + look.noise + 2 * eps * look.magnitude
    reached = tol * abs(look.deviance) if found.status == Status.CONVERGED else np.inf
    left = min(found.gap, reached)  # which leaves out the rounding of a constant in the loss
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.divide(left + lost, abs(look.deviance)) + 2 * eps
        error = max(error, np.divide(gap, abs(look.objective)) if gap < np.inf else 0)
    zero = look.zero * (not problem.penalty.opaque)
    if abs(look.deviance) <= zero * (eps / np.finfo(float).eps) ** 1.5:
        error = 0
    return _Verdict(
        float(np.nan_to_num(error, nan=np.inf)), params, float(look.objective), float(gap)
    )


@jax.jit
def _look(problem: GLM, params: Params) -> _Look:
    at = problem.evaluate(params)
    assert at.margins is not None
    terms = problem.loss.value(problem.y, at.margins)
    inside = problem.restore(params)  # rounding may have carried it just outside a constraint
    penalty = problem.penalty.value(inside)
    at = at._replace(params=inside, objective=problem.mean(terms) + penalty)
    magnitude = problem.mean(jnp.abs(terms)) + jnp.abs(penalty)
    noise, zero = duality.rounding_noise(problem, at).value, duality.zero_level(problem, at)
    return _Look(at.objective, duality.deviance(problem, at), magnitude, noise, zero)


def _extended(job: Job[GLM], result: Result, more: float) -> Result:
    """Count more passes, and end the trace with the result."""
    trace: Trace = jax.device_get(result.trace)
    passes = np.asarray(float(result.passes) + more, job.problem.dtype)
    extras = {name: column[-1] for name, column in trace.extras.items()}
    last = passes, result.objective, result.gap, extras | measure(job.metrics, result.params)
    trace = jax.tree.map(np.append, trace, Trace._make(last))
    return dataclasses.replace(result, **jax.device_put({"passes": passes, "trace": trace}))
