"""Read the plain numbers that a plan is made from."""

from vrjax._checks import check_count, check_real


def real(name: str, value: float, positive: bool = False) -> float:
    """A number that is not negative."""
    check_real(name, value, positive=positive)
    return float(value)


def row_count(n: float) -> int:
    """n, which may be written as 1e9."""
    return check_count("n", int(n) if isinstance(n, float) and n.is_integer() else n)
