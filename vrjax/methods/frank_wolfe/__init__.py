"""Projection-free methods, and the dual problems that they are known for."""

from vrjax.methods.frank_wolfe.frank_wolfe import NEEDS, frank_wolfe
from vrjax.methods.record import Method
from vrjax.problems.quadratic_duals import minimum_enclosing_ball, svm_dual

__all__ = ["frank_wolfe", "minimum_enclosing_ball", "svm_dual"]

METHODS = (
    Method(
        frank_wolfe,
        "Lacoste-Julien and Jaggi, On the Global Linear Convergence of Frank-Wolfe Optimization "
        "Variants",
        "1/t; linear on a polytope with away or pairwise steps",
        "n + d",
        NEEDS,
    ),
)
