"""Every method by name."""

from vrjax.methods.record import Method, require
from vrjax.problems.base import Problem

_RECORDS: dict[str, Method] = {}


def enrol(*records: Method) -> None:
    """Make methods known by their names."""
    _RECORDS.update({record.name: record for record in records})


def methods(problem: Problem | None = None) -> dict[str, Method]:
    """Map each method's name to its record; given a problem, keep those that suit it.

    Example:
        >>> import vrjax
        >>> vrjax.methods()["saga"].factory is vrjax.saga
        True
    """
    if problem is None:
        return dict(_RECORDS)
    require("methods", problem, ())
    return {name: record for name, record in _RECORDS.items() if record.suits(problem)}
