"""What the coordinate methods share: their needs, one coordinate's step, and the steepest rules."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vrjax._checks import check_choice
from vrjax._tree import branch, ratio
from vrjax._types import Params
from vrjax.methods.record import SEPARABLE, SMOOTH, Need
from vrjax.methods.stages import Tick
from vrjax.methods.step_size import LearningRate, StepSize, step_size
from vrjax.problems import columns
from vrjax.problems.glm import GLM
from vrjax.problems.quadratic_duals import Parts, QuadraticDual, parts
from vrjax.problems.separable import Separable, separable_at

COLUMNS = Need("a glm or svm_dual problem", lambda p: isinstance(p, GLM | QuadraticDual))
BOUNDED_CURVATURE = Need(
    "a loss whose curvature has a known bound", lambda p: parts(p).glm.smoothness_is_bound
)
TRACKED = (
    COLUMNS,
    SMOOTH,
    SEPARABLE,
    BOUNDED_CURVATURE,
    Need("one margin for each row", lambda p: parts(p).glm.num_classes is None),
)
"""What a method needs in order to keep bounds on the gradient's entries."""

STEEPEST = ("gs-s", "gs-r", "gs-q")

_REFRESH = 8
"""After this many stages the margins are computed afresh, before rounding builds up in them."""


class Data(NamedTuple):
    """The columns, and each one's L_j."""

    columns: columns.Columns
    smoothness: Array


def prepare_columns(glm: GLM) -> Data:
    return Data(columns.by_column(glm), columns.coordinate_smoothness(glm))


def read_selection(selection: str, valid: tuple[str, ...]) -> str:
    """Check a `selection` option. The papers' spelling, such as "GS-q", is understood too."""
    name = selection.lower().replace("_", "-") if isinstance(selection, str) else selection
    check_choice("selection", name, valid)
    return name


def coordinate_rate(glm: GLM, learning_rate: LearningRate) -> StepSize:
    """Read `learning_rate`. For None and "theory" the rate is a factor that `step_for` scales."""
    return step_size(glm, learning_rate, default=lambda: jnp.ones((), glm.dtype))


def step_for(learning_rate: LearningRate, tick: Tick, smoothness: Array, largest: Array) -> Array:
    """The step along coordinates with the given L_j: `1 / L_j`, `1 / max L`, or the user's."""
    if learning_rate is not None and not isinstance(learning_rate, str):
        return jnp.broadcast_to(tick.learning_rate, smoothness.shape)
    # Any step is safe along an empty column, and a long one finds the penalty's minimum at once.
    unbounded = ratio(1, largest, 1) / jnp.finfo(smoothness.dtype).eps
    curvature = smoothness if learning_rate is None else jnp.full_like(smoothness, largest)
    return tick.learning_rate * ratio(1, curvature, unbounded)


def refreshed(glm: GLM, margins: Array, params: Params, tick: Tick) -> Array:
    """The margins to start a stage with."""
    due = tick.stage % _REFRESH == _REFRESH - 1
    return branch(due, lambda: glm.margins(params), lambda: margins)


def all_coordinates(problem: Parts) -> Separable:
    """The penalty on every coordinate."""
    return separable_at(problem, jnp.arange(columns.num_coordinates(problem.glm), dtype=jnp.int32))


def full_gradient(glm: GLM, margins: Array) -> Array:
    """The loss term's derivative in every coordinate, which costs a pass."""
    return columns.stack(glm, glm.combine(glm.loss.slope(glm.y, margins)))


def signed_progress(rule: str, penalty: Separable, w: Array, gradient: Array, step: Array) -> Array:
    """What a steepest rule maximises, with the sign of the move, so that it falls as g rises.

    That is the squared least subgradient (GS-s), the squared move (GS-r), or the fall of the
    model `g y + y² / (2 step) + Ψ(w + y)` (GS-q).
    """
    if rule == "gs-s":
        slope = penalty.steepest(w, gradient)
        return -slope * jnp.abs(slope)
    new = penalty.prox_step(w, gradient, step)
    move = new - w
    if rule == "gs-r":
        return move * jnp.abs(move)
    # The model is strongly convex, which gives a floor where rounding would leave nothing.
    floor = move**2 / (2 * step)
    return jnp.sign(move) * jnp.maximum(-gradient * move - floor - penalty.change(w, new), floor)
