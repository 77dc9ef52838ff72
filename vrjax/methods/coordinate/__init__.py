"""Coordinate descent and adaptive sampling."""

from vrjax.methods.coordinate import descent, steps
from vrjax.methods.coordinate.ascd import ascd
from vrjax.methods.coordinate.descent import coordinate_descent
from vrjax.methods.coordinate.safe_sampling import SGD_NEEDS, safe_sampling_cd, safe_sampling_sgd
from vrjax.methods.record import Method

__all__ = ["ascd", "coordinate_descent", "safe_sampling_cd", "safe_sampling_sgd"]

_SAFE = "Stich, Raj and Jaggi, Safe Adaptive Importance Sampling"
_RATE = "1/t; linear if strongly convex"
_MEMORY = "n + d, and a copy of the data"

METHODS = (
    Method(
        coordinate_descent,
        "Nesterov, Efficiency of Coordinate Descent Methods on Huge-Scale Optimization Problems",
        _RATE,
        _MEMORY,
        descent.NEEDS,
    ),
    Method(
        ascd,
        "Stich, Raj and Jaggi, Approximate Steepest Coordinate Descent",
        _RATE,
        _MEMORY,
        steps.TRACKED,
    ),
    Method(safe_sampling_cd, _SAFE, _RATE, _MEMORY, steps.TRACKED),
    Method(
        safe_sampling_sgd, _SAFE, "1/√t; 1/t if strongly convex", "n + d", SGD_NEEDS, noisy=True
    ),
)
