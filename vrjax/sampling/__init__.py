"""How rows and coordinates are drawn."""

from vrjax.sampling.leverage import *  # noqa: F403
from vrjax.sampling.safe import *  # noqa: F403
from vrjax.sampling.sensitivity import *  # noqa: F403
