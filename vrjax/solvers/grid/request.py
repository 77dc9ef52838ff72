"""Read the arguments of `sweep` and `tune` as a grid, and as the few programs that run it."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from vrjax._checks import array_module, as_array, check_count, check_real
from vrjax._tree import is_traced
from vrjax._types import Key, NDArray, Params, Scalar
from vrjax.engine.job import Job, make_job
from vrjax.engine.lanes import STRENGTHS, Values, with_strengths
from vrjax.engine.metrics import Metrics
from vrjax.engine.plan import (
    REAL,
    MethodLike,
    Options,
    is_auto,
    make_plan,
    warn_if_built_on_another,
)
from vrjax.methods.record import Method
from vrjax.methods.stages import stages_of
from vrjax.problems.base import Problem, SumProblem
from vrjax.problems.shard import flat_mesh
from vrjax.problems.spread.sharded import Sharded
from vrjax.sampling.draws import key_data
from vrjax.solvers.grid.axes import Axis, is_number, label_of, make_axis

Methods: TypeAlias = MethodLike | Sequence[MethodLike] | Mapping[str, MethodLike]
"""One method as `solve` takes it, a list of them, or a dict from label to method."""


_NO_OPTIONS = {"seeds", *STRENGTHS}
"""What a sweep may vary besides the options of a method."""


class Common(NamedTuple):
    """The arguments of `solve` that every lane has, in the order of `make_job`."""

    params: Params | None
    tol: Scalar | None
    max_passes: Scalar
    key: Key
    check_every: Scalar | None
    metrics: Metrics | None


class Request(NamedTuple):
    """A grid whose every lane has been checked.

    Attributes:
        axes: In the order of the result's, each with what a result stores for its values.
        lanes: The axes that are vmapped, with their values as a program takes them.
        jobs: One for each combination of the other axes' values, the last varying fastest.
        automatic: For each job, whether `auto` chose its method, with no options to mind.
    """

    axes: dict[Axis, NDArray]
    lanes: Values
    jobs: list[Job[Problem]]
    automatic: list[bool]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    def places(self) -> np.ndarray:
        """For each lane of the grid, its number when they are counted job after job."""
        sizes = {axis.name: len(stored) for axis, stored in self.axes.items()}
        order = [*(name for name in sizes if name not in self.lanes), *self.lanes]
        numbers = np.arange(np.prod(self.shape, dtype=int)).reshape([sizes[n] for n in order])
        return numbers.transpose([order.index(name) for name in sizes])


def read_request(
    problem: Problem, method: Methods, options: Mapping[str, Any], common: Common
) -> Request:
    """Sort the options into lanes, programs and constants, and check them before any compiles."""
    for name in ("tol", "max_passes", "check_every"):
        if is_vector(getattr(common, name)):
            raise ValueError(
                f"{name} must be one number, which all the lanes share. The trace shows where "
                "each of them stood at every check."
            )
    axes: list[tuple[Axis, NDArray]] = []
    lanes: Values = {}
    choices: dict[str, list[Any]] = {"method": listed(method)}
    for one in choices["method"]:
        warn_if_built_on_another(problem, one)
    if isinstance(method, Mapping):
        axes.append(make_axis("method", map(str, method)))
    elif is_vector(method):
        axes.append(make_axis("method", (_label(one, options) for one in choices["method"])))
    for name, value in options.items():
        if name == "seeds":
            if value is not None:
                seeds, lanes[name] = _seeds(value, common.key)
                axes.append(make_axis(name, seeds))
        elif not is_vector(value):
            choices[name] = [value]
        elif is_real(name, value):
            values = as_array(value)
            axes.append(make_axis(name, values))
            lanes[name] = values.astype(problem.dtype)
        elif len(value) == 0 or name in STRENGTHS:
            raise ValueError(f"{name} must be a vector of real numbers to be swept: {value!r}.")
        else:
            choices[name] = value.tolist() if hasattr(value, "tolist") else list(value)
            axes.append(make_axis(name, choices[name]))
    if len(choices["method"]) > 1:
        _check_shared(problem, choices["method"], options.keys() - _NO_OPTIONS)
    chosen = [dict(zip(choices, c, strict=True)) for c in itertools.product(*choices.values())]
    automatic = [is_auto(one["method"]) and options.keys() <= _NO_OPTIONS for one in chosen]
    jobs = [_job(problem, one, lanes, common) for one in chosen]
    return Request(dict(axes), lanes, jobs, automatic)


def read_mesh(problem: Problem, mesh: Mesh | None, chunk_size: int | None) -> Mesh | None:
    """Check how the lanes are to be spread, and give the mesh as `tiles.shares` reads it."""
    if chunk_size is not None:
        check_count("chunk_size", chunk_size)
    mesh = None if mesh is None else flat_mesh(mesh)
    if not isinstance(problem, Sharded):
        return mesh
    copies = problem.mesh.size > problem.shares
    if mesh is not None and not (copies and mesh == flat_mesh(problem.mesh)):
        raise ValueError(
            "mesh spreads the lanes, but this problem's rows are spread already. Leave out mesh; "
            "or for rows along one of its axes and lanes along the rest, use "
            "shard(problem, mesh, axis=...)."
        )
    return problem.mesh if copies else None


def listed(method: Any) -> list[MethodLike]:
    """The methods that the `method` argument holds."""
    if not isinstance(method, Mapping) and not is_vector(method):
        return [method]
    if len(method) == 0:
        raise ValueError("method is empty: give at least one.")
    return list(method.values() if isinstance(method, Mapping) else method)


def is_vector(value: object) -> bool:
    """Whether an option is given several values."""
    return type(value) in (list, tuple, range) or getattr(value, "ndim", None) == 1


def is_real(name: str, values: Any) -> bool:
    """Whether a vector can be an input of one program. Integers may fix shapes, so they cannot."""
    if len(values) == 0 or not (isinstance(values, jax.Array) or all(map(is_number, values))):
        return False
    kind = as_array(values).dtype.kind
    return kind in "fV" or kind in "iu" and (name in (*REAL, *STRENGTHS) or is_traced(values))


def _check_shared(problem: Problem, methods: list[MethodLike], options: set[str]) -> None:
    """Refuse an option that only some of the methods have, and say how to give it to those."""
    plans = [make_plan(problem, method, {})[0] for method in methods]
    for option in sorted(options):
        having = [plan.name for plan in plans if plan.takes(option)]
        for plan in plans:
            known = isinstance(plan.method, Method) and plan.method.options is not None
            if having and known and not plan.takes(option):
                raise TypeError(
                    f"{plan.name} has no option {option!r}. Give it to {having[0]} alone with "
                    "functools.partial, or sweep the two apart: vrjax.plot.compare takes a list."
                )


def _job(problem: Problem, options: Options, lanes: Values, common: Common) -> Job[Problem]:
    method: Any = options.pop("method")
    swept = {name: values for name, values in lanes.items() if name != "seeds"}
    strengths: dict[str, Any] = {
        name: swept.get(name, options.get(name)) for name in STRENGTHS if name in options | swept
    }
    for name, values in strengths.items():
        if not isinstance(problem, SumProblem):
            raise ValueError(f"{name} can be swept only for a glm or finite_sum problem.")
        check_real(name, values, scalar=False)
        weakest = as_array(values).min() if name in swept else values
        problem = with_strengths(problem, {name: jax.device_put(as_array(weakest, problem.dtype))})
    if strengths:  # a function that names one is given it, besides the problem
        plan = make_plan(problem, method, {})[0]
        hidden = {name for name in strengths if not plan.takes(name)}
        options = {name: value for name, value in options.items() if name not in hidden}
        swept = {name: value for name, value in swept.items() if name not in hidden}
    # Both ends of each range are checked, and the last job made stands for all the lanes.
    for end in ("max", "min")[not swept :]:
        ends = {name: getattr(values, end)() for name, values in swept.items()}
        job = make_job(problem, method, options | ends, *common)
    for name in strengths:
        job.plan.check_follows(problem, job.inputs, name)
    built = stages_of(method) if isinstance(method, optax.GradientTransformation) else None
    if "seeds" in lanes and built and built.problem is problem and built.key is not None:
        raise ValueError("seeds cannot vary a method that was built with a key: leave that out.")
    return job


def _label(method: MethodLike, options: Mapping[str, object]) -> object:
    """A method's name, and those options of a `functools.partial` that the call leaves alone."""
    if isinstance(method, functools.partial):
        kept = {name: value for name, value in method.keywords.items() if name not in options}
        return label_of(functools.partial(method.func, **kept))
    if isinstance(method, optax.GradientTransformation):
        stages = stages_of(method)
        return "optax" if stages is None else stages.name
    return label_of(method)


def _seeds(seeds: Any, key: Key) -> tuple[Sequence[Any], NDArray]:
    """What the seeds are called, and each one's key as words. Keys are called by their place.

    With no `key`, seed s is what `solve` makes of `key=s`.
    """
    if isinstance(seeds, int | np.integer):
        seeds = range(check_count("seeds", seeds))
    if not hasattr(seeds, "__len__") or len(seeds) == 0:
        raise ValueError(f"seeds must be a count, or a vector of integers or keys, not {seeds!r}.")
    keys = [key_data(seed) for seed in seeds]
    names = seeds if all(map(is_number, seeds)) and not is_traced(seeds) else range(len(keys))
    words = array_module(keys).stack(keys)
    if key is None:
        return names, words
    base = jax.random.wrap_key_data(jax.numpy.asarray(key_data(key)), impl="threefry2x32")
    return names, as_array(
        jax.vmap(lambda w: key_data(jax.random.fold_in(base, w[0] ^ w[1])))(words)
    )
