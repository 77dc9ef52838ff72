"""Coordinate descent and SGD under safe adaptive importance sampling."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice, check_count
from vrjax._tree import ratio
from vrjax._types import Key, Params
from vrjax.methods.coordinate import steps
from vrjax.methods.coordinate.tracking import Known, Tracked, Tracker, magnitude_bounds
from vrjax.methods.options import check_flag
from vrjax.methods.record import LINEAR, SMOOTH, require
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.columns import num_coordinates, partial_derivative, stack, unstack
from vrjax.problems.glm import GLM
from vrjax.problems.quadratic_duals import QuadraticDual, parts
from vrjax.problems.separable import separable_at
from vrjax.sampling.importance import lottery
from vrjax.sampling.rows import Minibatch
from vrjax.sampling.safe import safe_distribution

SGD_NEEDS = (LINEAR, SMOOTH, steps.BOUNDED_CURVATURE)

_SAMPLINGS = ("safe", "optimal", "fixed")
_OPTIMAL_STAGE = 10


class SafeCdState(NamedTuple):
    """The bounds on the gradient, and the last step's v over `sum L`."""

    bounds: Tracked
    value: Array


def safe_sampling_cd(
    problem: GLM | QuadraticDual,
    *,
    sampling: Literal["safe", "optimal", "fixed"] = "safe",
    common_smoothness: bool = False,
    learning_rate: LearningRate = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Coordinate descent with safe adaptive importance sampling.

    Each step turns bounds on the gradient's entries into `p, v = safe_distribution(ℓ, u, L)`,
    draws i from p, and sets

        w_i <- prox(w_i - α / p_i ∇_i F(w)),    α = 1 / v.

    The bounds then widen by Cauchy-Schwarz. F includes the l2 term; under l1 or a box the bounds
    are on the least subgradient. `trace.extras["value"]` is `v / sum L`, which is 1 for fixed
    sampling and smaller when the bounds help. A step reads one column but also sweeps d bounds, so
    this saves passes and seldom time. See Stich, Raj and Jaggi, "Safe Adaptive Importance
    Sampling", Algorithms 5 to 7.

    Args:
        problem: A `glm` with a separable penalty, or the hinge `svm_dual`.
        sampling: "safe"; "optimal", which pays a pass in each step for the true gradient; or
            "fixed", in proportion to L.
        common_smoothness: Whether every L_j is the largest, as in the paper's experiments. "fixed"
            is then uniform, and the bounds have far more to gain.
        learning_rate: α, or a schedule. The default and "theory" are the adaptive `1 / v`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "safe_sampling_cd").params.round(3).tolist()
        [0.5, 1.5]
    """
    require("safe_sampling_cd", problem, steps.TRACKED)
    check_choice("sampling", sampling, _SAMPLINGS)
    check_flag("common_smoothness", common_smoothness)
    whole = parts(problem)
    glm, tracker, count = whole.glm, Tracker(whole.glm, "zero"), num_coordinates(whole.glm)
    rate = steps.coordinate_rate(glm, learning_rate)

    def start(
        state: SafeCdState, params: Params, _: None, tick: Tick
    ) -> tuple[SafeCdState, Params]:
        margins = steps.refreshed(glm, state.bounds.margins, params, tick)
        return state._replace(bounds=state.bounds._replace(margins=margins)), params

    def step(
        state: SafeCdState, params: Params, _: Minibatch, tick: Tick
    ) -> tuple[SafeCdState, Params]:
        w, known, penalty = stack(glm, params), tick.constants, steps.all_coordinates(whole)
        smoothness = known.data.smoothness + penalty.l2
        if common_smoothness:
            smoothness = jnp.full_like(smoothness, jnp.max(smoothness))
        # An empty column keeps a small chance, since its penalty may still have to be minimised.
        spare = jnp.where(jnp.any(smoothness > 0), jnp.mean(smoothness) / count, 1)
        smoothness, bounds = jnp.where(smoothness > 0, smoothness, spare), state.bounds
        if sampling == "optimal":
            bounds = tracker.informed(bounds.margins, known)
        if sampling == "fixed":
            p, value = smoothness / jnp.sum(smoothness), jnp.sum(smoothness)
        else:
            ends = (penalty.steepest(w, end) for end in bounds.interval())
            p, value = safe_distribution(*magnitude_bounds(*ends), smoothness)
        i = lottery(p).draw(tick.seed)

        alpha = tick.learning_rate / (1 if rate.base is None else value)
        gradient = partial_derivative(glm, known.data.columns, i, bounds.margins)
        own = separable_at(whole, i)
        rest = own._replace(l2=jnp.zeros_like(own.l2))
        new = rest.prox_step(w[i], gradient + own.l2 * w[i], ratio(alpha, p[i]))
        bounds = tracker.moved(bounds, known, i, gradient, new - w[i], tick.seed)
        return SafeCdState(bounds, value / jnp.sum(smoothness)), unstack(glm, w.at[i].set(new))

    def init(params: Params, known: Known) -> SafeCdState:
        return SafeCdState(tracker.blank(params), jnp.ones((), glm.dtype))

    price = {"safe": tracker.passes, "optimal": 1, "fixed": 1 / count}[sampling]
    return Stages(
        name="safe_sampling_cd",
        problem=problem,
        init=init,
        start=start,
        step=step,
        length=_OPTIMAL_STAGE if sampling == "optimal" else count,
        passes=lambda state, taken: taken * price,
        rate=rate,
        key=key,
        prepare=tracker.prepare,
        takes_gradients=False,
        diagnostics=lambda state: {"value": state.value},
    ).transformation()


class SafeSgdState(NamedTuple):
    """Each row's gradient norm lies within `radius` of `norms`. `value` is the last v over n."""

    norms: Array
    radius: Array
    value: Array


def safe_sampling_sgd(
    problem: GLM,
    *,
    sampling: Literal["safe", "optimal", "fixed"] = "safe",
    learning_rate: LearningRate = None,
    batch_size: int = 1,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Proximal SGD with safe adaptive importance sampling.

    Each step turns bounds on the rows' gradient norms into `p = safe_distribution(ℓ, u)`, draws
    i from p, and sets

        w <- prox(w - η_t ∇f_i(w) / (n p_i)).

    Row i's norm is then known, and every row's bounds widen by L_i times the distance moved, the
    prox's share included. `trace.extras["value"]` is the worst-case second moment over that of
    uniform sampling. A step sweeps n bounds, so this is far slower than `sgd` by the clock. See
    Stich, Raj and Jaggi, "Safe Adaptive Importance Sampling", Sections C.4 and C.9.

    Args:
        problem: A `glm` whose loss has bounded curvature.
        sampling: "safe"; "optimal", which pays a pass in each step for the true norms; or "fixed",
            in proportion to L_i.
        learning_rate: η, or a schedule. The default and "theory" are those of `sgd`.
        batch_size: The rows in each step, drawn with replacement.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> bool(vrjax.solve(problem, "safe_sampling_sgd", tol=1e-2).converged)
        True
    """
    require("safe_sampling_sgd", problem, SGD_NEEDS)
    check_choice("sampling", sampling, _SAMPLINGS)
    n, size = problem.num_examples, check_count("batch_size", batch_size)
    kind = "importance" if sampling == "fixed" else "uniform"
    rate = step_size(
        problem, learning_rate, default=lambda: problem.batch_smoothness(size, sampling=kind)
    )

    def prepare() -> tuple[Array, Array]:
        lengths = jnp.sqrt(problem.X.row_squares(problem.dtype) + problem.fit_intercept)
        return problem.weights * lengths, problem.example_smoothness()

    def magnitudes(slopes: Array) -> Array:
        return jnp.linalg.norm(slopes.reshape(len(slopes), -1), axis=1)

    def init(params: Params, constants: tuple[Array, Array]) -> SafeSgdState:
        zeros = jnp.zeros(n, problem.dtype)
        return SafeSgdState(zeros, jnp.where(constants[0] > 0, jnp.inf, zeros), zeros[0] + 1)

    def step(
        state: SafeSgdState, w: Params, _: Minibatch, tick: Tick
    ) -> tuple[SafeSgdState, Params]:
        (lengths, smoothness), (norms, radius, value) = tick.constants, state
        if sampling == "optimal":
            norms, radius = lengths * magnitudes(problem.slopes(w)), jnp.zeros_like(radius)
        p = smoothness
        if sampling != "fixed":
            p, value = safe_distribution(jnp.maximum(norms - radius, 0), norms + radius)
            value /= n
        table = lottery(p)
        indices = table.draw(tick.seed, (size,))
        rows = problem.take(indices, table.scale(indices, problem.dtype))
        slopes = rows.slopes(w)

        eta, count = tick.learning_rate, tick.count.astype(problem.dtype)
        if rate.base is not None:
            eta /= jnp.sqrt(1 + count * size / n) + eta * problem.l2 * count / 2
        new = problem.prox_step(w, rows.combine(slopes), eta)
        norms = norms.at[indices].set(lengths[indices] * magnitudes(slopes))
        radius = radius.at[indices].set(0) + smoothness * optax.tree.norm(optax.tree.sub(new, w))
        return SafeSgdState(norms, radius, value), new

    return Stages(
        name="safe_sampling_sgd",
        problem=problem,
        init=init,
        step=step,
        length=_OPTIMAL_STAGE if sampling == "optimal" else -(-n // size),
        passes=lambda state, taken: taken * (size / n + (sampling == "optimal")),
        rate=rate,
        key=key,
        prepare=prepare,
        takes_gradients=False,
        diagnostics=lambda state: {"value": state.value},
    ).transformation()
