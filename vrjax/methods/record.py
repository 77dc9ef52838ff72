"""A method's entry in the registry, and the tests of what suits it."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import optax

from vrjax._checks import refuse_unless, suggestion
from vrjax._types import Numbers
from vrjax.penalties.terms import Groups
from vrjax.problems.base import Problem, SumProblem
from vrjax.problems.glm import GLM
from vrjax.problems.spread.pieces import Pieces

Factory: TypeAlias = Callable[..., optax.GradientTransformationExtraArgs]


class Need(NamedTuple):
    """Something that a method asks of a problem, in words and as a test of its structure."""

    words: str
    met_by: Callable[[Any], bool]


SUM = Need("a glm or finite_sum problem", lambda p: isinstance(p, SumProblem))
LINEAR = Need("a glm problem", lambda p: isinstance(p, GLM))
SMOOTH = Need("a differentiable loss", lambda p: not isinstance(p, GLM) or p.loss.differentiable)
SEPARABLE = Need("a separable penalty", lambda p: p.penalty.separable)
BLOCKWISE = Need(
    "a separable or group penalty",
    lambda p: p.penalty.separable or isinstance(p.penalty.term, Groups),
)


def may_hold(test: Callable[..., Numbers], *values: Numbers) -> bool:
    """For a need that turns on a problem's values: False only if they are known to fail it."""
    try:
        refuse_unless(test, "", *values)
    except ValueError:
        return False
    return True


def require(name: str, problem: Problem, needs: Sequence[Need] = (SUM, SMOOTH)) -> None:
    """Refuse a problem that does not suit a method. Needs are tested in order."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"{name} takes a problem first, such as vrjax.glm(X, y), not {type(problem).__name__}."
        )
    for need in needs:
        if need.met_by(problem):
            continue
        if isinstance(problem, Pieces) and problem.linear and need.met_by(problem.as_glm()):
            raise ValueError(
                f"{name} cannot run on a {type(problem).__name__.lower()} problem: it needs the "
                "whole matrix in one device's memory. vrjax.methods(problem) lists those that can."
            )
        raise ValueError(
            f"{name} does not suit this problem: it needs {need.words}. "
            "vrjax.methods(problem) lists the methods that do."
        )


@dataclasses.dataclass(frozen=True)
class Method:
    """What `vrjax.methods()` knows of a method.

    Attributes:
        factory: The function `vrjax.<name>`.
        paper: Authors and title.
        rate: How its error falls, in a few words.
        memory: What it stores besides the data, for n rows and d params.
        requirements: What it asks of a problem.
        bind: For a factory that takes no problem, `(problem, **options) -> transformation`: the
            method as `solve` runs it, with smoothness and penalty taken from the problem.
        alias: The name that `vrjax.extend.register` gave it.
        noisy: Whether its gradients' noise never fades, so that it stalls short of the rounding.
    """

    factory: Factory
    paper: str
    rate: str
    memory: str
    requirements: Sequence[Need] = dataclasses.field(default=(SUM, SMOOTH), repr=False)
    bind: Factory | None = dataclasses.field(default=None, repr=False)
    alias: str | None = dataclasses.field(default=None, repr=False)
    noisy: bool = dataclasses.field(default=False, repr=False, kw_only=True)

    @property
    def name(self) -> str:
        return self.alias or self.factory.__name__

    @property
    def built_in(self) -> bool:
        """Whether it is one of vrjax's own."""
        return self.alias is None and self.factory.__module__.startswith("vrjax.")

    @property
    def options(self) -> tuple[str, ...] | None:
        """The names of its options; None if it takes any."""
        return option_names(*filter(None, (self.bind, self.factory)))

    @property
    def needs(self) -> tuple[str, ...]:
        """The requirements in words."""
        return tuple(need.words for need in self.requirements)

    @property
    def seeded(self) -> bool:
        """Whether it takes a `key`."""
        return "key" in (self.options or ("key",))

    def suits(self, problem: Problem) -> bool:
        """Whether the method can run on the problem."""
        return all(need.met_by(problem) for need in self.requirements)

    def build(self, problem: Problem, **options: object) -> optax.GradientTransformationExtraArgs:
        """The method on a problem, as `solve` runs it."""
        require(self.name, problem, self.requirements)
        check_options(self.name, options, *filter(None, (self.bind, self.factory)))
        return (self.bind or self.factory)(problem, **options)


@functools.lru_cache(maxsize=256)
def option_names(*functions: Callable[..., object]) -> tuple[str, ...] | None:
    """The options of the first function, and of the next if it passes `**options` on to that.

    None if the last one still takes any.
    """
    names: list[str] = []
    for position, function in enumerate(functions):
        parameters = list(inspect.signature(function).parameters.values())[position == 0 :]
        names += [p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        if not any(p.kind == p.VAR_KEYWORD for p in parameters):
            return tuple(dict.fromkeys(names))
    return None


def check_options(
    name: str, options: Mapping[str, object], *functions: Callable[..., object]
) -> None:
    """Refuse an option that the factory does not have."""
    valid = option_names(*functions)
    for option in options:
        if valid is not None and option not in valid:
            raise TypeError(f"{name} has no option {option!r}. {suggestion(option, valid)}")
