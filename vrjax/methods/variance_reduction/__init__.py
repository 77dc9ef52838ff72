"""Stochastic methods whose gradient estimates lose their noise as the iterates converge."""

from vrjax.methods.record import Method
from vrjax.methods.variance_reduction.dasvrda import dasvrda
from vrjax.methods.variance_reduction.saga import saga
from vrjax.methods.variance_reduction.svrg import svrg

__all__ = ["dasvrda", "saga", "svrg"]

METHODS = (
    Method(
        svrg,
        "Xiao and Zhang, A Proximal Stochastic Gradient Method with Progressive Variance Reduction",
        "(n + κ) log(1/ε)",
        "d + n scalars",
    ),
    Method(
        saga,
        "Defazio, Bach and Lacoste-Julien, SAGA: A Fast Incremental Gradient Method with Support "
        "for Non-Strongly Convex Composite Objectives",
        "(n + κ) log(1/ε)",
        "d + n scalars (n d for a finite_sum)",
    ),
    Method(
        dasvrda,
        "Murata and Suzuki, Doubly Accelerated Stochastic Variance Reduced Dual Averaging",
        "(n + √(n κ)) log(1/ε)",
        "d + n scalars",
    ),
)
