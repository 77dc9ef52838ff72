"""Losses for `glm(loss=)`. Use these in place of a name to set a loss's own parameter."""

from vrjax.losses.catalogue import (
    custom,
    gamma,
    hinge,
    huber,
    poisson,
    smooth_hinge,
    squared,
    squared_hinge,
)
from vrjax.losses.classes import logistic, multinomial
from vrjax.losses.loss import Loss

__all__ = [
    "Loss",
    "custom",
    "gamma",
    "hinge",
    "huber",
    "logistic",
    "multinomial",
    "poisson",
    "smooth_hinge",
    "squared",
    "squared_hinge",
]
