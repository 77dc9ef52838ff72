"""Matching pursuit over a set of atoms."""

from vrjax.methods.pursuit.accelerated import (
    accelerated_matching_pursuit,
    accelerated_random_pursuit,
)
from vrjax.methods.pursuit.binding import SMOOTH_PENALTY, bind
from vrjax.methods.pursuit.coding import sparse_code
from vrjax.methods.pursuit.matching import matching_pursuit, random_pursuit
from vrjax.methods.record import SMOOTH, SUM, Factory, Method

__all__ = [
    "accelerated_matching_pursuit",
    "accelerated_random_pursuit",
    "matching_pursuit",
    "random_pursuit",
    "sparse_code",
]


def _record(factory: Factory, rate: str) -> Method:
    paper = (
        "Locatello, Raj, Karimireddy, Rätsch, Schölkopf, Stich and Jaggi, "
        "On Matching Pursuit and Coordinate Descent"
    )
    return Method(factory, paper, rate, "d + atoms", (SUM, SMOOTH, SMOOTH_PENALTY), bind(factory))


METHODS: tuple[Method, ...] = (
    _record(matching_pursuit, "1/t; linear if strongly convex"),
    _record(random_pursuit, "1/t; linear if strongly convex"),
    _record(accelerated_matching_pursuit, "1/t²"),
    _record(accelerated_random_pursuit, "1/t²"),
)
