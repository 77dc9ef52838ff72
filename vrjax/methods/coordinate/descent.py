"""Proximal coordinate descent."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import per_row
from vrjax._types import Key, Params
from vrjax.backend.meshes import overwritten
from vrjax.methods.coordinate import steps
from vrjax.methods.coordinate.blocks import Blocks, block_progress, block_step, prepare_blocks
from vrjax.methods.record import BLOCKWISE, SMOOTH, require
from vrjax.methods.stages import Draw, Stages, Tick
from vrjax.methods.step_size import LearningRate
from vrjax.penalties.terms import Groups
from vrjax.problems.columns import num_coordinates, partial_derivative, stack, unstack
from vrjax.problems.glm import GLM
from vrjax.problems.quadratic_duals import QuadraticDual, parts
from vrjax.problems.separable import separable_at
from vrjax.sampling import draws
from vrjax.sampling.importance import Lottery, lottery
from vrjax.sampling.rows import Minibatch

NEEDS = (steps.COLUMNS, SMOOTH, BLOCKWISE)

_STEEPEST_STAGE = 10

_Carry: TypeAlias = tuple[Array, Array, Array]
"""The margins, the coordinates, and w_j or a block's scratch space."""


class CoordinateState(NamedTuple):
    """`X @ coef + intercept`, from which the residual of any row follows."""

    margins: Array


class _Constants(NamedTuple):
    data: steps.Data
    blocks: Blocks | None
    smoothness: Array
    largest: Array
    table: Lottery | None


def coordinate_descent(
    problem: GLM | QuadraticDual,
    *,
    selection: str = "cyclic",
    learning_rate: LearningRate = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Proximal coordinate descent. Each step picks a coordinate j and sets

        w_j <- prox(w_j - η_j ∇_j F(w)).

    The margins `X w` are kept up to date, so a step reads one column and costs 1/d of a pass. An
    intercept is one more coordinate. Under a group penalty a step moves a whole group, and under
    "multinomial" a feature's whole row. See Nesterov, "Efficiency of Coordinate Descent Methods on
    Huge-Scale Optimization Problems", and for the steepest rules Stich, Raj and Jaggi,
    "Approximate Steepest Coordinate Descent".

    Args:
        problem: A `glm` with a separable or group penalty, or the hinge `svm_dual`.
        selection: "cyclic", "uniform", "importance" (in proportion to `L_j + l2`), or a
            Gauss-Southwell rule, whose every step costs a pass: "gs-s" takes the largest least
            subgradient, "gs-r" the longest move, and "gs-q" the greatest fall of the model.
        learning_rate: η, or a schedule. The default is `1 / L_j`, with L_j the smoothness along
            coordinate j, which for the squared loss is an exact line search. "theory" is
            `1 / max L_j`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l1=0.75)
        >>> vrjax.solve(problem, "coordinate_descent").params.tolist()
        [0.0, 1.5]
    """
    require("coordinate_descent", problem, NEEDS)
    selection = steps.read_selection(
        selection, ("cyclic", "uniform", "importance", *steps.STEEPEST)
    )
    whole, steepest = parts(problem), selection in steps.STEEPEST
    glm, term = whole.glm, problem.penalty.term
    grouped = isinstance(term, Groups)
    count = (
        len(term.strengths) + glm.fit_intercept
        if isinstance(term, Groups)
        else num_coordinates(glm)
    )

    def prepare() -> _Constants:
        data = steps.prepare_columns(glm)
        blocks = prepare_blocks(glm, data) if grouped else None
        smoothness = (blocks or data).smoothness
        # An empty column keeps a small chance, since its penalty may still have to be minimised.
        chances = smoothness + jnp.mean(whole.ridge)
        chances = jnp.where(chances > 0, chances, jnp.mean(chances) / 16)
        table = lottery(chances) if selection == "importance" else None
        return _Constants(data, blocks, smoothness, jnp.max(smoothness), table)

    def step_for(tick: Tick, j: Array | slice = slice(None)) -> Array:
        known = tick.constants
        return steps.step_for(learning_rate, tick, known.smoothness[j], known.largest)

    def choose(margins: Array, w: Array, tick: Tick) -> Array:
        if selection == "cyclic":
            return jnp.minimum(tick.step, count - 1)
        if selection == "uniform":
            return draws.integers(tick.seed, count)
        if selection == "importance":
            return tick.constants.table.draw(tick.seed)
        gradient, sizes = steps.full_gradient(glm, margins), step_for(tick)
        if grouped:
            scores = block_progress(selection, whole, w, gradient, sizes)
        else:
            penalty = steps.all_coordinates(whole)
            scores = steps.signed_progress(selection, penalty, w, gradient, per_row(sizes, w))
        return jnp.argmax(jnp.abs(scores).reshape(count, -1).sum(axis=1)).astype(jnp.int32)

    def move(j: Array, carry: _Carry, tick: Tick) -> _Carry:
        data, blocks = tick.constants[:2]
        if grouped:
            return block_step(whole, data, blocks, j, step_for(tick, j), carry)
        margins, w, old = carry
        gradient = partial_derivative(glm, data.columns, j, margins)
        new = separable_at(whole, j).prox_step(old, gradient, step_for(tick, j))
        w = overwritten(w, new, j)
        return data.columns.add(j, new - old, margins), w, old

    def step(
        state: CoordinateState, params: Params, _: Minibatch, tick: Tick
    ) -> tuple[CoordinateState, Params]:
        w = stack(glm, params)
        j = choose(state.margins, w, tick)
        margins, w = move(j, (state.margins, w, w if grouped else w[j]), tick)[:2]
        return CoordinateState(margins), unstack(glm, w)

    def run(
        state: CoordinateState, params: Params, length: Array, draw: Draw
    ) -> tuple[CoordinateState, Params]:
        # XLA copies an array that a step reads and then writes, so w_j is read a step ahead.
        def one_step(number: Array, loop: tuple[Array, _Carry]) -> tuple[Array, _Carry]:
            margins, w, held = move(loop[0], loop[1], draw(number)[1])
            j = choose(margins, w, draw(number + 1)[1])
            return j, (margins, w, held if grouped else w[j])

        w = stack(glm, params)
        j = choose(state.margins, w, draw(jnp.int32(0))[1])
        first = j, (state.margins, w, w if grouped else w[j])
        margins, w, _ = jax.lax.fori_loop(jnp.int32(0), length, one_step, first)[1]
        return CoordinateState(margins), unstack(glm, w)

    def start(
        state: CoordinateState, params: Params, _: None, tick: Tick
    ) -> tuple[CoordinateState, Params]:
        return CoordinateState(steps.refreshed(glm, state.margins, params, tick)), params

    return Stages(
        name="coordinate_descent",
        problem=problem,
        init=lambda params, constants: CoordinateState(glm.margins(params)),
        start=start,
        step=step,
        run=None if steepest else run,
        length=_STEEPEST_STAGE if steepest else count,
        passes=lambda state, taken: taken * (1 if steepest else 1 / count),
        rate=steps.coordinate_rate(glm, learning_rate),
        key=key,
        prepare=prepare,
        takes_gradients=False,
    ).transformation()
