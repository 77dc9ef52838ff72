"""Approximate steepest coordinate descent."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice, check_count
from vrjax._tree import any_lane, branch
from vrjax._types import Key, Params
from vrjax.methods.coordinate import steps
from vrjax.methods.coordinate.tracking import ORACLES, Known, Tracked, Tracker, magnitude_bounds
from vrjax.methods.record import require
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate
from vrjax.problems.columns import num_coordinates, partial_derivative, stack, unstack
from vrjax.problems.glm import GLM
from vrjax.problems.quadratic_duals import QuadraticDual, parts
from vrjax.problems.separable import separable_at
from vrjax.sampling import draws
from vrjax.sampling.rows import Minibatch

_LARGEST_GRAM = 2048


class AscdState(NamedTuple):
    """The bounds on the gradient, the last step's active set, and this stage's extra passes."""

    bounds: Tracked
    active_set: Array
    extra: Array


def active_set(variant: str, lower: Array, upper: Array) -> Array:
    """The coordinates to pick from, given bounds on the progress that each would make."""
    if variant == "u":
        return upper == jnp.max(upper)
    if variant == "l":
        return lower == jnp.max(lower)
    # To leave out a coordinate that is sure not to move can only raise the mean progress.
    movable = (upper > 0) | jnp.all(upper == 0)
    if variant == "a":
        return (upper >= jnp.max(lower)) & movable
    # The smallest set whose mean lower bound beats every upper bound outside it. Swapping a
    # member for one with a greater upper bound never hurts, so it is a prefix in that order.
    keys, floors = jax.lax.sort((-upper, lower), num_keys=1)
    means = jnp.cumsum(floors) / jnp.arange(1, len(lower) + 1, dtype=lower.dtype)
    enough = jnp.append(-keys[1:] < means[:-1], True)
    return (upper >= -keys[jnp.argmax(enough)]) & movable


def ascd(
    problem: GLM | QuadraticDual,
    *,
    selection: str = "gs-s",
    oracle: Literal["exact", "sketch", "zero", "random"] | None = None,
    variant: Literal["safe", "u", "l", "a"] = "safe",
    initial_gradient: bool = False,
    sketch_size: int = 32,
    learning_rate: LearningRate = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Approximate steepest coordinate descent.

    It keeps an estimate g̃ of the gradient and a radius r that is sure to hold the truth. They
    bound the progress that each coordinate would make, between ℓ and u. The active set I is the
    smallest for which `u_j < mean_{i in I} ℓ_i` for every j outside it, so it holds the steepest
    coordinate. Those with u = 0 are left out. A step draws i uniformly from I, moves it by γ as
    `coordinate_descent` would, and asks an oracle for g_ij and its error δ_ij:

        g̃_j <- g̃_j + γ g_ij,    r_j <- r_j + |γ| δ_ij.

    `trace.extras["active_set"]` is the size of I. A step reads one column but also sorts d bounds,
    so this saves passes and seldom time. See Stich, Raj and Jaggi, "Approximate Steepest
    Coordinate Descent", Algorithms 3 and 4.

    Args:
        problem: A `glm` with a separable penalty, or the hinge `svm_dual`.
        selection: The rule that it approximates: "gs-s", "gs-r" or "gs-q".
        oracle: How the product of two columns is estimated: "exact" (from a d × d Gram matrix that
            `init` computes), "sketch" (from their projections on a few directions), "zero", or
            "random". These are the paper's oracles 1 to 4. The default is "exact" for up to
            2,048 coordinates, and "zero" beyond, which gains little unless l1 holds most at zero.
        variant: "safe" for the set above, or a heuristic: the greatest upper bounds ("u"), the
            greatest lower bounds ("l"), or all whose upper bound reaches those ("a").
        initial_gradient: Whether to pay a pass for the first gradient, or start with `r = inf`.
        sketch_size: The number of directions in the sketch.
        learning_rate: As for `coordinate_descent`.
        key: Seeds the draws and the sketch.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l1=0.75)
        >>> vrjax.solve(problem, "ascd", oracle="exact", initial_gradient=True).params.tolist()
        [0.0, 1.5]
    """
    require("ascd", problem, steps.TRACKED)
    selection = steps.read_selection(selection, steps.STEEPEST)
    whole = parts(problem)
    glm, count = whole.glm, num_coordinates(whole.glm)
    if oracle is None:
        oracle = "exact" if count <= _LARGEST_GRAM else "zero"
    check_choice("oracle", oracle, ORACLES)
    check_choice("variant", variant, ("safe", "u", "l", "a"))
    check_count("sketch_size", sketch_size)
    if initial_gradient not in (True, False):
        raise TypeError(f"initial_gradient must be True or False, not {initial_gradient!r}.")
    tracker = Tracker(glm, oracle)

    def init(params: Params, known: Known) -> AscdState:
        return AscdState(tracker.blank(params), jnp.ones(count, bool), jnp.zeros((), glm.dtype))

    def start(state: AscdState, params: Params, _: None, tick: Tick) -> tuple[AscdState, Params]:
        margins = steps.refreshed(glm, state.bounds.margins, params, tick)
        bounds, first = state.bounds._replace(margins=margins), any_lane(tick.stage == 0)
        if initial_gradient:
            old = bounds
            bounds = branch(first, lambda: tracker.informed(margins, tick.constants), lambda: old)
        return AscdState(bounds, state.active_set, first & initial_gradient), params

    def step(
        state: AscdState, params: Params, _: Minibatch, tick: Tick
    ) -> tuple[AscdState, Params]:
        w, data, penalty = stack(glm, params), tick.constants.data, steps.all_coordinates(whole)
        sizes = steps.step_for(learning_rate, tick, data.smoothness, jnp.max(data.smoothness))

        def bounds_on(rule: str) -> tuple[Array, Array]:
            ends = state.bounds.interval()
            return magnitude_bounds(
                *(steps.signed_progress(rule, penalty, w, e, sizes) for e in ends)
            )

        lower, upper = bounds_on(selection)
        if variant == "l":  # a move that is mere rounding would beat every bound of zero for good
            rounding = 16 * jnp.finfo(w.dtype).eps * jnp.max(jnp.abs(w))
            lower = jnp.where(bounds_on("gs-r")[0] > rounding**2, lower, 0)
        active = active_set(variant, lower, upper)
        tickets = jnp.where(active, draws.bits(tick.seed, (count,)) | 1, 0)
        i = jnp.argmax(tickets).astype(jnp.int32)

        gradient = partial_derivative(glm, data.columns, i, state.bounds.margins)
        new = separable_at(whole, i).prox_step(w[i], gradient, sizes[i])
        seed = draws.fold(tick.seed, 1)
        bounds = tracker.moved(state.bounds, tick.constants, i, gradient, new - w[i], seed)
        return AscdState(bounds, active, state.extra), unstack(glm, w.at[i].set(new))

    return Stages(
        name="ascd",
        problem=problem,
        init=init,
        start=start,
        step=step,
        length=count,
        passes=lambda state, taken: state.extra + taken * tracker.passes,
        rate=steps.coordinate_rate(glm, learning_rate),
        key=key,
        prepare=lambda: tracker.prepare(sketch_size, draws.seed(key)),
        takes_gradients=False,
        diagnostics=lambda state: {"active_set": jnp.sum(state.active_set, dtype=jnp.int32)},
    ).transformation()
