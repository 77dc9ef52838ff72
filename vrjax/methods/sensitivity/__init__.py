"""Methods that solve a series of coresets, sampled by local sensitivity."""

from vrjax.methods.record import Method
from vrjax.methods.sensitivity.proximal_point import (
    NEEDS,
    sensitivity_proximal_point,
    sensitivity_trust_region,
)
from vrjax.sampling.coreset import coreset

__all__ = ["coreset", "sensitivity_proximal_point", "sensitivity_trust_region"]

METHODS = tuple(
    Method(
        factory,
        "Raj, Musco and Mackey, Importance Sampling via Local Sensitivity",
        "linear; as printed, only down to the sample's accuracy",
        "d² + n scalars, and the sample",
        NEEDS,
    )
    for factory in (sensitivity_proximal_point, sensitivity_trust_region)
)
