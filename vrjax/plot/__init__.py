"""Pictures of results. Each function draws on `ax`, or on new matplotlib axes, and returns them."""

try:
    import matplotlib  # noqa: F401
except ImportError as error:
    raise ImportError("vrjax.plot needs matplotlib: run `pip install matplotlib`.") from error

from vrjax.plot.curves import compare, convergence
from vrjax.plot.grids import sweep
from vrjax.plot.sparsity import path, screening

__all__ = ["compare", "convergence", "path", "screening", "sweep"]
