"""Losses for `glm(loss=)`. Use these in place of a name to set a loss's own parameter."""

from vrjax.losses.catalogue import (
    Loss,
    custom,
    hinge,
    huber,
    logistic,
    multinomial,
    poisson,
    smooth_hinge,
    squared,
    squared_hinge,
)

__all__ = [
    "Loss",
    "custom",
    "hinge",
    "huber",
    "logistic",
    "multinomial",
    "poisson",
    "smooth_hinge",
    "squared",
    "squared_hinge",
]
