"""The choice that `method="auto"` makes."""

from vrjax.methods.registry import methods
from vrjax.problems.base import Problem

_PREFERENCE = (
    "dasvrda",
    "accelerated_sdca",
    "accelerated_dual_coordinate_ascent",
    "frank_wolfe",
    "svrg",
)


def choose(problem: Problem) -> str:
    """Name the method to run. Only the problem's structure counts, so this works under `jit`."""
    suited = methods(problem)
    for name in (*_PREFERENCE, *suited):
        if name in suited:
            return name
    raise ValueError(f"No method suits {problem!r}.")
