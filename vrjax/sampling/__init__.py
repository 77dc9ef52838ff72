"""How rows and coordinates are drawn."""

from vrjax.sampling.leverage import leverage_scores
from vrjax.sampling.safe import safe_distribution
from vrjax.sampling.sensitivity import local_sensitivities

__all__ = ["leverage_scores", "local_sensitivities", "safe_distribution"]
