"""Options that several families read alike."""

from typing import Any

import numpy as np

from vrjax._checks import check_choice, check_count, check_real
from vrjax._tree import is_traced
from vrjax._types import Scalar
from vrjax.problems.base import SumProblem


def check_flag(name: str, value: Any) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_fraction(name: str, value: Scalar, *, positive: bool = False) -> None:
    """Require a number from 0 to 1."""
    check_real(name, value, positive=positive)
    if not is_traced(value) and np.asarray(value) > 1:
        raise ValueError(f"{name} must be at most 1, not {value}.")


def strong_convexity_of(problem: SumProblem, strong_convexity: Scalar | None) -> Scalar:
    """Read a `strong_convexity` option, where None stands for the problem's `l2`."""
    if strong_convexity is None:
        return problem.l2
    check_real("strong_convexity", strong_convexity)
    return strong_convexity


def read_restart(restart: Any) -> str | int | None:
    """Check a `restart` option: None, an interval, "function" or "gradient"."""
    if restart is None or isinstance(restart, str):
        check_choice("restart", restart, (None, "function", "gradient"))
        return restart
    return check_count("restart", restart)
