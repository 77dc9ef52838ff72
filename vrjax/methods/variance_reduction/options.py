"""Options that several methods of this family read alike."""

from typing import Any

import numpy as np

from vrjax._checks import check_real
from vrjax._tree import Scalar, is_traced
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
