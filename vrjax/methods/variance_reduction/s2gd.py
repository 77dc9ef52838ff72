"""Semi-stochastic gradient descent."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice, check_count, check_real
from vrjax._tree import branch
from vrjax._types import Key, Params, Scalar
from vrjax.methods.anchor import anchored
from vrjax.methods.lazy.columns import choose_lazy
from vrjax.methods.lazy.prox_steps import PRICE, lazy_svrg_steps
from vrjax.methods.lengths import LONGEST, truncated_geometric
from vrjax.methods.options import Sampling
from vrjax.methods.record import require
from vrjax.methods.stages import Draw, Stages, Tick, blank_snapshot
from vrjax.methods.step_size import LearningRate, step_size, watched_step_size
from vrjax.methods.variance_reduction.estimator import steady_smoothness
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch, row_sampler


class S2gdState(NamedTuple):
    """The snapshot at x_j, this stage's length t_j, and x_0 if the problem is perturbed."""

    snapshot: Evaluation
    length: Array
    centre: Params | None


def s2gd(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    nu: Scalar | Literal["mu"] = "mu",
    perturbation: Scalar | None = None,
    sampling: Sampling | None = None,
    lazy: bool | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """S2GD: SVRG whose stages have a random length, likelier to be long the more convex f is.

    A stage takes the full gradient at x̃, draws t from 1 to m with probability in proportion to
    `(1 - ν h)^(m - t)`, and takes t steps

        x <- prox(x - h (∇f_I(x) - ∇f_I(x̃) + ∇F(x̃))).

    See Konečný and Richtárik, "Semi-Stochastic Gradient Descent Methods", and
    `vrjax.theory.s2gd_plan` for the h and m of its Theorem 6.

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: h, or a schedule. With L_b the smoothness of a batch, the default is
            1 / L_b, halved whenever a stage raises the objective; "theory" is 0.1 / L_b.
        batch_size: The rows in each step, drawn with replacement.
        inner_steps: m. The default covers 4 n rows.
        nu: ν, a lower bound on the strong convexity μ. "mu" is the problem's `l2`, plus the
            perturbation. At 0 all lengths are equally likely.
        perturbation: For a loss that is not strongly convex, add this times `|x - x_0|² / 2`, as
            in Section 6 and `vrjax.theory.s2gd_convex_plan`.
            The answer is then within as much times `|x* - x_0|² / 2` of the optimum;
            `solve` certifies the problem itself, so choose `tol` to match. The default step is
            then 1 / (2 L_b).
        sampling: "uniform" or "importance", as for `svrg`.
        lazy: Whether `solve` updates only the coefficients that a batch touches, as for `svrg`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "s2gd", nu=0).params.round(2).tolist()
        [0.5, 1.5]
    """
    require("s2gd", problem)
    rows = row_sampler(problem, batch_size, sampling, own_step=learning_rate is None)
    m = check_count("inner_steps", 4 * rows.steps_per_pass if inner_steps is None else inner_steps)
    if m > LONGEST:
        raise ValueError(f"inner_steps must be at most {LONGEST}, not {m}.")
    if isinstance(nu, str):
        check_choice("nu", nu, ("mu",))
    else:
        check_real("nu", nu)

    def theory() -> Array:
        return 10 * (rows.smoothness() + (0 if perturbation is None else perturbation))

    if perturbation is None:
        rate = step_size(problem, learning_rate, default=rows.smoothness, theory=theory, bold=True)
    else:
        # The guard judges by the problem's own objective, which is not the one being minimised.
        check_real("perturbation", perturbation)
        rate = watched_step_size(
            problem, learning_rate, m, default=lambda: 2 * rows.smoothness(), theory=theory
        )

    def target(state: S2gdState) -> SumProblem:
        if perturbation is None or state.centre is None:
            return problem
        return anchored(problem, state.centre, perturbation)

    def init(params: Params, constants: None) -> S2gdState:
        centre = None if perturbation is None else params
        return S2gdState(blank_snapshot(problem, params), jnp.ones((), jnp.int32), centre)

    def start(
        state: S2gdState, x: Params, full: Evaluation, tick: Tick
    ) -> tuple[S2gdState, Params]:
        convexity = target(state).l2 if isinstance(nu, str) else nu
        length = truncated_geometric(tick.seed, m, convexity * tick.learning_rate)
        return state._replace(snapshot=full, length=length), x

    def step(state: S2gdState, x: Params, batch: Minibatch, tick: Tick) -> tuple[S2gdState, Params]:
        gradient = batch.corrected_gradient(x, state.snapshot)
        return state, target(state).prox_step(x, gradient, tick.learning_rate)

    def run(state: S2gdState, x: Params, steps: Array, draw: Draw) -> tuple[S2gdState, Params]:
        eta = draw(steps)[1].learning_rate
        return state, lazy_svrg_steps(target(state), state.snapshot, x, eta, steps, draw)

    return Stages(
        name="s2gd",
        problem=problem,
        init=init,
        start=start,
        step=step,
        recover=None if perturbation is None else lambda old, fresh, at: old,  # x_0 must stay
        length=lambda state: state.length,
        passes=lambda state, steps: steps * rows.corrected_passes,
        snapshot=True,
        rows=rows,
        rate=rate,
        key=key,
        run=run if choose_lazy(lazy, rows, learning_rate, m, price=PRICE) else None,
    ).transformation()


class S2gdPlusState(NamedTuple):
    """The snapshot, and whether this is the opening stage of SGD, which has none."""

    snapshot: Evaluation
    opening: Array


def s2gd_plus(
    problem: SumProblem,
    *,
    learning_rate: LearningRate = None,
    sgd_learning_rate: Scalar | None = None,
    batch_size: int | None = None,
    inner_steps: int | None = None,
    sampling: Sampling | None = None,
    lazy: bool | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """S2GD+: one pass of `x <- prox(x - h_0 ∇f_I(x))`, and then S2GD with stages of fixed length.

    No full gradient comes before the first step. This is Algorithm 2 of Konečný and Richtárik,
    "Semi-Stochastic Gradient Descent Methods".

    Args:
        problem: A `glm` or `finite_sum`.
        learning_rate: h, or a schedule. With L_b the smoothness of b rows, the default is
            1 / (L_b + L_1 / b), and "theory" is 0.1 / L_b.
        sgd_learning_rate: h_0. The default is h / 4.
        batch_size: The rows in each step, drawn with replacement.
        inner_steps: The steps in each later stage, α n in the paper. The default covers n rows.
        sampling: "uniform" or "importance", as for `svrg`.
        lazy: Whether `solve` updates only the coefficients that a batch touches, as for `svrg`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "s2gd_plus").params.round(2).tolist()
        [0.5, 1.5]
    """
    require("s2gd_plus", problem)
    rows = row_sampler(problem, batch_size, sampling, own_step=learning_rate is None)
    m = check_count("inner_steps", rows.steps_per_pass if inner_steps is None else inner_steps)
    if sgd_learning_rate is not None:
        check_real("sgd_learning_rate", sgd_learning_rate, positive=True)
    rate = step_size(
        problem,
        learning_rate,
        default=lambda: steady_smoothness(rows),
        theory=lambda: 10 * rows.smoothness(),
    )

    def init(params: Params, constants: None) -> S2gdPlusState:
        return S2gdPlusState(blank_snapshot(problem, params), jnp.array(True))

    def start(
        state: S2gdPlusState, x: Params, full: Evaluation | None, tick: Tick
    ) -> tuple[S2gdPlusState, Params]:
        opening = tick.stage == 0
        if full is None:  # with no guard's evaluation to share, take one only if it is needed
            full = branch(~opening, lambda: problem.evaluate(x), lambda: state.snapshot)
        return S2gdPlusState(optax.tree.where(opening, state.snapshot, full), opening), x

    def step_of(state: S2gdPlusState, tick: Tick) -> Array:
        first = tick.learning_rate / 4 if sgd_learning_rate is None else sgd_learning_rate
        return jnp.where(state.opening, first, tick.learning_rate).astype(problem.dtype)

    def step(
        state: S2gdPlusState, x: Params, batch: Minibatch, tick: Tick
    ) -> tuple[S2gdPlusState, Params]:
        def corrected() -> Params:
            return batch.corrected_gradient(x, state.snapshot)

        if problem.stores_slopes:  # the blank snapshot's slopes are zero, which gives SGD
            gradient = corrected()
        else:
            gradient = jax.lax.cond(state.opening, lambda: batch.gradient(x), corrected)
        return state, problem.prox_step(x, gradient, step_of(state, tick))

    def run(
        state: S2gdPlusState, x: Params, steps: Array, draw: Draw
    ) -> tuple[S2gdPlusState, Params]:
        eta = step_of(state, draw(steps)[1])
        return state, lazy_svrg_steps(problem, state.snapshot, x, eta, steps, draw)

    def passes(state: S2gdPlusState, steps: Array) -> Array:
        later = (not rate.guarded) + steps * rows.corrected_passes
        return jnp.where(state.opening, steps * rows.passes, later)

    longest = max(m, rows.steps_per_pass)
    return Stages(
        name="s2gd_plus",
        problem=problem,
        init=init,
        start=start,
        step=step,
        length=lambda state: jnp.where(state.opening, rows.steps_per_pass, m),
        passes=passes,
        snapshot=rate.guarded,
        rows=rows,
        rate=rate,
        key=key,
        run=run if choose_lazy(lazy, rows, learning_rate, longest, price=PRICE) else None,
    ).transformation()
