"""Dual coordinate methods, for interpolation problems and GLMs, and their primal baselines."""

from vrjax.methods.interpolation.dykstra import (
    INTERPOLATION,
    accelerated_dual_coordinate_ascent,
    dual_coordinate_ascent,
)
from vrjax.methods.interpolation.primal import MARGINS, classical_perceptron, mirror_descent
from vrjax.methods.interpolation.sdca import NEEDS, accelerated_sdca, sdca
from vrjax.methods.record import Method
from vrjax.problems.interpolation import interpolation, perceptron

__all__ = [
    "accelerated_dual_coordinate_ascent",
    "accelerated_sdca",
    "classical_perceptron",
    "dual_coordinate_ascent",
    "interpolation",
    "mirror_descent",
    "perceptron",
    "sdca",
]

_PAPER = "Raj and Bach, Explicit Regularization of Stochastic Gradient Methods through Duality"

METHODS = (
    Method(dual_coordinate_ascent, _PAPER, "1/t", "d + n scalars", (INTERPOLATION,)),
    Method(accelerated_dual_coordinate_ascent, _PAPER, "1/t²", "d + n scalars", (INTERPOLATION,)),
    Method(mirror_descent, _PAPER, "1/t in the violation", "d + n scalars", (INTERPOLATION,)),
    Method(
        classical_perceptron,
        "Grove, Littlestone and Schuurmans, General Convergence Results for Linear Discriminant "
        "Updates",
        "finitely many mistakes",
        "d + n scalars",
        (MARGINS,),
    ),
    Method(
        sdca,
        "Shalev-Shwartz and Zhang, Stochastic Dual Coordinate Ascent Methods for Regularized Loss "
        "Minimization",
        "(n + κ) log(1/ε)",
        "d + n scalars",
        NEEDS,
    ),
    Method(
        accelerated_sdca,
        "Lin, Lu and Xiao, An Accelerated Proximal Coordinate Gradient Method and its Application "
        "to Regularized Empirical Risk Minimization",
        "(n + √(n κ)) log(1/ε)",
        "d + n scalars",
        NEEDS,
    ),
)
