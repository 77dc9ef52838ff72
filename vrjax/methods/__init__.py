"""The methods: one folder for each family, one file for each algorithm.

No family imports another. What two of them share stands here, above them.
"""

from vrjax.methods import (
    baselines,
    coordinate,
    dual_averaging,
    frank_wolfe,
    interpolation,
    newton,
    pursuit,
    sensitivity,
    variance_reduction,
)
from vrjax.methods.registry import enrol

enrol(
    *baselines.METHODS,
    *variance_reduction.METHODS,
    *dual_averaging.METHODS,
    *pursuit.METHODS,
    *coordinate.METHODS,
    *frank_wolfe.METHODS,
    *interpolation.METHODS,
    *sensitivity.METHODS,
    *newton.METHODS,
)
