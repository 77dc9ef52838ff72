"""Options that several families read alike."""

from typing import Literal, TypeAlias

import numpy as np

from vrjax._checks import check_real, refuse_unless
from vrjax._types import Scalar
from vrjax.problems.base import SumProblem

Sampling: TypeAlias = Literal["uniform", "importance"]
"""How rows are drawn: all alike, or in proportion to their smoothness."""


def check_flag(name: str, value: object) -> None:
    """Require True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")


def check_fraction(name: str, value: Scalar, *, positive: bool = False) -> None:
    """Require a number from 0 to 1."""
    check_real(name, value, positive=positive)
    refuse_unless(lambda v: v <= 1, lambda: f"{name} must be at most 1, not {value}.", value)


def strong_convexity_of(problem: SumProblem, strong_convexity: Scalar | None) -> Scalar:
    """Read a `strong_convexity` option, where None stands for the problem's `l2`."""
    if strong_convexity is None:
        return problem.l2
    check_real("strong_convexity", strong_convexity)
    return strong_convexity
