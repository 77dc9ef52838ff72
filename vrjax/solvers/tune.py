"""Find a method's best options, dropping the losing lanes as they run."""

import dataclasses
import inspect
import math
import numbers
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from vrjax._checks import check_choice
from vrjax._types import Key, Params, Scalar
from vrjax.backend.meshes import in_any_mesh
from vrjax.backend.releases import on_host
from vrjax.engine.job import MAX_PASSES, Job
from vrjax.engine.metrics import Metrics
from vrjax.engine.plan import make_plan
from vrjax.engine.result import can_show, warn_unless_converged
from vrjax.methods.record import Method, require
from vrjax.problems.base import Problem, SumProblem
from vrjax.solvers.grid import running
from vrjax.solvers.grid.axes import Label, label_of, text
from vrjax.solvers.grid.halving import Race
from vrjax.solvers.grid.request import Common, Methods, is_vector, listed, read_mesh, read_request
from vrjax.solvers.grid.result import Sweep, check_comparable

_RATIO, _FIRST, _REACH = math.sqrt(2), np.arange(-8, 8), 32
"""A grid that `tune` makes: its spacing, its first points around the default, and its farthest."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Tuned:
    """The outcome of `tune`.

    Attributes:
        best: The winner's value of each option that was tuned, by name.
        result: The winner's run, which is that of `solve`. With `seeds`, it has an axis for them.
        runs: Every lane, as from `sweep`. One that was dropped has the status `UNFINISHED`.
    """

    result: Sweep
    runs: Sweep

    @property
    def best(self) -> dict[str, Label]:
        settings = self.result.settings.items()
        return {name: label_of(np.ravel(v)[0]) for name, v in settings if name != "seeds"}

    def __repr__(self) -> str:
        if not can_show(self, self.result.status):
            return f"Tuned({self.result!r})"
        best = ", ".join(f"{name}={text(value)}" for name, value in self.best.items())
        return f"Tuned({best}, the best of {math.prod(self.runs.shape)} lanes)\n{self.result!r}"


@in_any_mesh
def tune(
    problem: Problem,
    method: Methods = "auto",
    *,
    params: Params | None = None,
    tol: Scalar | None = None,
    max_passes: Scalar = MAX_PASSES,
    key: Key = None,
    check_every: Scalar | None = None,
    metrics: Metrics | None = None,
    by: str | None = None,
    progress: bool | None = None,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
    **options: object,
) -> Tuned:
    """Find the best lane of a sweep, without running all of them to the end.

    Half of the lanes are dropped after a twentieth of the budget, and half the rest after three
    twentieths: see Jamieson and Talwalkar, "Non-stochastic Best Arm Identification and
    Hyperparameter Optimization". A dropped neighbour of the leader comes back, so the winner has
    beaten those on both sides of it. Each method, and each option that fixes a shape, has a race
    of its own, whose winner runs to the end.

    With no option to sweep, it tries 16 values of `learning_rate`, a factor √2 apart, around the
    method's default, and adds more while the best is at an edge, up to a factor of 2¹⁶ away. A grid
    that you give is not widened, but a warning says when it should be.

    Args:
        problem: As for `sweep`, like all the other arguments.
        by: What to minimise, as for `Sweep.best`. To tune `l1` or `l2`, name a metric.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.tune(problem, "svrg", learning_rate=[0.01, 0.5, 100.0]).best
        {'learning_rate': 0.5}
    """
    require("tune", problem, ())
    mesh, bar = read_mesh(problem, mesh, chunk_size), running.Progress(progress, "tune")
    common = Common(params, tol, max_passes, key, check_every, metrics)
    if not on_host(problem, common, options):
        raise TypeError("tune decides as it goes, so it cannot run under jit or vmap: use sweep.")
    entrants = None
    if not any(is_vector(value) for name, value in options.items() if name != "seeds"):
        rates, entrants = _own_grid(problem, method, options, common)
        options = options if rates is None else {"learning_rate": rates, **options}
    request = read_request(problem, method, options, common)
    names = [axis.name for axis in request.axes if axis.name != "seeds"]
    check_choice("by", by, [None, "objective", "gap", "passes", *(metrics or ())])
    for name in names:
        check_comparable(name, by)

    size, mesh = math.prod(map(len, request.lanes.values())), mesh if request.lanes else None
    ledgers = [running.Ledger(size) for _ in request.jobs]

    def reporter(number: int) -> Callable[[float, float], None]:
        return lambda share, seconds: bar.show((number + share) / len(ledgers), seconds)

    with running.interruptible(ledgers, bar), running.placed(request.jobs, mesh) as jobs:
        for number, (job, ledger) in enumerate(zip(jobs, ledgers, strict=True)):
            race = Race(job, request.lanes, ledger, mesh, chunk_size, by, reporter(number))
            race.run(entrants[number] if entrants else None)
        bar.show(1, 0)
    runs = running.collect(request, ledgers)
    runs = _tried(runs) if entrants else runs
    result = running.trimmed(runs.best(*names, by=by))
    warn_unless_converged(result, tol)
    return jax.device_put(Tuned(result, runs))


def _own_grid(
    problem: Problem, method: Methods, options: dict[str, object], common: Common
) -> tuple[np.ndarray | None, list[list[int]] | None]:
    """Every step size that may come to be tried, and the places of those that each method starts
    with. There are none if the methods are all that is to be compared.
    """
    plans = [make_plan(problem, one, {})[0] for one in listed(method)]
    lacking = [plan.name for plan in plans if not plan.takes("learning_rate")]
    bound = all("learning_rate" in getattr(one, "keywords", ()) for one in listed(method))
    fixed = "learning_rate" in options or (bound and len(plans) > 1)
    if fixed or lacking:
        if len(plans) > 1 and (fixed or len(lacking) == len(plans)):
            return None, None
        cause = f"{lacking[0]} has no learning_rate" if lacking else "learning_rate is fixed"
        raise ValueError(
            f"tune has nothing to vary, as {cause}. Give an option several values, or name a "
            "method with a step size, such as 'svrg'."
        )
    defaults = np.array([_default_rate(problem, one, options, common) for one in listed(method)])
    centres = np.round(np.log(defaults / defaults[0]) / np.log(_RATIO)).astype(int)
    powers = np.arange(centres.min() - _REACH, centres.max() + _REACH + 1)
    return defaults[0] * _RATIO**powers, [(c - powers[0] + _FIRST).tolist() for c in centres]


def _default_rate(
    problem: Problem, method: Methods, options: dict[str, object], common: Common
) -> float:
    """The step that a method takes by default; if it has none, the inverse smoothness."""
    found = make_plan(problem, listed(method)[0], {})[0].method
    factory = found.factory if isinstance(found, Method) else found
    own = inspect.signature(factory).parameters.get("learning_rate") if callable(factory) else None
    ours = isinstance(found, Method) and found.built_in
    if own and isinstance(own.default, numbers.Real) and not ours:
        return float(own.default)
    needs_one = own is not None and own.default is own.empty and not ours
    given = {name: value for name, value in options.items() if name != "seeds"}
    given |= {"learning_rate": 1.0} if needs_one else {}
    rate = float(_first_step(read_request(problem, method, given, common).jobs[0]))
    return rate if 0 < rate < np.inf else 1.0


@jax.jit
def _first_step(job: Job[Problem]) -> jax.Array:
    stages, problem = job.stages(), job.problem
    if stages.rate is not None and stages.rate.base is not None:
        return stages.rate.base()
    if stages.rows is None or not isinstance(problem, SumProblem):
        return jnp.ones(())
    return 1 / problem.batch_smoothness(stages.rows.batch_size)


def _tried(runs: Sweep) -> Sweep:
    """Cut off the ends of the grid of step sizes, which no method came to."""
    axis = list(runs.axes).index("learning_rate")
    objectives = np.moveaxis(np.asarray(runs.objective), axis, 0)
    began = ~np.isnan(objectives).reshape(runs.shape[axis], -1)
    first, last = np.flatnonzero(began.any(axis=1))[[0, -1]]
    return runs[(slice(None),) * axis + (slice(first, last + 1),)]
