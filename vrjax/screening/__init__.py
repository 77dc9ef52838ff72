"""Safe rules, which prove from a duality gap where some variables lie at the optimum."""

from vrjax.screening.rules import screen

__all__ = ["screen"]
