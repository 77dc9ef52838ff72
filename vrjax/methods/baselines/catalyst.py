"""Catalyst, which accelerates another method from the outside."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple, cast

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice, check_real
from vrjax._tree import ratio
from vrjax._types import Key, Params, Scalar
from vrjax.methods.anchor import anchored
from vrjax.methods.options import strong_convexity_of
from vrjax.methods.record import Factory, check_options, option_names, require
from vrjax.methods.registry import methods
from vrjax.methods.restarts import Restart, read_restart, restart_due
from vrjax.methods.stages import Draw, Stages, Tick, stages_of
from vrjax.methods.step_size import LearningRate
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch

_INNER = ("svrg", "s2gd", "saga", "sag", "acc_prox_svrg", "gradient_descent")
"""The methods that meet the penalty only in their prox, and can start a stage at any point."""


class CatalystState(NamedTuple):
    """The inner method's state, and the outer loop's.

    Attributes:
        iterate: x_k, the answer to the last subproblem.
        previous: x_{k-1}.
        centre: y, the centre of the present subproblem.
        objective: The value at x_{k-1}, for the function scheme.
        age: How many subproblems have begun since the last restart.
    """

    method: object
    iterate: Params
    previous: Params
    centre: Params
    kappa: Scalar
    alpha: Array
    objective: Array
    age: Array

    def reported(self, params: Params) -> Params:
        return self.iterate


def catalyst(
    problem: SumProblem,
    inner_solver: str | Factory = "svrg",
    *,
    learning_rate: LearningRate = None,
    kappa: Scalar | None = None,
    strong_convexity: Scalar | None = None,
    restart: Restart | Literal["auto"] = "auto",
    key: Key = None,
    **options: object,
) -> optax.GradientTransformationExtraArgs:
    """Catalyst: run one stage of another method on `P(x) + κ/2 |x - y_{k-1}|²`, and extrapolate.

    With x_k the result of that stage and q = μ / (μ + κ),

        α_k² = (1 - α_k) α_{k-1}² + q α_k,
        y_k = x_k + α_{k-1} (1 - α_{k-1}) / (α_{k-1}² + α_k) (x_k - x_{k-1}).

    α_0 is √q, or 1 if μ = 0 or after a restart. The next stage starts from y_k, and keeps the
    inner method's memory. `eval_params` gives x_k. This is the form with a fixed budget for each
    subproblem in Lin, Mairal and Harchaoui, "Catalyst Acceleration for First-order Convex
    Optimization: from Theory to Practice".

    Args:
        problem: A `glm` or `finite_sum`.
        inner_solver: "svrg", "s2gd", "saga", "sag", "acc_prox_svrg" or "gradient_descent", or one
            of those factories.
        learning_rate: The inner method's, η.
        kappa: κ. For stages of m steps the default is 1 / (η m) - μ, or 0 if that is negative: the
            least that lets one stage solve a subproblem roughly.
        strong_convexity: μ. The default is the problem's `l2`.
        restart: When the momentum is dropped: never (None), after that many stages, when it points
            uphill ("gradient"), or when the objective rises ("function", which makes every stage
            start with a pass over the data). "auto" is "gradient", but "function" around "sag",
            whose lagging steps hide from the other test that the momentum has overshot.
        key: Seeds the inner method.
        **options: For the inner method.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), l2=0.5)
        >>> result = vrjax.solve(problem, "catalyst", inner_solver="saga", kappa=0.1)
        >>> result.params.round(2).tolist()
        [0.5, 1.5]
    """
    require("catalyst", problem)
    mu = strong_convexity_of(problem, strong_convexity)
    if kappa is not None:
        check_real("kappa", kappa)
    build = _builder(inner_solver, learning_rate, key, options)
    plain = build(problem)
    automatic: Restart = "function" if plain.name == "sag" else "gradient"
    scheme = automatic if restart == "auto" else read_restart(restart)

    def method(state: CatalystState) -> Stages[object, Params]:
        return build(anchored(problem, state.centre, state.kappa))

    def init(params: Params, constants: object) -> CatalystState:
        zero, own = jnp.zeros((), problem.dtype), plain.init(params, constants)
        return CatalystState(own, params, params, params, zero, zero, zero, jnp.int32(0))

    def start(
        state: CatalystState, params: Params, full: Evaluation, tick: Tick
    ) -> tuple[CatalystState, Params]:
        x, strength = state.iterate, kappa
        objective = full.objective if scheme == "function" else state.objective
        if strength is None:
            typical = plain.length
            if not isinstance(typical, int):
                assert plain.rows is not None
                typical = plain.rows.steps_per_pass
            strength = jnp.maximum(1 / (tick.learning_rate * typical) - mu, 0)
        q, move = ratio(mu, mu + strength, 1), optax.tree.sub(x, state.previous)

        def uphill() -> Array:
            return optax.tree.vdot(optax.tree.sub(state.centre, x), move) > 0

        drop = restart_due(scheme, state.age, uphill, lambda: objective > state.objective)
        old = state.alpha
        alpha = (q - old**2 + jnp.sqrt((old**2 - q) ** 2 + 4 * old**2)) / 2
        beta = jnp.where(drop, 0, ratio(old * (1 - old), old**2 + alpha))
        alpha = jnp.where(drop, jnp.where((tick.stage == 0) & (q > 0), jnp.sqrt(q), 1), alpha)
        y, age = optax.tree.add_scale(x, beta, move), jnp.where(drop, 1, state.age + 1)
        state = CatalystState(state.method, x, x, y, strength, alpha, objective, age)
        own, params = method(state).start(state.method, y, full, tick)
        return state._replace(method=own), params

    def step(
        state: CatalystState, x: Params, batch: Minibatch, tick: Tick
    ) -> tuple[CatalystState, Params]:
        own, x = method(state).step(state.method, x, batch, tick)
        return state._replace(method=own), x

    def run(
        state: CatalystState, x: Params, steps: Array, draw: Draw
    ) -> tuple[CatalystState, Params]:
        lazily = method(state).run
        assert lazily is not None
        own, x = lazily(state.method, x, steps, draw)
        return state._replace(method=own), x

    def finish(state: CatalystState, x: Params, tick: Tick) -> tuple[CatalystState, Params]:
        own, x = plain.finish(state.method, x, tick)
        return state._replace(method=own, iterate=x), x

    def recover(old: CatalystState, fresh: CatalystState, at: Evaluation) -> CatalystState:
        assert plain.recover is not None
        return fresh._replace(method=plain.recover(old.method, fresh.method, at))

    length = plain.length
    return dataclasses.replace(
        cast(Stages[CatalystState, Params], plain),
        name="catalyst",
        init=init,
        start=start,
        step=step,
        finish=finish,
        length=(lambda state: length(state.method)) if callable(length) else length,
        passes=lambda state, steps: plain.passes(state.method, steps),
        snapshot=plain.snapshot or scheme == "function",
        recover=recover if plain.recover else None,
        run=run if plain.run else None,
    ).transformation()


def _builder(
    inner: str | Factory, learning_rate: LearningRate, key: Key, options: Mapping[str, object]
) -> Callable[[SumProblem], Stages[object, Params]]:
    """Read the `inner_solver` option, and return what builds that method on a problem."""
    records = methods()
    name = next((name for name in _INNER if records[name].factory is inner), inner)
    if not isinstance(name, str):
        raise TypeError(
            f"inner_solver must be the name or the factory of one of {', '.join(_INNER)}, not "
            f"{inner!r}. Give that method's options to catalyst."
        )
    check_choice("inner_solver", name, _INNER)
    factory = records[name].factory
    check_options(f"catalyst with {name}", options, factory)
    if options.get("perturbation") is not None:
        raise ValueError("perturbation has no use inside catalyst, whose kappa does its work.")
    seed = {"key": key} if "key" in (option_names(factory) or ()) else {}

    def build(problem: SumProblem) -> Stages[object, Params]:
        stages = stages_of(factory(problem, learning_rate=learning_rate, **seed, **options))
        assert stages is not None
        return stages

    return build
