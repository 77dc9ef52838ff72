"""What the author of a new method needs. docs/architecture.md builds one from these."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import optax

from vrjax._types import Key, Params, Rows, Scalar
from vrjax.engine.plan import Adapter
from vrjax.methods.options import Sampling
from vrjax.methods.record import LINEAR, SEPARABLE, SMOOTH, SUM, Method, Need, require
from vrjax.methods.registry import enrol, methods
from vrjax.methods.stages import Draw, Stages, Tick, blank_snapshot
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import Evaluation, Problem, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler
from vrjax.solvers.conformance import check_method

__all__ = [
    "LINEAR",
    "SEPARABLE",
    "SMOOTH",
    "SUM",
    "Draw",
    "Evaluation",
    "Key",
    "LearningRate",
    "Minibatch",
    "Need",
    "Params",
    "Problem",
    "Rows",
    "Sampling",
    "Scalar",
    "Stages",
    "SumProblem",
    "Tick",
    "blank_snapshot",
    "check_method",
    "register",
    "require",
    "row_sampler",
    "step_size",
]

_Factory = TypeVar("_Factory", bound=Callable[..., optax.GradientTransformation])


def register(
    factory: _Factory,
    *,
    name: str | None = None,
    paper: str = "",
    needs: Sequence[Need] = (SUM, SMOOTH),
) -> _Factory:
    """Make a method known by name to `solve`, `sweep`, `tune` and `methods`. It is a decorator too.

    Registering a name again replaces the method, as rerunning a notebook's cell should.

    Args:
        factory: Builds an optax transformation from its options, after the problem if it takes
            one. Unless it is made of `Stages`, it is fed minibatch gradients.
        name: The default is the function's own.
        paper: Authors and title.
        needs: What it asks of a problem.
    """
    if not callable(factory):
        raise TypeError(
            "register takes the function that builds a method, as in register(heavy_ball, "
            f"name='ball'), not {factory!r}."
        )
    name = getattr(factory, "__name__", "") if name is None else name
    if not isinstance(name, str) or not name.isidentifier():
        raise ValueError(f"A method needs a name that is an identifier, not {name!r}: pass name=.")
    if name == "auto" or (name in methods() and methods()[name].built_in):
        raise ValueError(f"vrjax has its own {name!r}: pass another name=.")
    enrol(Method(factory, paper, "", "", tuple(needs), Adapter(factory, name), name))  # type: ignore[arg-type]
    return factory
