"""Split a call of `solve` into what shapes the compiled program and what is only its input."""

import contextlib
import dataclasses
import difflib
import functools
import inspect
import numbers
import types
import weakref
from collections.abc import Callable, Hashable
from typing import TypeAlias, cast

import jax
import numpy as np
import optax

from vrjax._checks import check_choice, suggestion, warn
from vrjax._closures import recipe
from vrjax._tree import is_traced
from vrjax._types import Key, Scalar
from vrjax.engine import auto
from vrjax.methods.feeding import feed
from vrjax.methods.record import Method
from vrjax.methods.registry import methods
from vrjax.methods.reporting import states_with
from vrjax.methods.stages import Stages, stages_of
from vrjax.problems.base import Problem, SumProblem
from vrjax.problems.second_opinion import may_lack_gap
from vrjax.problems.spread.pieces import Pieces

_Optax: TypeAlias = optax.GradientTransformation
MethodLike: TypeAlias = str | Method | Callable[..., _Optax] | _Optax
"""What `method` may be: "auto", a name or record from `methods()`, a factory, or what one built."""

Options: TypeAlias = dict[str, object]
Inputs: TypeAlias = list[Scalar | None]
"""The leaves of the options that a program takes as arguments, with None for each of the others."""

_Resolved: TypeAlias = Method | Stages | Callable[..., _Optax] | _Optax

REAL = {"learning_rate", "smoothness", "radius", "gamma", "momentum", "strong_convexity", "nu"}
"""Options that are real numbers even when written as integers."""

_OF_SOLVE = (
    "params",
    "tol",
    "max_passes",
    "screening",
    "progress",
    "checkpoint",
    "check_every",
    "metrics",
)
"""The arguments of `solve` itself, which arrive among the options when they are misspelt."""

_FED_BATCH_SIZE = 32


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Plan:
    """A method and the options that shape its program. Equal plans share a compilation.

    Attributes:
        method: A `Method`, a factory, an optax transformation, or the `Stages` of one that was
            built on this very problem.
        structure: The options' pytree structure.
        fixed: Their leaves, with None for each that is an input of the program.
        gapless: Whether the problem may lack a gap. Only then are a test of stationarity and a
            second opinion compiled.
    """

    name: str
    method: _Resolved
    structure: jax.tree_util.PyTreeDef
    fixed: tuple[object, ...]
    gapless: bool = True

    @property
    def opaque(self) -> bool:
        """Whether it runs code of the user's own."""
        ours = isinstance(self.method, Method) and self.method.built_in
        return not ours or any(map(callable, self.fixed))

    def tree_flatten(self) -> tuple[tuple[()], tuple[object, ...]]:
        """JAX's caches keep a pytree's structure, so that refers to the user's code only weakly."""
        return (), (self.name, self.structure, self.gapless, self._weak())

    @classmethod
    def tree_unflatten(cls, static: tuple, _: object) -> "Plan":
        name, structure, gapless, weak = static
        method, fixed = jax.tree.map(_restored, weak, is_leaf=callable)
        return cls(name, method, structure, fixed, gapless)

    def code(self) -> tuple[weakref.ref, ...]:
        """The user's code. Once any of it is gone, no call can bring this plan again."""
        parts = jax.tree.leaves(self._weak(), is_leaf=callable)
        return tuple(part for part in parts if isinstance(part, weakref.ref))

    def recipe(self) -> Hashable:
        """The same for two plans whose code was made in the same way. See `_closures.recipe`."""
        method = self.method if isinstance(self.method, Method) else recipe(self.method)
        return self.name, method, self.structure, recipe(self.fixed), self.gapless

    def _weak(self) -> tuple[object, ...]:
        return jax.tree.map(_weakened, (self.method, self.fixed), is_leaf=callable)

    def options(self, inputs: Inputs) -> Options:
        """Put the options together again."""
        leaves = [b if a is None else a for a, b in zip(self.fixed, inputs, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def stages(self, problem: Problem, inputs: Inputs, key: Key) -> Stages:
        """Build the method. With concrete inputs, this is also what checks its options."""
        return dataclasses.replace(self._built(problem, inputs, key), doubts=self.gapless)

    def _built(self, problem: Problem, inputs: Inputs, key: Key) -> Stages:
        options, method = self.options(inputs), self.method
        if isinstance(method, Stages):
            return _seeded(dataclasses.replace(method, problem=problem), key)
        if isinstance(method, Method):
            built = method.build(problem, **options, **({"key": key} if method.seeded else {}))
            stages = stages_of(built)
            assert stages is not None, "a registered method is made by Stages, or binds to one"
            return stages
        return stages_from(method, self.name, problem, options, key)

    def takes(self, option: str) -> bool:
        """Whether the method has an option of this name."""
        method = self.method
        if isinstance(method, Method) and method.options is not None:
            return option in method.options
        factory = method.factory if isinstance(method, Method) else method
        return callable(factory) and option in inspect.signature(factory).parameters

    def check_follows(self, problem: Problem, inputs: Inputs, strength: str) -> None:
        """Refuse a method that would keep its own penalty when the problem's `strength` varies."""
        method, options = self.method, self.options(inputs)
        if isinstance(method, Method) and not isinstance(method.bind, Adapter):
            return
        factory = method.factory if isinstance(method, Method) else method
        if callable(factory) and (strength in options or takes_problem(factory, options)):
            return
        if not isinstance(method, Stages):
            stages = self.stages(problem, inputs, None)
            state = jax.eval_shape(stages.blank_state, problem.params_shape())
            if not states_with("applies_penalty", state.inner):
                return
        raise ValueError(
            f"{strength} cannot be varied around a transformation that already holds a penalty. "
            "Pass a function that builds it from each problem, such as `lambda problem: "
            "optax.chain(vrjax.svrg_gradient(problem), vrjax.proximal(0.1, problem.penalty))`."
        )


def _weakened(part: object) -> object:
    """Other callables, such as bound methods, may be made anew for each call and still be equal."""
    known_by_identity = isinstance(part, types.FunctionType | functools.partial | Stages)
    return weakref.ref(part) if known_by_identity else part


def _restored(part: object) -> object:
    return part() if isinstance(part, weakref.ref) else part


@dataclasses.dataclass(frozen=True)
class Adapter:
    """The `bind` of a user's registered factory, which may return any optax transformation."""

    factory: Callable[..., _Optax]
    name: str

    def __call__(
        self, problem: Problem, *, key: Key = None, batch_size: object = None, **options: object
    ) -> optax.GradientTransformationExtraArgs:
        options |= {} if batch_size is None else {"batch_size": batch_size}
        return stages_from(self.factory, self.name, problem, options, key).transformation()


def stages_from(
    method: Callable[..., _Optax] | _Optax, name: str, problem: Problem, options: Options, key: Key
) -> Stages:
    """Run a user's factory, or what one built, on a problem. Any but a `Stages` is fed batches."""
    size = cast(int | None, options.get("batch_size"))  # `feed` checks it
    if isinstance(method, optax.GradientTransformation):
        optimiser = method
        for option in options.keys() - {"batch_size"}:
            raise TypeError(
                f"The option {option!r} has no effect on a transformation that is already built. "
                "Give it to the factory, or pass solve the method's name."
            )
    else:
        optimiser, unused = _call_factory(method, problem, options, key)
        stages = stages_of(optimiser)
        if stages is not None and stages.problem is problem and not unused:
            return _seeded(stages, key)
    size = min(problem.num_examples, _FED_BATCH_SIZE) if size is None else size
    fed = feed(cast(SumProblem, problem), lambda *_: optimiser, name=name, batch_size=size, key=key)
    return cast(Stages, stages_of(fed))


def _seeded(stages: Stages, key: Key) -> Stages:
    """A method that was built with no key takes the run's."""
    return dataclasses.replace(stages, key=key) if stages.key is None else stages


def is_auto(method: object) -> bool:
    """Whether the `method` argument leaves the choice to vrjax."""
    return isinstance(method, str) and method == "auto"


def warn_if_built_on_another(problem: Problem, method: MethodLike) -> None:
    """A notebook may build its problem again, and still hold the method that it built before."""
    stages = stages_of(method) if isinstance(method, optax.GradientTransformation) else None
    if stages is None or stages.problem is problem or is_traced((problem, stages.problem)):
        return
    ours, theirs = (jax.tree.leaves(one) for one in (problem, stages.problem))
    if type(problem) is type(stages.problem) and not isinstance(problem, Pieces):
        pairs = zip(ours, theirs, strict=False)
        if len(ours) != len(theirs) or not all(a is b or np.array_equal(a, b) for a, b in pairs):
            warn(
                f"This {stages.name} was built on another problem, whose data and penalty it "
                f"keeps. Build it again, or pass its name {stages.name!r}."
            )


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
    return Plan(name, method, structure, fixed, may_lack_gap(problem)), inputs


def _refuse_unknown(method: Method, options: Options) -> None:
    valid = method.options
    for option in options:
        if valid is not None and option not in valid:
            misspelt = difflib.get_close_matches(option, _OF_SOLVE, 1, 0.5)
            nearest = suggestion(option, [*valid, *(() if option in _OF_SOLVE else misspelt)])
            raise TypeError(f"{method.name} has no option {option!r}. {nearest}")


def _plain(option: str, value: object) -> object:
    """Make a real number a Python float, so that all its types share one program."""
    shape = getattr(value, "shape", ())
    if shape or not isinstance(value, numbers.Real | np.ndarray | jax.Array):
        return value
    kinds = "iuf" if option in REAL else "f"
    dtype = value.dtype if hasattr(value, "dtype") else np.dtype(type(value))
    if not isinstance(dtype, np.dtype) or dtype.kind not in kinds:
        return value
    return value * 1.0 if is_traced(value) else float(value)


def _resolve(problem: Problem, method: MethodLike, options: Options) -> tuple[str, _Resolved]:
    records = methods()
    if isinstance(method, str):
        if method not in records and _is_optimiser(method.lower()):
            raise ValueError(
                f"Unknown method {method!r}. For optax's, pass the function optax.{method.lower()} "
                "itself, with its options such as learning_rate=."
            )
        check_choice("method", method, ["auto", *records])
        name = auto.choose(problem, options) if method == "auto" else method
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


def _is_optimiser(name: str) -> bool:
    """Whether optax has an optimiser of this name, and vrjax has none."""
    found = getattr(optax, name, None)
    if name in methods() or not inspect.isfunction(found):
        return False
    return "learning_rate" in inspect.signature(found).parameters


def takes_problem(factory: Callable[..., object], options: Options) -> bool:
    """Whether its first parameter must be given, and is no option."""
    first = next(iter(inspect.signature(factory).parameters.values()), None)
    return (
        first is not None
        and first.kind in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD)
        and first.default is first.empty
        and first.name not in (*options, *REAL)
    )


def _call_factory(
    factory: Callable[..., object], problem: Problem, options: Options, key: Key
) -> tuple[optax.GradientTransformation, bool]:
    """Call a factory from outside the registry. Also say if it had no use for a `batch_size`."""
    parameters = inspect.signature(factory).parameters
    with_problem, given = takes_problem(factory, options), dict(options)
    if with_problem and "key" in parameters:
        given["key"] = key
    build = functools.partial(factory, problem) if with_problem else factory
    built, unused = None, "batch_size" in options and "batch_size" not in parameters
    if unused and with_problem and any(p.kind == p.VAR_KEYWORD for p in parameters.values()):
        with contextlib.suppress(TypeError):  # it may hand its options to one that has no batches
            built, unused = build(**given), False
    if unused:
        del given["batch_size"]
    built = build(**given) if built is None else built
    if not isinstance(built, optax.GradientTransformation):
        raise TypeError(f"method must return an optax transformation, but returned {built!r}.")
    return built, unused
