"""Every method by name."""

from vrjax.methods import (
    baselines,
    coordinate,
    dual_averaging,
    frank_wolfe,
    interpolation,
    newton,
    pursuit,
    sensitivity,
    variance_reduction,
)
from vrjax.methods.record import Method, require
from vrjax.problems.base import Problem

_FAMILIES = (
    baselines,
    variance_reduction,
    dual_averaging,
    pursuit,
    coordinate,
    frank_wolfe,
    interpolation,
    sensitivity,
    newton,
)


def methods(problem: Problem | None = None) -> dict[str, Method]:
    """Map each method's name to its record; given a problem, keep those that suit it.

    Example:
        >>> import vrjax
        >>> vrjax.methods()["saga"].factory is vrjax.saga
        True
    """
    records = [record for family in _FAMILIES for record in family.METHODS]
    if problem is not None:
        require("methods", problem, ())
        records = [record for record in records if record.suits(problem)]
    return {record.name: record for record in records}
