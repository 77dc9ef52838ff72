"""Methods that use a GLM's curvature."""

from vrjax.methods.newton.descent import NEEDS
from vrjax.methods.newton.newton_cg import newton_cg
from vrjax.methods.newton.proximal_newton import FEW_PARAMS, proximal_newton
from vrjax.methods.record import Method

__all__ = ["newton_cg", "proximal_newton"]

METHODS = (
    Method(
        proximal_newton,
        "Lee, Sun and Saunders, Proximal Newton-Type Methods for Minimizing Composite Functions",
        "linear, whatever κ is",
        "d² + n scalars",
        (*NEEDS, FEW_PARAMS),
    ),
    Method(
        newton_cg,
        "Byrd, Chin, Nocedal and Oztoprak, A Family of Second-Order Methods for Convex "
        "ℓ1-Regularized Optimization",
        "√κ log(1/ε), with κ that of the standardised data",
        "d + n scalars",
        NEEDS,
    ),
)
