"""Stochastic methods whose gradient estimates lose their noise as the iterates converge."""

from vrjax.methods.record import Method
from vrjax.methods.variance_reduction.dasvrda import dasvrda
from vrjax.methods.variance_reduction.k_svrg import k_svrg
from vrjax.methods.variance_reduction.links.k_svrg import k_svrg_gradient
from vrjax.methods.variance_reduction.links.saga import saga_gradient
from vrjax.methods.variance_reduction.links.scsg import scsg_gradient
from vrjax.methods.variance_reduction.links.storm import mars_gradient, storm_gradient
from vrjax.methods.variance_reduction.links.svrg import set_snapshot, svrg_gradient
from vrjax.methods.variance_reduction.proximal import proximal, proximal_adagrad, proximal_adam
from vrjax.methods.variance_reduction.s2gd import s2gd, s2gd_plus
from vrjax.methods.variance_reduction.saga import saga
from vrjax.methods.variance_reduction.scsg import scsg
from vrjax.methods.variance_reduction.svrg import svrg

__all__ = [
    "dasvrda",
    "k_svrg",
    "k_svrg_gradient",
    "mars_gradient",
    "proximal",
    "proximal_adagrad",
    "proximal_adam",
    "s2gd",
    "s2gd_plus",
    "saga",
    "saga_gradient",
    "scsg",
    "scsg_gradient",
    "set_snapshot",
    "storm_gradient",
    "svrg",
    "svrg_gradient",
]

_S2GD = "Konečný and Richtárik, Semi-Stochastic Gradient Descent Methods"

METHODS = (
    Method(
        svrg,
        "Xiao and Zhang, A Proximal Stochastic Gradient Method with Progressive Variance Reduction",
        "(n + κ) log(1/ε)",
        "d + n scalars",
    ),
    Method(s2gd, _S2GD, "(n + κ) log(1/ε)", "d + n scalars"),
    Method(s2gd_plus, _S2GD, "none proven; linear in practice", "d + n scalars"),
    Method(
        saga,
        "Defazio, Bach and Lacoste-Julien, SAGA: A Fast Incremental Gradient Method with Support "
        "for Non-Strongly Convex Composite Objectives",
        "(n + κ) log(1/ε)",
        "d + n scalars (n d for a finite_sum)",
    ),
    Method(
        scsg,
        "Lei and Jordan, Less than a Single Pass: Stochastically Controlled Stochastic Gradient",
        "min(1/ε², n/ε); (min(κ/ε, n) + κ) log(1/ε) if strongly convex",
        "d + B scalars",
    ),
    Method(
        k_svrg,
        "Raj and Stich, k-SVRG: Variance Reduction for Large Scale Optimization",
        "(n + κ) log(1/ε)",
        "2 k d, or d k log k, and n small integers",
    ),
    Method(
        dasvrda,
        "Murata and Suzuki, Doubly Accelerated Stochastic Variance Reduced Dual Averaging",
        "(n + √(n κ)) log(1/ε)",
        "d + n scalars",
    ),
)
