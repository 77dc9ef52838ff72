"""The classical methods that the others are measured against."""

from vrjax.methods.baselines.acc_prox_svrg import acc_prox_svrg
from vrjax.methods.baselines.catalyst import catalyst
from vrjax.methods.baselines.fista import fista
from vrjax.methods.baselines.gradient_descent import gradient_descent
from vrjax.methods.baselines.katyusha import katyusha
from vrjax.methods.baselines.loopless_svrg import loopless_svrg
from vrjax.methods.baselines.sag import sag
from vrjax.methods.baselines.sgd import sgd
from vrjax.methods.baselines.svrg_plus_plus import svrg_plus_plus
from vrjax.methods.record import Method

__all__ = [
    "acc_prox_svrg",
    "catalyst",
    "fista",
    "gradient_descent",
    "katyusha",
    "loopless_svrg",
    "sag",
    "sgd",
    "svrg_plus_plus",
]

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
        noisy=True,
    ),
    Method(
        sag,
        "Schmidt, Le Roux and Bach, Minimizing Finite Sums with the Stochastic Average Gradient",
        "(n + κ) log(1/ε), with no penalty but l2",
        "d + n scalars (n d for a finite_sum)",
    ),
    Method(
        loopless_svrg,
        "Kovalev, Horváth and Richtárik, Don't Jump Through Hoops and Remove Those Loops: SVRG and "
        "Katyusha are Better Without the Outer Loop",
        "(n + κ) log(1/ε)",
        "d + n scalars",
    ),
    Method(
        svrg_plus_plus,
        "Allen-Zhu and Yuan, Improved SVRG for Non-Strongly-Convex or Sum-of-Non-Convex Objectives",
        "n log(1/ε) + L/ε",
        "d + n scalars",
    ),
    Method(
        acc_prox_svrg,
        "Nitanda, Stochastic Proximal Gradient Descent with Acceleration Techniques",
        "(n + κ + b √κ) log(1/ε)",
        "d + n scalars",
    ),
    Method(
        katyusha,
        "Allen-Zhu, Katyusha: The First Direct Acceleration of Stochastic Gradient Methods",
        "(n + √(n κ)) log(1/ε); (n + √(n L))/√ε if not strongly convex",
        "d + n scalars",
    ),
    Method(
        catalyst,
        "Lin, Mairal and Harchaoui, Catalyst Acceleration for First-order Convex Optimization: "
        "from Theory to Practice",
        "(n + √(n κ)) log(1/ε), up to logarithms",
        "d, and the inner method's",
    ),
)
