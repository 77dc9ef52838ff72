"""Proximal point and trust-region methods whose rounds see only a sample of the rows."""

from typing import Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice, check_count, check_real
from vrjax._tree import only_if, ratio
from vrjax._types import Key, Params, Scalar
from vrjax.methods.record import Need, require
from vrjax.methods.sensitivity.subproblem import (
    InnerSolver,
    minimise,
    read_inner_solver,
    subproblem,
)
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import Schedule
from vrjax.penalties.penalty import penalised
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.problems.glm import GLM
from vrjax.sampling import coreset, draws, sensitivity
from vrjax.sampling.rows import Minibatch

NEEDS = (Need(sensitivity.SUITABLE, sensitivity.has_sensitivities),)

ProximalWeight: TypeAlias = Scalar | Schedule | Literal["theory"] | None

_C, _M, _DELTA = 2.0, 1.0, 0.25
"""The constants c > 1, m > 0 and δ < 1/2 that Lemma G.12.0.1 leaves free."""


class RoundState(NamedTuple):
    """The evaluation at the params, the next round's λ, and the last round's passes."""

    at: Evaluation
    weight: Array
    passes: Array


def sensitivity_proximal_point(
    problem: GLM,
    *,
    sample_size: int | None = None,
    sampling: str = "local_sensitivity",
    corrected: bool = True,
    proximal_weight: ProximalWeight = None,
    inner_solver: InnerSolver = "fista",
    inner_steps: int | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """The approximate proximal point method. A step draws a coreset Fˢ around y, and moves to

        argmin_x  Fˢ(x) + λ |x - y|² + (∇F(y) - ∇Fˢ(y))·x.

    The last term is the correction that lets it reach the optimum. See Algorithms 19 and 20 of Raj,
    Musco and Mackey, "Importance Sampling via Local Sensitivity".

    Args:
        problem: A `glm` with a squared, logistic, huber, squared_hinge or smooth_hinge loss.
        sample_size: The rows in each coreset. The default is 10 for each feature, within limits.
        sampling: "local_sensitivity", "leverage" or "uniform".
        corrected: False for the method as printed, which has no correction, keeps x within
            `|∇F(y)| / (λ + l2)` of y, and stalls at the sample's accuracy.
        proximal_weight: λ, a schedule, or "theory" for the paper's `√|∇F(y)|`. The default starts
            there. The printed method keeps to that rule; the corrected one adapts λ, and undoes a
            step that does harm.
        inner_solver: What minimises the coreset: the name of any method that suits a `finite_sum`,
            a function from a problem to such a method, or an optax transformation.
        inner_steps: Its steps in each round. By default it runs until its gradient is a tenth of
            what it was, or for 100 passes over the sample.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "sensitivity_proximal_point").params.round(2).tolist()
        [0.5, 1.5]
    """
    options = sample_size, sampling, corrected, proximal_weight, inner_solver, inner_steps, key
    return _rounds("sensitivity_proximal_point", problem, False, *options)


def sensitivity_trust_region(
    problem: GLM,
    *,
    sample_size: int | None = None,
    sampling: str = "local_sensitivity",
    corrected: bool = True,
    proximal_weight: ProximalWeight = None,
    inner_solver: InnerSolver = "fista",
    inner_steps: int | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """The adaptive stochastic trust-region method. A step samples F's quadratic model Q at y:

        argmin_x  Qˢ(x) + λ |x - y|² + (∇F(y) - ∇Qˢ(y))·x    for |x - y| <= |∇F(y)| / (λ + l2).

    The last term is the correction that lets it reach the optimum. See Algorithm 22 of Raj, Musco
    and Mackey, "Importance Sampling via Local Sensitivity".

    Args:
        problem: As for `sensitivity_proximal_point`, like `sample_size`, `sampling`, `corrected`,
            `inner_solver`, `inner_steps` and `key`.
        proximal_weight: As there, but "theory" is the rule of Lemma G.12.0.1, for the squared and
            logistic losses. With g = |∇F(y)|, μ = l2, and `C |x - y|³` a bound on Q's error, it is
            `2 λ = max(sqrt(4 C g³ / (g² / 16 + μ F(y) / 3)) - μ, μ)`, in a ball of `g / (2 λ + μ)`.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> vrjax.solve(problem, "sensitivity_trust_region").params.round(2).tolist()
        [0.5, 1.5]
    """
    options = sample_size, sampling, corrected, proximal_weight, inner_solver, inner_steps, key
    return _rounds("sensitivity_trust_region", problem, True, *options)


def _rounds(
    name: str,
    problem: GLM,
    quadratic: bool,
    sample_size: int | None,
    sampling: str,
    corrected: bool,
    proximal_weight: ProximalWeight,
    inner_solver: InnerSolver,
    inner_steps: int | None,
    key: Key,
) -> optax.GradientTransformationExtraArgs:
    require(name, problem, NEEDS)
    check_choice("sampling", sampling, coreset.SAMPLINGS)
    if corrected not in (True, False):
        raise TypeError(f"corrected must be True or False, not {corrected!r}.")
    cubic = quadratic and isinstance(proximal_weight, str)
    if isinstance(proximal_weight, str):
        check_choice("proximal_weight", proximal_weight, ("theory",))
        if cubic and problem.loss.name not in sensitivity.THIRD_DERIVATIVES:
            raise ValueError(
                "proximal_weight='theory' needs a bound on the loss's third derivative, and "
                f"{problem.loss.name} has none. Leave it out, or give a number."
            )
    elif proximal_weight is not None and not callable(proximal_weight):
        check_real("proximal_weight", proximal_weight, positive=True)
    if inner_steps is not None:
        check_count("inner_steps", inner_steps)
    n, d = problem.X.shape
    if sample_size is None:  # the sample is held as a dense matrix
        sample_size = min(max(min(10 * d, 2**24 // d), 100), n)
    size, build = check_count("sample_size", sample_size), read_inner_solver(inner_solver)
    adaptive = corrected and proximal_weight is None

    def printed_weight(at: Evaluation) -> Array:
        return (
            _cubic_weight(problem, at)
            if cubic
            else jnp.sqrt(sensitivity.gradient_norm(problem, at))
        )

    def prepare() -> Array | None:
        return coreset.design_leverage(problem, draws.seed(key)) if sampling == "leverage" else None

    def init(params: Params, constants: object) -> RoundState:
        at = problem.evaluate(problem.restore(params))
        return RoundState(at, printed_weight(at), jnp.zeros((), problem.dtype))

    def step(
        state: RoundState, params: Params, _: Minibatch, tick: Tick
    ) -> tuple[RoundState, Params]:
        at, weight, scores = state.at, state.weight, tick.constants
        at = only_if(problem.differs_from(at), lambda: problem.evaluate(state.at.params), at)
        if proximal_weight is not None and not isinstance(proximal_weight, str):
            given = proximal_weight(tick.count) if callable(proximal_weight) else proximal_weight
            weight = jnp.asarray(given, problem.dtype)
        radius = sensitivity.ball_radius(problem, at, 2 * weight if cubic else weight)
        if sampling == "local_sensitivity":
            seed = draws.fold(tick.seed, 0)
            scores = sensitivity.bounds(problem, at, radius, weight, at.objective, seed, quadratic)
        sample = coreset.sample(problem, scores, size, draws.fold(tick.seed, 1))[1]

        small = subproblem(sample, at, weight, None if corrected else radius, quadratic=quadratic)
        inner = build(small, draws.as_key(draws.fold(tick.seed, 2)))
        probe_step = ratio(1, jnp.max(problem.column_squares) + 2 * weight, 1)
        point, inner_passes = minimise(inner, inner_steps, probe_step)
        new = problem.evaluate(point)
        if adaptive:
            new, weight = _review(problem, small, at, new, weight)
        else:
            weight = printed_weight(new)
        return RoundState(new, weight, 1 + inner_passes * size / n), new.params

    return Stages(
        name=name,
        problem=problem,
        init=init,
        step=step,
        length=1,
        passes=lambda state, steps: steps * state.passes,
        key=key,
        prepare=prepare,
        takes_gradients=False,
        latest=lambda state: state.at,
        diagnostics=lambda state: {"proximal_weight": state.weight},
    ).transformation()


def _cubic_weight(problem: GLM, at: Evaluation) -> Array:
    """The λ of Lemma G.12.0.1, kept above zero so that the ball has a radius."""
    slope, mu = sensitivity.gradient_norm(problem, at), 0 if problem.fit_intercept else problem.l2
    squares = problem.X.row_squares(problem.dtype) + problem.fit_intercept
    remainder = sensitivity.THIRD_DERIVATIVES[problem.loss.name] / 6 * problem.mean(squares**1.5)
    allowance = slope**2 / (4 * _C**2) + 4 * _DELTA * mu * at.objective / (3 * _M)
    weight = jnp.maximum(jnp.sqrt(ratio(4 * remainder * slope**3, allowance)) - mu, mu) / 2
    return jnp.maximum(weight, jnp.finfo(problem.dtype).eps * problem.mean(squares))


def _review(
    problem: GLM, small: SumProblem, old: Evaluation, new: Evaluation, weight: Array
) -> tuple[Evaluation, Array]:
    """Keep the better point, and set λ by how far the model fell short of F's curvature.

    Curvatures along the step come from gradients, which still tell where objectives differ by
    less than their rounding.
    """
    move = optax.tree.sub(new.params, old.params)
    length = optax.tree.vdot(move, move)
    ridge = problem.l2 * optax.tree.norm(penalised(move), squared=True)
    true, model = (
        optax.tree.vdot(optax.tree.sub(gradient, old.gradient), move) + ridge
        for gradient in (new.gradient, small.gradient(new.params))
    )
    eps = jnp.finfo(problem.dtype).eps
    noise = 8 * eps * jnp.abs(old.objective)
    fell, level = new.objective < old.objective - noise, new.objective <= old.objective + noise
    kept = fell | (level & (true <= 2 * model))

    missing = jnp.nan_to_num(ratio(true - model, 2 * length), posinf=0)
    raised = jnp.maximum(2 * weight, weight + missing / 2)
    weight = jnp.where(
        ~kept | (true > 1.5 * model), raised, jnp.where(true < 1.2 * model, weight / 3, weight)
    )
    curvature = jnp.sum(problem.column_squares) + problem.fit_intercept
    return optax.tree.where(kept, new, old), jnp.clip(weight, eps * curvature, curvature / eps)
