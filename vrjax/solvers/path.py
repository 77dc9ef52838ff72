"""Regularisation paths."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vrjax._checks import as_array, check_count, check_real, refuse_unless
from vrjax._types import DType, Key, NDArray, Numbers, Params, Scalar
from vrjax.backend.meshes import in_any_mesh
from vrjax.backend.releases import on_host
from vrjax.data.inputs import as_numbers
from vrjax.engine.implicit import differentiable
from vrjax.engine.job import MAX_PASSES, Job, JobProgram, make_job, run_whole
from vrjax.engine.plan import MethodLike, is_auto
from vrjax.engine.result import Result, Trace, warn_unless_converged
from vrjax.engine.rounds import run_job
from vrjax.methods.record import SUM, require
from vrjax.methods.stages import stages_of
from vrjax.penalties.penalty import coefficients
from vrjax.problems.base import SumProblem
from vrjax.problems.glm import GLM
from vrjax.screening.region import why_not_screenable
from vrjax.solvers.automatic.batch import mend
from vrjax.solvers.automatic.driver import first_passes
from vrjax.solvers.automatic.trial import within
from vrjax.solvers.null_model import Sum, l1_max, null_model, with_strength
from vrjax.solvers.shrinking.gram import suits_gram
from vrjax.solvers.shrinking.look import Look
from vrjax.solvers.shrinking.screened import can_shrink, run_masked
from vrjax.solvers.shrinking.search import Search

__all__ = ["l1_max", "path"]


@in_any_mesh
def path(
    problem: SumProblem,
    method: MethodLike = "auto",
    *,
    l1: Numbers | None = None,
    num: int = 100,
    ratio: Scalar = 0.01,
    params: Params | None = None,
    tol: Scalar | None = None,
    max_passes: Scalar = MAX_PASSES,
    key: Key = None,
    screening: bool = True,
    **options: object,
) -> Result:
    """Solve a problem at each of many l1 strengths, with a certified gap at every one.

    They are taken from the largest down, each starting at the answer before it. The result has a
    leading axis in the order given, and `trace.extras["l1"][:, 0]` holds the strengths.

    Args:
        problem: A `glm` or `finite_sum`. Each strength replaces its `l1`; but if that has an entry
            for each feature, those are weights that the strength multiplies.
        method: A name or a factory, as for `solve`. On the lasso and elastic net, "auto" is
            coordinate descent on the working set's Gram matrix, finished by linear solves.
        l1: The strengths. The default is a logarithmic grid down from `l1_max(problem)`.
        num: The length of that grid.
        ratio: Its last strength over its first.
        params: Where to start at the largest strength.
        tol: As for `solve`, at each strength, like `max_passes`, `key` and `options`.
        screening: Whether to use safe rules and working sets, if the problem has a rule.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]))
        >>> vrjax.path(problem, l1=[0.25, 1.0]).params.round(3).tolist()
        [[0.5, 2.5], [0.0, 1.0]]
    """
    require("path", problem, (SUM,))
    strengths = None if l1 is None else _read_strengths(l1, problem.dtype)
    if np.ndim(cast(Numbers, options.get("l2", 0))):
        raise ValueError("path varies only l1. For many l2 strengths, use vrjax.sweep(l2=...).")
    check_count("num", num)
    check_real("ratio", ratio, positive=True)
    refuse_unless(
        lambda r: r <= 1,
        lambda: f"ratio is the last strength over the first, at most 1, not {ratio}.",
        ratio,
    )
    screening = screening and why_not_screenable(problem) is None
    automatic = is_auto(method) and not options
    gram = screening and automatic and suits_gram(problem)
    check_every = cast(Scalar | None, options.pop("check_every", None))
    # The method is chosen, and checked, for a problem that has an l1 term.
    example = with_strength(problem, 1.0)
    method = "coordinate_descent" if gram else method
    job = make_job(example, method, options, params, tol, max_passes, key, check_every)
    if isinstance(method, optax.GradientTransformation) and stages_of(method):
        raise TypeError("path builds the method for each strength: pass its name or its factory.")

    if strengths is None:
        top, exponents = l1_max(problem), np.linspace(0, 1, num, dtype=problem.dtype)
        strengths = (as_array(top) * ratio**exponents).astype(problem.dtype)
    start = job.params if params is not None else null_model(problem)
    job = dataclasses.replace(job, problem=problem, params=start)
    job = job.reaching(with_strength(problem, strengths.min()))
    if not on_host(job, strengths):
        return _scanned.plain(job, strengths, screening)
    if not can_shrink(job):
        result = _scanned.plain(job, strengths, screening)
    else:
        first = within(job, first_passes(job)) if automatic else job
        result = _stepped(first, np.asarray(strengths), screening, gram)
        mend(result, lambda place: _at(job, strengths[place], None), automatic)
        result = jax.device_put(result)
    warn_unless_converged(result, tol)
    return result


def _read_strengths(l1: Numbers, dtype: DType) -> NDArray:
    strengths = as_numbers("l1", l1)
    if strengths.ndim != 1 or strengths.size == 0:
        raise ValueError(f"l1 must be a vector of strengths, not shape {strengths.shape}.")
    check_real("l1", strengths, scalar=False)
    return strengths.astype(dtype)


def _at(job: Job[Sum], strength: Scalar, params: Params | None) -> Job[Sum]:
    return dataclasses.replace(job, problem=with_strength(job.problem, strength), params=params)


def _labelled(result: Result, strengths: NDArray) -> Result:
    column = strengths[:, None] + 0 * result.trace.passes
    trace = result.trace._replace(extras=result.trace.extras | {"l1": cast(Array, column)})
    return dataclasses.replace(result, trace=trace)


@functools.partial(JobProgram, static_argnames=["screening"])
def _scanned(job: Job[SumProblem], strengths: NDArray, screening: bool) -> Result:
    """The whole path as one program."""

    def point(params: Params | None, strength: Array) -> tuple[Params | None, Result]:
        result = differentiable(run_masked if screening else run_whole, _at(job, strength, params))
        return result.params, result

    order = jnp.argsort(-strengths)
    results = jax.lax.scan(point, job.params, strengths[order])[1]
    return _labelled(jax.tree.map(lambda leaf: leaf[jnp.argsort(order)], results), strengths)


def _stepped(job: Job[SumProblem], strengths: np.ndarray, screening: bool, gram: bool) -> Result:
    """The path from the host, one strength after another. Its arrays are NumPy's."""
    order, results, params = np.argsort(-strengths, kind="stable"), [], job.params
    if not screening:
        for strength in strengths[order]:
            results.append(run_job(_at(job, strength, params)))
            params = results[-1].params
    else:
        results = _searched(cast(Job[GLM], job), strengths[order], gram)
    ordered = [results[place] for place in np.argsort(order)]
    return _labelled(_stacked(ordered), strengths)


def _searched(job: Job[GLM], falling: np.ndarray, gram: bool) -> list[Result]:
    """Follow the path while the working set serves, and search afresh where it does not."""
    search = Search(job.problem, gram=gram, brisk=job.bulk is not None)
    weights = with_strength(job.problem, 1).l1
    per_feature = weights.reshape(len(weights), -1).max(axis=1) if weights.ndim else weights
    rates = per_feature / np.where(search.norms, search.norms, 1)
    first, look = search.solve(_at(job, falling[0], job.params))
    results, seen_at, owed = [first], falling[0], 0.0
    while len(left := falling[len(results) :]):
        guess = _guess(look, (seen_at - left[0]) * rates)
        found, look, seen_at, wasted = search.follow(job, guess, left)
        if not found:
            owed, wasted = owed + wasted, 0.0
            repeated = left[0] == falling[len(results) - 1]  # one look will certify it
            start = _at(job, left[0], look.params)
            result, look = search.solve(start, None if repeated else _guess(look, 0 * rates))
            found = [result]
        results += [_charged(found[0], owed), *found[1:]]
        owed = wasted
    return results


def _charged(result: Result, passes: float) -> Result:
    """Count the passes of an attempt that failed."""
    trace = result.trace._replace(passes=result.trace.passes + float(passes))
    return dataclasses.replace(result, passes=trace.passes[-1], trace=trace)


def _guess(look: Look, fall: NDArray) -> Look:
    """What a look would find at the same point after the strength has fallen, proofs apart."""
    unproven = look.screening._replace(value=coefficients(look.params))
    return look._replace(screening=unproven, distances=look.distances - fall)


def _stacked(results: list[Result]) -> Result:
    """Many results as one, each trace being filled out with its last entry."""
    traces = [result.trace for result in results]
    lengths = np.array([len(trace.passes) for trace in traces])[:, None]
    places = (
        np.cumsum(lengths, axis=0) - lengths + np.minimum(np.arange(lengths.max()), lengths - 1)
    )

    def join(columns: Iterable[NDArray]) -> np.ndarray:
        return np.concatenate(list(columns))[places]

    # Where the start was good enough, the method never ran, and its own entries are zero.
    extras = {
        name: join(t.extras.get(name, np.zeros(len(t.passes), np.int8)) for t in traces)
        for name in {name for trace in traces for name in trace.extras}
    }
    trace = Trace._make([*map(join, zip(*(trace[:-1] for trace in traces), strict=True)), extras])
    bare = (dataclasses.replace(result, trace=None) for result in results)  # type: ignore[arg-type]
    return dataclasses.replace(jax.tree.map(lambda *leaves: np.array(leaves), *bare), trace=trace)
