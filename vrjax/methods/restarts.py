"""The `restart` option of the accelerated methods, with the schemes of O'Donoghue and Candès."""

from collections.abc import Callable
from typing import Literal, TypeAlias

from jax import Array

from vrjax._checks import check_choice, check_count
from vrjax._tree import decided

Restart: TypeAlias = Literal["gradient", "function"] | int | None
"""When to drop the momentum: if it points uphill, if the objective rose, at intervals, or never."""


def read_restart(restart: Restart) -> Restart:
    """Check a `restart` option."""
    if restart is None or isinstance(restart, str):
        check_choice("restart", restart, (None, "function", "gradient"))
        return restart
    return check_count("restart", restart)


def restart_due(
    restart: Restart, age: Array, uphill: Callable[[], Array], rose: Callable[[], Array]
) -> Array:
    """Whether a stage starts with no momentum, `age` stages after the last that did."""
    if isinstance(restart, str):
        return decided(uphill() if restart == "gradient" else rose()) | (age == 0)
    return (restart is not None and age >= restart) | (age == 0)
