"""Raj and Stich, "k-SVRG: Variance Reduction for Large Scale Optimization"."""

import math
from typing import NamedTuple

from vrjax.theory.arguments import real, row_count


class KSvrgPlan(NamedTuple):
    """k and η, and the constant of the bound.

    Attributes:
        constant: Over any number of steps, the expected sum of `|∇f(x_t)|²` is at most this times
            `f(x_0) - f*`.
    """

    k: int
    learning_rate: float
    constant: float

    @property
    def options(self) -> dict[str, int | float | str]:
        """All that `k_svrg` must be given for the theorem to hold."""
        return {
            "k": self.k,
            "learning_rate": self.learning_rate,
            "variant": "v2",
            "batch_size": 1,
            "strong_convexity": 0.0,
            "warm_start": True,
        }


def k_svrg_nonconvex_plan(n: int, smoothness: float) -> KSvrgPlan:
    """Theorem E.4.2.1, for rows that are smooth but need not be convex, with no constraint or l1.

    Stages of at most `ℓ = 1.5 n^(1/3)` steps of size `η = 1 / (5 L n^(2/3))` give the constant
    `15 L n^(2/3)`. So k is about `n^(2/3)`, and the pool of snapshots grows with it.

    Args:
        n: The number of rows, above 15.
        smoothness: L.

    Example:
        >>> import vrjax
        >>> plan = vrjax.theory.k_svrg_nonconvex_plan(1000, 2.0)
        >>> plan.k, round(plan.learning_rate, 6), round(plan.constant)
        (67, 0.001, 3000)
    """
    n, smoothness = row_count(n), real("smoothness", smoothness, True)
    if n <= 15:
        raise ValueError(f"n must be above 15 for the theorem to hold, not {n}.")
    root = math.cbrt(n)
    longest, scale = math.floor(1.5 * root + 1e-9), smoothness * root**2
    return KSvrgPlan(-(-n // longest), 1 / (5 * scale), 15 * scale)
