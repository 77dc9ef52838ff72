"""The classical methods that the others are measured against."""

from vrjax.methods.baselines.fista import fista
from vrjax.methods.baselines.gradient_descent import gradient_descent
from vrjax.methods.baselines.sgd import sgd
from vrjax.methods.record import Method

__all__ = ["fista", "gradient_descent", "sgd"]

_FISTA = (
    "Beck and Teboulle, A Fast Iterative Shrinkage-Thresholding Algorithm for Linear Inverse "
    "Problems"
)

METHODS = (
    Method(gradient_descent, _FISTA, "1/t; linear if strongly convex", "d"),
    Method(fista, _FISTA, "1/t²; linear with restart", "d"),
    Method(
        sgd,
        "Singer and Duchi, Efficient Learning using Forward-Backward Splitting",
        "1/√t; 1/t if strongly convex",
        "d",
    ),
)
