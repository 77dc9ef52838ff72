"""The adapter that turns an algorithm's start, step and finish into an optax transformation.

Most methods repeat a stage: start it (often with a pass over the data), take some steps, finish
it. A method's file gives those as pure functions of its own state, and `Stages` runs them in two
ways that yield the same iterates: one step at a time as optax's `update`, and a whole stage at a
time for `solve`.
"""

from vrjax.methods.stages.adapter import Stages, stages_of
from vrjax.methods.stages.state import (
    Draw,
    Point,
    Sampler,
    Setup,
    StagedState,
    Tick,
    blank_snapshot,
)

__all__ = [
    "Draw",
    "Point",
    "Sampler",
    "Setup",
    "StagedState",
    "Stages",
    "Tick",
    "blank_snapshot",
    "stages_of",
]
