"""The primal baselines for interpolation problems: mirror descent and the perceptron.

Each step adds a multiple of one example to ∇ψ(θ). Those multiples are summed for each example, as
a dual method's are, so that a run has a gap to report.
"""

import dataclasses
from typing import Literal, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice
from vrjax._tree import mix, per_row
from vrjax._types import Key
from vrjax.methods.interpolation.ascent import AscentState, Rule, ascent
from vrjax.methods.interpolation.duals import Constants, InterpolationDual
from vrjax.methods.interpolation.dykstra import INTERPOLATION
from vrjax.methods.interpolation.strata import Strata
from vrjax.methods.record import Need, require
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.problems.interpolation import Interpolation
from vrjax.sampling.rows import Minibatch

MARGINS = Need("a perceptron problem", lambda p: isinstance(p, Interpolation) and p.separates)


class AveragedState(NamedTuple):
    """Mirror descent's state, and the mean of its iterates."""

    own: AscentState[Array]
    average: Array

    def reported(self, params: Array) -> Array:
        return self.average


def mirror_descent(
    problem: Interpolation,
    *,
    learning_rate: LearningRate = None,
    output: Literal["last", "average"] = "last",
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Stochastic mirror descent on half the mean squared distance to the sets.

        ∇ψ(θ) <- ∇ψ(θ) - γ x_i (x_i·θ - Π_i(x_i·θ))

    Under equalities it takes the same steps as `dual_coordinate_ascent`. Otherwise it finds a
    feasible point but in general not the least one, so its gap stays open. See Section 2.6 of Raj
    and Bach, "Explicit Regularization of Stochastic Gradient Methods through Duality".

    Args:
        problem: From `interpolation` or `perceptron`.
        learning_rate: γ, or a schedule. The default is 1 / L_i for the example drawn, and "theory"
            is the constant 1 / max L_i.
        output: `eval_params` gives the "last" iterate, as in the paper's experiments, or the
            "average" of them all, which its theorem covers.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.interpolation(jnp.array([[1.0, 1.0]]), 2.0, 2.0)
        >>> vrjax.solve(problem, "mirror_descent").params.round(3).tolist()
        [1.0, 1.0]
    """
    require("mirror_descent", problem, (INTERPOLATION,))
    check_choice("output", output, ("last", "average"))

    def rule(
        rows: Interpolation, alpha: Array, margins: Array, curvatures: Array, tick: Tick
    ) -> Array:
        residuals = rows.residuals(margins)
        if tick.learning_rate is None:
            return alpha + residuals / per_row(curvatures, alpha)
        return alpha + problem.num_examples * tick.learning_rate * residuals

    stages = _from_params("mirror_descent", problem, key, rule)
    if learning_rate is not None:
        rate = step_size(
            problem, learning_rate, default=lambda: jnp.max(problem.example_smoothness())
        )
        stages = dataclasses.replace(stages, rate=rate)
    return (_averaged(stages) if output == "average" else stages).transformation()


def classical_perceptron(
    problem: Interpolation, *, key: Key = None
) -> optax.GradientTransformationExtraArgs:
    """Rosenblatt's perceptron, in its p-norm form. On a mistake, `y_i x_i·θ <= 0`, it takes

        ∇ψ(θ) <- ∇ψ(θ) + y_i x_i.

    It stops changing once it makes no mistakes, whatever its margin, so it seldom solves the
    problem: run it with `tol=0`. See Grove, Littlestone and Schuurmans, "General Convergence
    Results for Linear Discriminant Updates".

    Args:
        problem: From `perceptron`.
        key: Seeds the draws.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> problem = vrjax.perceptron(jnp.eye(2), jnp.array([1, -1]))
        >>> vrjax.solve(problem, "classical_perceptron").params.tolist()
        [1.0, -1.0]
    """
    require("classical_perceptron", problem, (MARGINS,))

    def rule(
        rows: Interpolation, alpha: Array, margins: Array, curvatures: Array, tick: Tick
    ) -> Array:
        labels = rows.sets.project(jnp.zeros_like(margins))
        return alpha - jnp.where(labels * margins <= 0, problem.num_examples * labels, 0)

    return _from_params("classical_perceptron", problem, key, rule).transformation()


def _from_params(
    name: str, problem: Interpolation, key: Key, rule: Rule[Interpolation]
) -> Stages[AscentState[Array], Array]:
    """A method that goes on from the params that it is given."""
    stages = ascent(name, InterpolationDual(Strata(problem)), key, rule)

    def init(params: Array, constants: Constants) -> AscentState[Array]:
        # At ψ's minimum the gradient is zero, although autodiff may meet 0 / 0 on the way to it.
        at_minimum = jnp.all(params == problem.initial_params())
        v = jnp.where(
            at_minimum, 0, jnp.nan_to_num(jax.grad(problem.mirror.value)(params), nan=-jnp.inf)
        )
        return stages.init(params, constants)._replace(v=v)

    return dataclasses.replace(stages, init=init)


def _averaged(stages: Stages[AscentState[Array], Array]) -> Stages[AveragedState, Array]:
    """The same method, reporting the mean of its iterates."""
    dual = stages.dual
    assert dual is not None

    def start(
        state: AveragedState, params: Array, _: None, tick: Tick
    ) -> tuple[AveragedState, Array]:
        return state._replace(own=stages.start(state.own, params, None, tick)[0]), params

    def step(
        state: AveragedState, params: Array, batch: Minibatch, tick: Tick
    ) -> tuple[AveragedState, Array]:
        own, params = stages.step(state.own, params, batch, tick)
        weight = 1 / (tick.count + 1).astype(params.dtype)
        return AveragedState(own, mix(state.average, params, weight)), params

    return dataclasses.replace(
        cast(Stages[AveragedState, Array], stages),
        init=lambda params, constants: AveragedState(stages.init(params, constants), params),
        start=start,
        step=step,
        run=None,
        passes=lambda state, steps: stages.passes(state.own, steps),
        dual=lambda state: dual(state.own),
    )
