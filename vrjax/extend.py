"""What the author of a new method needs. docs/architecture.md builds one from these."""

from vrjax._types import Key, Params, Rows, Scalar
from vrjax.methods.options import Sampling
from vrjax.methods.record import LINEAR, SEPARABLE, SMOOTH, SUM, Need, require
from vrjax.methods.stages import Draw, Stages, Tick, blank_snapshot
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.base import Evaluation, Problem, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler

__all__ = [
    "LINEAR",
    "SEPARABLE",
    "SMOOTH",
    "SUM",
    "Draw",
    "Evaluation",
    "Key",
    "LearningRate",
    "Minibatch",
    "Need",
    "Params",
    "Problem",
    "Rows",
    "Sampling",
    "Scalar",
    "Stages",
    "SumProblem",
    "Tick",
    "blank_snapshot",
    "require",
    "row_sampler",
    "step_size",
]
