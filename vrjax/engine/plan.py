"""Split a call of `solve` into what shapes the compiled program and what is only its input."""

import dataclasses
import inspect
import numbers
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, cast

import jax
import numpy as np
import optax

from vrjax._checks import check_choice, suggestion
from vrjax._tree import is_traced
from vrjax._types import Key, Scalar
from vrjax.engine import auto
from vrjax.methods.feeding import feed
from vrjax.methods.record import Method, option_names
from vrjax.methods.registry import methods
from vrjax.methods.stages import Stages, stages_of
from vrjax.problems.base import Problem, SumProblem

_Optax: TypeAlias = optax.GradientTransformation
MethodLike: TypeAlias = str | Method | Callable[..., _Optax] | _Optax
"""What `method` may be: "auto", a name or record from `methods()`, a factory, or what one built."""

Options: TypeAlias = dict[str, object]
Inputs: TypeAlias = list[Scalar | None]
"""The leaves of the options that a program takes as arguments, with None for each of the others."""

_Resolved: TypeAlias = Method | Stages | Callable[..., _Optax] | _Optax

_REAL = {"learning_rate", "smoothness", "radius", "gamma", "momentum", "strong_convexity", "nu"}
"""Options that are real numbers even when written as integers."""

_OF_SOLVE = ("params", "tol", "max_passes", "screening", "progress", "checkpoint", "check_every")
"""The arguments of `solve` itself, which arrive among the options when they are misspelt."""

_FED_BATCH_SIZE = 32


class Plan(NamedTuple):
    """A method and the options that shape its program. Equal plans share a compilation.

    Attributes:
        method: A `Method`, a factory, an optax transformation, or the `Stages` of one that was
            built on this very problem.
        structure: The options' pytree structure.
        fixed: Their leaves, with None for each that is an input of the program.
    """

    name: str
    method: _Resolved
    structure: jax.tree_util.PyTreeDef
    fixed: tuple[object, ...]

    @property
    def opaque(self) -> bool:
        """Whether it runs code of the user's own."""
        ours = isinstance(self.method, Method) and self.method.factory.__module__.startswith(
            "vrjax."
        )
        return not ours or any(map(callable, self.fixed))

    def options(self, inputs: Inputs) -> Options:
        """Put the options together again."""
        leaves = [b if a is None else a for a, b in zip(self.fixed, inputs, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def stages(self, problem: Problem, inputs: Inputs, key: Key) -> Stages:
        """Build the method. With concrete inputs, this is also what checks its options."""
        options, method = self.options(inputs), self.method
        if isinstance(method, Stages):
            return dataclasses.replace(method, problem=problem)
        if isinstance(method, Method):
            built = method.build(problem, **options, **({"key": key} if method.seeded else {}))
            stages = stages_of(built)
            assert stages is not None, "a registered method is made by Stages, or binds to one"
            return stages
        if not isinstance(method, optax.GradientTransformation):
            method, options = _call_factory(method, problem, options, key)
            stages = stages_of(method)
            if stages is not None and stages.problem is problem and not options:
                return stages
        return self._fed(cast(SumProblem, problem), method, options, key)

    def _fed(self, problem: SumProblem, optimiser: _Optax, options: Options, key: Key) -> Stages:
        for option in options.keys() - {"batch_size"}:
            raise TypeError(
                f"The option {option!r} has no effect on a transformation that is already built. "
                "Give it to the factory, or pass solve the method's name."
            )
        size = cast(int | None, options.get("batch_size"))  # `feed` checks it
        size = min(problem.num_examples, _FED_BATCH_SIZE) if size is None else size
        fed = stages_of(
            feed(problem, lambda *_: optimiser, name=self.name, batch_size=size, key=key)
        )
        assert fed is not None
        return fed


def make_plan(problem: Problem, method: MethodLike, options: Options) -> tuple[Plan, Inputs]:
    """Read the `method` argument and its options. Also return the program's inputs."""
    name, method = _resolve(problem, method, options)
    if isinstance(method, Method):
        _refuse_unknown(method, options)
    options = {option: _plain(option, value) for option, value in options.items()}
    leaves, structure = jax.tree.flatten(options)
    traced = [isinstance(leaf, float | np.floating | np.ndarray | jax.Array) for leaf in leaves]
    fixed = tuple(None if t else leaf for t, leaf in zip(traced, leaves, strict=True))
    inputs = [leaf if t else None for t, leaf in zip(traced, leaves, strict=True)]
    return Plan(name, method, structure, fixed), inputs


def _refuse_unknown(method: Method, options: Options) -> None:
    valid = option_names(*filter(None, (method.bind, method.factory)))
    for option in options:
        if valid is not None and option not in valid:
            nearest = suggestion(option, [*valid, *(n for n in _OF_SOLVE if n != option)])
            raise TypeError(f"{method.name} has no option {option!r}. {nearest}")


def _plain(option: str, value: object) -> object:
    """Make a real number a Python float, so that all its types share one program."""
    shape = getattr(value, "shape", ())
    if shape or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        return value
    kinds = "iuf" if option in _REAL else "f"
    dtype = value.dtype if hasattr(value, "dtype") else np.dtype(type(value))
    if not isinstance(dtype, np.dtype) or dtype.kind not in kinds:
        return value
    return value * 1.0 if is_traced(value) else float(value)


def _resolve(problem: Problem, method: MethodLike, options: Options) -> tuple[str, _Resolved]:
    records = methods()
    if isinstance(method, str):
        check_choice("method", method, ["auto", *records])
        name = auto.choose(problem) if method == "auto" else method
        return name, records[name]
    if isinstance(method, Method):
        return method.name, method
    if isinstance(method, optax.GradientTransformation):
        stages = stages_of(method)
        if stages is None:
            return "optax", method
        return stages.name, stages if stages.problem is problem and not options else method
    if not callable(method):
        raise TypeError(
            f"method must be a name, a factory or an optax transformation, not {method!r}."
        )
    for name, record in records.items():
        if record.factory is method:
            return name, record
    return getattr(getattr(method, "func", method), "__name__", "factory"), method


def _call_factory(
    factory: Callable[..., object], problem: Problem, options: Options, key: Key
) -> tuple[optax.GradientTransformation, Options]:
    """Call a factory from outside the registry. Also return the options left for feeding it."""
    parameters = inspect.signature(factory).parameters
    first = next(iter(parameters.values()), None)
    takes_problem = (
        first is not None
        and first.kind in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD)
        and first.default is first.empty
        and first.name not in (*options, *_REAL)
    )
    left = {o: v for o, v in options.items() if o == "batch_size" and o not in parameters}
    given = {option: value for option, value in options.items() if option not in left}
    if takes_problem and "key" in parameters:
        given["key"] = key
    built = factory(problem, **given) if takes_problem else factory(**given)
    if not isinstance(built, optax.GradientTransformation):
        raise TypeError(f"method must return an optax transformation, but returned {built!r}.")
    return built, left
