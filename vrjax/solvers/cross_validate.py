"""Choose a penalty's strengths by cross-validation, in one program over one copy of the data."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vrjax._checks import check_real
from vrjax._tree import ratio
from vrjax._types import DType, Key, NDArray, Numbers, Params, Scalar
from vrjax.backend.devices import lives_on_cpu
from vrjax.backend.frozen import FrozenValues
from vrjax.backend.meshes import in_any_mesh
from vrjax.backend.releases import on_host
from vrjax.data.inputs import as_numbers
from vrjax.engine.job import MAX_PASSES, Job, JobProgram, make_job, run_whole
from vrjax.engine.plan import MethodLike, is_auto
from vrjax.engine.result import Result, can_show, warn_unless_converged
from vrjax.engine.rounds import run_job
from vrjax.methods.record import SUM, require
from vrjax.methods.stages import stages_of
from vrjax.problems.base import SumProblem
from vrjax.problems.glm import GLM
from vrjax.solvers.automatic.batch import Place, first_attempt, in_doubt, mend
from vrjax.solvers.automatic.driver import run_automatic
from vrjax.solvers.folds import read_folds
from vrjax.solvers.null_model import altered, extrapolate, with_penalty, with_strength

Metric = Callable[[Any, Any], Scalar]
"""`(held_out_problem, params) -> scalar`. A user's may name the very types that it is given."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """What `cross_validate` returns; its docstring describes the fields."""

    losses: Array
    best: dict[str, Array]
    refit: Result
    results: Result
    folds: Array

    def __repr__(self) -> str:
        if not can_show(self, self.losses):
            return f"CrossValidation(losses={self.losses})"
        if self.folds.ndim != 1:
            return f"CrossValidation(losses of shape {self.losses.shape})"
        count, *grid = self.losses.shape
        best = ", ".join(f"{name} = {float(value):.3g}" for name, value in self.best.items())
        return (
            f"CrossValidation({count} folds x {np.prod(grid)} strengths: best {best}, "
            f"held-out loss {np.nanmin(np.mean(np.asarray(self.losses), axis=0)):.6g})"
        )


@in_any_mesh
def cross_validate(
    problem: SumProblem,
    method: MethodLike = "auto",
    *,
    l1: Numbers | None = None,
    l2: Numbers | None = None,
    folds: int | Numbers = 5,
    metric: Metric | None = None,
    tol: Scalar | None = None,
    max_passes: Scalar = MAX_PASSES,
    key: Key = None,
    **options: object,
) -> CrossValidation:
    """Fit every fold at every strength, and fit all the rows at the best.

    A fold is a vector of sample weights, so the data is never copied, and all the fits are one
    compiled program. Each fold goes from strong penalties to weak ones, and extrapolates its last
    two answers for the next start. No fit ever sees its held-out rows. With `"auto"`, a fit that
    fails then gets the second attempt that `solve` would give it, on a copy.

    Args:
        problem: A `glm` or `finite_sum`. Its sample weights apply to fits and losses alike.
        method: As for `solve`, like `tol`, `max_passes` and `options`. The budget is for each fit.
        l1: A vector of strengths to try, or one number. Each replaces the problem's; but as in
            `path`, an `l1` with an entry for each feature holds weights that it multiplies.
        l2: The same for `l2`. If both are vectors, every pair is tried.
        folds: How many folds to deal the rows into at random, evenly within each class; or a label
            for each row, which names the fold that holds it out.
        metric: `(held_out_problem, params) -> scalar`, to be minimised. The default is the
            weighted mean loss.
        key: Seeds the folds and the method.

    Returns:
        losses: The metric on each held-out fold, with axes (fold, l1, l2), less any not tried.
        best: The strengths with the least mean of that, by name.
        refit: The `Result` on all the rows at those strengths.
        results: The `Result` of every fit, with the axes of `losses`.
        folds: The fold of each row, counted from 0.

    Example:
        >>> import numpy as np, vrjax
        >>> X = np.random.default_rng(0).normal(size=(40, 3))
        >>> cv = vrjax.cross_validate(vrjax.glm(X, X[:, 0]), l2=[10.0, 0.1, 1.0], folds=4)
        >>> cv.losses.shape, float(cv.best["l2"])
        ((4, 3), 0.1)
    """
    require("cross_validate", problem, (SUM,))
    if metric is not None and not callable(metric):
        raise TypeError(f"metric must be a function of (problem, params), not {metric!r}.")
    given = {name: value for name, value in {"l1": l1, "l2": l2}.items() if value is not None}
    grid = {name: _strengths(name, value, problem.dtype) for name, value in given.items()}
    if not any(values.ndim for values in grid.values()):
        raise ValueError("cross_validate needs a vector of strengths, such as l2=[0.01, 0.1, 1].")
    # The method is chosen, and checked, where the grid is least smooth and least strongly convex.
    hardest = {name: v.max() if name == "l1" else v.min() for name, v in grid.items()}
    job = make_job(_altered(problem, hardest), method, options, None, tol, max_passes, key)
    if isinstance(method, optax.GradientTransformation) and stages_of(method) is not None:
        raise TypeError(
            "cross_validate builds the method on each fold: give its name or its factory, not a "
            "transformation that is already built on the problem."
        )
    weakest = _altered(problem, {name: values.min() for name, values in grid.items()})
    labels, count = read_folds(problem, folds, job.key)
    tried = {name: values for name, values in grid.items() if values.ndim}
    problem = _altered(problem, {name: grid[name] for name in grid.keys() - tried.keys()})
    metric = None if metric is None else FrozenValues(metric, problem, problem.params_shape())
    automatic = is_auto(method) and not options and on_host(job, grid)
    first = (first_attempt(job) if automatic else job).reaching(weakest)
    found = _run(dataclasses.replace(first, problem=problem), tried, labels, count, metric)
    if on_host(found, tol):
        job = dataclasses.replace(job.reaching(weakest), problem=problem)
        found = _mended(found, job, tried, metric, automatic)
        warn_unless_converged(found.results, tol)
        warn_unless_converged(found.refit, tol)
    return found


def _mended(
    found: CrossValidation,
    job: Job[SumProblem],
    grid: Mapping[str, NDArray],
    metric: Metric | None,
    automatic: bool,
) -> CrossValidation:
    """Follow up the fits that need it, choose again, and see to the refit."""
    if not any(in_doubt(results, automatic).any() for results in (found.results, found.refit)):
        return found
    found = jax.tree.map(np.array, found)
    points = dict(zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True))

    def strengths(place: Place) -> dict[str, Any]:
        return {name: values[place] for name, values in points.items()}

    def job_at(point: Mapping[str, Scalar], rows: NDArray | None = None) -> Job[SumProblem]:
        return dataclasses.replace(job, problem=_altered(job.problem, point, rows))

    def fold_at(place: Place) -> Job[SumProblem]:
        return job_at(strengths(place[1:]), found.folds != place[0])

    losses, changed = cast(np.ndarray, found.losses), mend(found.results, fold_at, automatic)
    for place in changed:
        params = jax.tree.map(operator.itemgetter(place), found.results.params)
        held_out = _altered(job.problem, strengths(place[1:]), found.folds == place[0])
        losses[place] = _loss(held_out, params, metric)
    # Of equal losses, the strongest penalty's wins. NaN sorts last.
    ranks = [-values for values in reversed(points.values())] + [losses.mean(axis=0)]
    winner = np.unravel_index(np.lexsort([rank.ravel() for rank in ranks])[0], losses.shape[1:])
    best, refit = strengths(winner) if changed and automatic else found.best, found.refit
    if best == found.best:
        mend(refit, lambda place: job_at(best), automatic)
    else:
        refit = run_automatic(run_job, cast(Job[GLM], job_at(best)))
    return jax.device_put(dataclasses.replace(found, best=best, refit=refit))


@functools.partial(jax.jit, static_argnames="metric")
def _loss(held_out: SumProblem, params: Params, metric: Metric | None) -> Array:
    loss = metric(held_out, params) if metric else held_out.loss_value(params)
    if jnp.shape(loss) != ():
        raise ValueError(f"metric must return one number, not shape {jnp.shape(loss)}.")
    return jnp.asarray(loss, held_out.dtype)


def _strengths(name: str, value: Numbers, dtype: DType) -> NDArray:
    values = as_numbers(name, value)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"{name} must be a vector of strengths, not shape {values.shape}.")
    check_real(name, values, scalar=False)
    return values.astype(dtype)


def _altered(
    problem: SumProblem, strengths: Mapping[str, Scalar], rows: NDArray | None = None
) -> SumProblem:
    """The problem with other strengths, and with weight on only the given rows."""
    if "l1" in strengths:
        problem = with_strength(problem, strengths["l1"])
    problem = with_penalty(problem, l2=strengths.get("l2", problem.l2))
    if rows is None:
        return problem
    weights = jnp.where(rows, problem.weights, 0)
    total = jnp.mean(problem.weights)  # which in a coreset is not 1
    return altered(problem, weights=weights * (total / jnp.mean(weights)))


class _Choice(NamedTuple):
    """The best strengths so far, their mean loss, and each fold's params there."""

    loss: Array
    strengths: dict[str, Array]
    params: Params


_Fit = tuple[Result, Array]
"""A run, and its held-out loss."""
_Carry = tuple[Params, Params, _Choice]
"""The last two answers of each fold, and the best so far."""


@functools.partial(JobProgram, static_argnames=("count", "metric"))
def _run(
    job: Job[SumProblem],
    grid: Mapping[str, NDArray],
    folds: NDArray,
    count: int,
    metric: Metric | None,
) -> CrossValidation:
    shape = tuple(map(len, grid.values()))
    order, strengths, strides = _route(grid)

    def fit(strengths: dict[str, Array], final: Array, fold: Array, start: Params) -> _Fit:
        training = _altered(job.problem, strengths, final | (folds != fold))
        result = run_whole(dataclasses.replace(job, problem=training, params=start))
        held_out = _altered(job.problem, strengths, folds == fold)
        return result, _loss(held_out, result.params, metric)

    # One step more than the grid has points is the refit, so that the solver compiles only once.
    def step(carry: _Carry, place: Array) -> tuple[_Carry, _Fit]:
        (before, last, best), final = carry, place == len(order)
        here = jax.tree.map(lambda values: values[place], strengths)
        ahead = jax.tree.map(functools.partial(extrapolate, strides[place]), before, last)
        here, start = optax.tree.where(final, (best.strengths, best.params), (here, ahead))
        lane, lanes = functools.partial(fit, here, final), (jnp.arange(count), start)
        in_turn = lives_on_cpu(job.problem) and job.stages().rows is None
        results, losses = (
            jax.lax.map(lambda a: lane(*a), lanes) if in_turn else jax.vmap(lane)(*lanes)
        )
        now = _Choice(jnp.nan_to_num(jnp.mean(losses), nan=jnp.inf), here, results.params)
        best = optax.tree.where(~final & ((place == 0) | (now.loss < best.loss)), now, best)
        return (last, results.params, best), (results, losses)

    start = jax.vmap(lambda _: job.problem.initial_params())(jnp.arange(count))
    corner = {name: jnp.asarray(values)[0] for name, values in grid.items()}
    blank = _Choice(jnp.zeros((), job.problem.dtype), corner, start)
    (_, _, best), fits = jax.lax.scan(step, (start, start, blank), jnp.arange(len(order) + 1))

    def as_given(leaf: Array) -> Array:
        return jnp.moveaxis(leaf[jnp.argsort(order)], 1, 0).reshape(count, *shape, *leaf.shape[2:])

    results, losses = jax.tree.map(as_given, fits)
    refit = jax.tree.map(lambda leaf: leaf[-1, 0], fits[0])
    return CrossValidation(losses, best.strengths, refit, results, jnp.asarray(folds))


def _route(grid: Mapping[str, NDArray]) -> tuple[Array, dict[str, Array], Array]:
    """Visit the grid from its strongest corner, back and forth, so that each step is short.

    Return each stop's place in the flattened grid, its strengths, and how far the step to it goes
    on in the direction of the step before, from 0 to 1.
    """
    places = jnp.zeros(1, jnp.int32)
    for values in grid.values():
        down = jnp.argsort(-values)
        turned = (jnp.arange(len(places)) % 2 == 1)[:, None]
        places = (places[:, None] * len(values) + jnp.where(turned, down[::-1], down)).ravel()
    points = jnp.stack(
        [axis.ravel()[places] for axis in jnp.meshgrid(*grid.values(), indexing="ij")]
    )
    moves = jnp.diff(
        jnp.log(points), prepend=jnp.log(points[:, :1]), append=jnp.log(points[:, -1:])
    )
    moves = jnp.where(jnp.isfinite(moves), moves, 0)
    earlier = jnp.roll(moves, 1, axis=1)
    strides = ratio(jnp.sum(moves * earlier, axis=0), jnp.sum(earlier**2, axis=0))
    return places, dict(zip(grid, points, strict=True)), jnp.clip(strides, 0, 1)
