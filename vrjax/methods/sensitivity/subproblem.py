"""The small problem that one round solves, and how another method is run on it."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice
from vrjax._tree import any_lane, like, mix, ratio
from vrjax._types import Key, Params, Scalar, Tree
from vrjax.backend.products import exact_dot
from vrjax.methods.feeding import feed
from vrjax.methods.pair import State
from vrjax.methods.record import Factory, option_names
from vrjax.methods.registry import methods
from vrjax.methods.stages import StagedState, Stages, stages_of
from vrjax.penalties.penalty import Penalty, coefficients
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.problems.finite_sum import FiniteSum, finite_sum
from vrjax.problems.glm import GLM

InnerSolver: TypeAlias = str | Factory | optax.GradientTransformation
"""A method's name, a function from a problem to a method, or an optax transformation."""

_Carry: TypeAlias = tuple[StagedState[State], Params, Evaluation | None, Array]

_ACCURACY = 0.1
"""An inner run stops when its gradient mapping has shrunk by this factor."""
_MOST_PASSES = 100
"""Or when it has taken this many passes over the sample."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Confined(Penalty):
    """A penalty, and the constraint that the params stay within `radius` of `centre`."""

    centre: Any = None
    radius: Scalar = jnp.inf

    @property
    def separable(self) -> bool:
        return False

    def prox(self, params: Tree, step: Any = 1.0) -> Tree:
        """The ball's multiplier, found by bisection, draws the argument towards the centre."""
        free = Penalty(self.l1, self.l2, self.term)

        def drawn(share: Scalar) -> Tree:
            return free.prox(mix(self.centre, params, share), share * step)

        def halve(number: Array, share: Array) -> Array:
            trial = share + 0.5 ** (number + 1).astype(share.dtype)
            return jnp.where(self._distance(drawn(trial)) <= self.radius, trial, share)

        def bisect() -> Array:
            return jax.lax.fori_loop(jnp.int32(0), 40, halve, jnp.zeros_like(self.radius))

        inside = self._distance(drawn(1)) <= self.radius
        return drawn(jax.lax.cond(inside, lambda: jnp.ones_like(self.radius), bisect))

    def restore(self, params: Tree) -> Tree:
        params = super().restore(params)
        return mix(
            self.centre, params, jnp.minimum(ratio(self.radius, self._distance(params), 1), 1)
        )

    def _distance(self, params: Tree) -> Array:
        return optax.tree.norm(optax.tree.sub(params, self.centre))


def subproblem(
    sample: GLM, at: Evaluation, weight: Array, radius: Array | None, *, quadratic: bool
) -> FiniteSum:
    """The sample's objective plus `weight |x - y|²`, where y is the point evaluated.

    With a radius it is confined to that ball. With none it is corrected, by a linear term that
    makes its gradient at y the full one; its minimiser is then in the ball unasked.
    """
    loss, centre = sample.loss, at.params

    def term(params: Params, example: tuple[Array, ...]) -> Array:
        row, label, scale, margin = example
        move = optax.tree.sub(params, centre)
        shift = exact_dot(row, coefficients(move)) + sample.intercept(move)
        tangent = loss.value(label, margin) + loss.slope(label, margin) * shift
        bend = loss.value(label, margin + shift) - tangent
        if quadratic:
            bend = loss.curvature(label, margin) * shift**2 / 2
        linear = scale * tangent
        if radius is None:
            linear = at.objective + optax.tree.vdot(at.gradient, move)
        return linear + scale * bend + weight * optax.tree.vdot(move, move)

    rows = sample.X.to_dense().astype(sample.dtype)
    small = finite_sum(term, (rows, sample.y, sample.weights, sample.margins(centre)), centre)
    penalty = sample.penalty
    if radius is not None:
        penalty = Confined(penalty.l1, penalty.l2, penalty.term, centre, radius)
    bound = jnp.max(sample.example_smoothness()) + 2 * weight
    return dataclasses.replace(small, penalty=penalty, smoothness_bound=bound)


def read_inner_solver(solver: InnerSolver) -> Callable[[FiniteSum, Key], Stages[object, Params]]:
    """Read an `inner_solver` option, as a function of a subproblem and a key."""
    records = methods()
    if isinstance(solver, str):
        check_choice("inner_solver", solver, records)
        solver = records[solver].factory
    if not callable(solver) and not isinstance(solver, optax.GradientTransformation):
        raise TypeError(
            "inner_solver must be a method's name, a function from a problem to a method, or an "
            f"optax transformation, not {solver!r}."
        )
    record = next((record for record in records.values() if record.factory is solver), None)

    def build(small: FiniteSum, key: Key) -> Stages[object, Params]:
        stages = build_on(small, key)
        if stages.rows is not None:
            return stages
        # Full gradients can follow the curvature at the centre, which may be far below the bound.
        return build_on(dataclasses.replace(small, smoothness_bound=None), key)

    def build_on(small: FiniteSum, key: Key) -> Stages[object, Params]:
        if record is not None:
            if not record.suits(small):
                raise ValueError(
                    f"inner_solver must be a method that suits a finite_sum, but {record.name} "
                    f"needs {' and '.join(record.needs)}."
                )
            made = record.build(small, **({"key": key} if record.seeded else {}))
        elif callable(solver):
            made = solver(small, **({"key": key} if "key" in (option_names(solver) or ()) else {}))
        else:
            made = solver
        stages = stages_of(made)
        if stages is None:
            stages = stages_of(feed(small, lambda *_: made, name="inner_solver"))
        assert stages is not None
        if stages.problem is not small:
            raise ValueError(
                "inner_solver is built on another problem. Give its name, or a function from a "
                "problem to the method."
            )
        return stages

    return build


def minimise(
    stages: Stages[State, Params], steps: int | None, probe_step: Array
) -> tuple[Params, Array]:
    """Run a method for that many steps, or else until it is accurate. Also return its passes.

    `probe_step` is the step of the gradient mapping that measures accuracy.
    """
    small, centre = stages.problem, stages.problem.initial_params()
    assert isinstance(small, SumProblem)
    evaluates = stages.evaluates or steps is None

    def look(state: StagedState[State], params: Params) -> tuple[Evaluation | None, Array]:
        if not evaluates:
            return None, jnp.zeros((), small.dtype)
        evaluation = small.evaluate(stages.point(state, params))
        return evaluation, optax.tree.norm(small.gradient_mapping(evaluation, probe_step))

    def unfinished(carry: _Carry[State]) -> Array:
        state, _, _, error = carry
        if steps is not None:
            return state.count < steps
        return (error > _ACCURACY * first_error) & (state.passes < _MOST_PASSES)

    def stage(carry: _Carry[State]) -> _Carry[State]:
        state, params, _ = stages.begin(*carry[:3])
        length = stages.stage_length(state)
        allowed = length if steps is None else jnp.clip(steps - state.count, 0, length)
        state, params = stages.advance(state, params, allowed)
        cut = state._replace(passes=stages.spent(state)), params
        state, params = optax.tree.where(allowed == length, stages.end(state, params), cut)
        state = state._replace(passes=state.passes + (evaluates and not stages.evaluates))
        after = like((state, params, *look(state, params)), carry)
        return optax.tree.where(unfinished(carry), after, carry)

    state = stages.blank_state(centre)
    evaluation, first_error = look(state, centre)
    state, params, _, _ = jax.lax.while_loop(
        lambda carry: any_lane(unfinished(carry)), stage, (state, centre, evaluation, first_error)
    )
    return stages.point(state, params), state.passes + evaluates
