"""What the Newton methods share: a step minimises a quadratic model, then searches a line."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from vrjax._tree import branch, like, only_if, per_row, ratio, stored
from vrjax._types import Key, Params
from vrjax.backend.products import exact_dot
from vrjax.methods.newton.corners import Cones, Corners, Kinks
from vrjax.methods.record import BLOCKWISE, LINEAR, SMOOTH, Need
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.stages.state import Bulk
from vrjax.penalties.penalty import coefficients
from vrjax.penalties.terms import Box, Groups
from vrjax.problems.base import Evaluation, Problem
from vrjax.problems.certificates.duality import rounding_noise
from vrjax.problems.glm import GLM, linear_model
from vrjax.sampling.rows import Minibatch


def as_glm(problem: Problem) -> GLM:
    """The `linear_model` of a problem that is known to have one."""
    return cast(GLM, linear_model(problem))


_LINEAR_ANYWHERE = Need(LINEAR.words, lambda problem: linear_model(problem) is not None)
NEEDS = (_LINEAR_ANYWHERE, SMOOTH, BLOCKWISE)

Model = TypeVar("Model")
"""What a method keeps of its quadratic model from one step to the next."""


class Layout(NamedTuple):
    """A GLM's params as one array whose last row is the intercept, and each entry's penalty."""

    problem: GLM

    def join(self, params: Params) -> Array:
        if not self.problem.fit_intercept:
            return coefficients(params)
        return jnp.concatenate(
            [coefficients(params), jnp.asarray(self.problem.intercept(params))[None]]
        )

    def split(self, array: Array) -> Params:
        return self.problem.pack(array[:-1], array[-1]) if self.problem.fit_intercept else array

    def spread(self, coef: ArrayLike, intercept: float) -> Array:
        """An array like the params, from a value for all or each of the features, and one more."""
        zeros = jax.tree.map(jnp.zeros_like, self.problem.params_shape())
        coef = coefficients(zeros) + per_row(
            jnp.asarray(coef, self.problem.dtype), coefficients(zeros)
        )
        return self.join(self.problem.pack(coef, self.problem.intercept(zeros) + intercept))

    def corners(self) -> Kinks:
        term = self.problem.penalty.term
        lower, upper = (term.lower, term.upper) if isinstance(term, Box) else (-jnp.inf, jnp.inf)
        l1 = self.spread(self.problem.l1, 0)
        corners = Corners(l1, self.spread(lower, -jnp.inf), self.spread(upper, jnp.inf))
        if not isinstance(term, Groups):
            return corners
        count, more = len(term.strengths), (0, int(self.problem.fit_intercept))
        labels = jnp.pad(term.labels, more, constant_values=count)  # a free group of its own
        return Cones.labelled(corners, jnp.pad(term.strengths, more)[labels], labels, count + 1)

    def centred(self, gradient: Array, centre: Array) -> Array:
        """A gradient, as it is once the columns are centred and any intercept makes up for that."""
        if not self.problem.fit_intercept:
            return gradient
        return gradient - per_row(jnp.append(centre, 0), gradient) * gradient[-1]

    def uncentred(self, end: Array, centre: Array, start: Array | None = None) -> Array:
        """Where a move to `end` on the centred columns, from `start` or zero, ends on the real."""
        if not self.problem.fit_intercept:
            return end
        move = end if start is None else end - start
        return jnp.concatenate([end[:-1], end[-1:] - exact_dot(centre, move[:-1])])

    def gradient(self, evaluation: Evaluation) -> Array:
        """The gradient of the loss and the l2 term."""
        ridge = self.spread(self.problem.l2, 0)
        return self.join(evaluation.gradient) + ridge * self.join(evaluation.params)


class NewtonState(NamedTuple, Generic[Model]):
    """The pass at the current point, and what the method keeps of its model.

    Attributes:
        floor: No row counts as less curved than this share of its bound. It keeps the model
            useful where a loss is flat, and fades while full steps succeed.
        cost: The passes of the last step.
    """

    evaluation: Evaluation
    model: Model
    floor: Array
    cost: Array


class Proposal(NamedTuple, Generic[Model]):
    """The model's minimiser, what is kept of the model, and what it cost."""

    target: Array
    model: Model
    passes: Array


def eased_corners(problem: GLM, at: Evaluation, curvature: Array) -> Kinks:
    """The penalty's corners, each strength lowered by the rounding in its entries of the gradient.

    A gap scales all the slopes down until no column's correlation exceeds its strength, so one
    large column's rounding would be paid for by the whole model. At a point that aims just inside,
    each column pays for its own. The gap is still that of the problem as posed.
    """
    layout, noise = Layout(problem), rounding_noise(problem, at)
    bend = jnp.sum(problem.weighted(curvature)) / (problem.num_classes or 1)
    # The gap allows for `noise.column` once. The rest covers the sum's and the params' real errors.
    error = 2 * noise.column + 0.1 * bend * noise.margin
    return layout.corners().weakened(
        0.1, layout.spread(error * jnp.sqrt(problem.column_squares), 0)
    )


def line_search(
    problem: GLM, at: Evaluation, target: Array, corners: Kinks
) -> tuple[Evaluation, Array]:
    """Move towards a target, and say what share of the way.

    Margins are linear in the params, so one product with X serves the whole line. A guess at its
    minimum, up to four times as far as the target, is cut until the objective falls.
    """
    layout, loss = Layout(problem), problem.loss
    ridge = layout.spread(problem.l2, 0)
    x, gradient, start = layout.join(at.params), layout.gradient(at), at.margins
    assert start is not None and at.slopes is not None
    move, end = target - x, problem.margins(layout.split(target))
    slope = jnp.sum(gradient * move + corners.tolls(x, target))
    best = _guess_length(problem, at, end, slope, jnp.sum(ridge * move**2))
    # A step that ends on a corner is taken exactly, so that zeros are zeros.
    lands = jnp.any((move != 0) & corners.met(x, target))
    longest = jnp.where(lands | (problem.penalty.term is not None), 1, 4)
    guess = jnp.where(lands & (best > 0.6), 1, jnp.clip(best, 0.1, longest))
    slack = 3 * rounding_noise(problem, at).value

    def between(a: Array, b: Array, t: Array) -> Array:
        return jnp.where(t == 0, a, jnp.where(t == 1, b, a + t * (b - a)))

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        t = carry[0]
        point = layout.split(between(x, target, t))
        objective = problem.objective_from(point, between(start, end, t))
        enough = objective <= at.objective + 0.01 * t * jnp.minimum(slope, 0) + slack
        return like((jnp.where(enough, t, jnp.fmin(t, 1) / 2), enough, objective), carry)

    first: tuple[Array, ...] = guess.astype(problem.dtype), jnp.array(False), at.objective
    t, found, objective = jax.lax.while_loop(lambda c: ~c[1] & (c[0] > 1e-12), attempt, first)
    t, objective = jnp.where(found, t, 0), jnp.where(found, objective, at.objective)
    params, margins = layout.split(between(x, target, t)), between(start, end, t)
    slopes = loss.slope(problem.y, margins)
    return Evaluation(params, objective, problem.combine(slopes), margins, slopes), t


def _guess_length(problem: GLM, at: Evaluation, end: Array, slope: Array, ridge: Array) -> Array:
    """Short of the margins `end`, a secant step; beyond them, Newton's step from there."""
    assert at.margins is not None and at.slopes is not None
    loss, change = problem.loss, end - at.margins
    rises = loss.slope(problem.y, end) - at.slopes, loss.curvature(problem.y, end) * change
    bend, last = (ridge + jnp.sum(problem.weighted(rise) * change) for rise in rises)
    length = ratio(-slope, bend, 2)
    if problem.num_classes is None:  # else `curvature` is only the Hessian's diagonal
        length = jnp.where(length > 1, 1 - ratio(slope + bend, last, -1), length)
    if loss.quadratic:  # an exact step must not be spoilt by these sums' rounding
        length = jnp.where(jnp.abs(length - 1) < 0.01, 1, length)
    return jnp.nan_to_num(length, nan=1)


def newton_method(
    name: str,
    given: Problem,
    *,
    model: Callable[[Evaluation], Model],
    propose: Callable[[Model, Evaluation, Array, Kinks, Tick], Proposal[Model]],
    bulk: Bulk,
    prepare: Callable[[], object] | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Make a method's optax pair.

    Args:
        name: For messages.
        given: The problem that it minimises.
        model: `evaluation ->` what the method keeps between steps, before the first.
        propose: `(model, evaluation, each row's curvature, corners, tick) ->` a `Proposal`.
        bulk: For `Stages`.
        prepare: Computes `tick.constants` once.
        key: Seeds `tick.seed`.
    """
    problem = as_glm(given)

    def init(params: Params, constants: object) -> NewtonState[Model]:
        params = problem.restore(params)
        # Zeros need no product. XLA would take seconds to test a million of them while compiling.
        start = stored(Layout(problem).join(params))
        margins = branch(
            jnp.any(start != 0),
            lambda: problem.margins(params),
            lambda: jnp.zeros_like(jax.eval_shape(problem.margins, params)),
        )
        evaluation = problem.evaluate_from(params, margins)
        floor, cost = jnp.array([1e-3, 0], problem.dtype)
        return NewtonState(evaluation, model(evaluation), floor, cost)

    def descend(state: NewtonState[Model], tick: Tick) -> tuple[NewtonState[Model], Params]:
        at = state.evaluation
        assert at.margins is not None
        curvature = problem.loss.curvature(problem.y, at.margins)
        corners = eased_corners(problem, at, curvature)
        if not problem.loss.quadratic:  # which needs no floor, so that lanes can share its Hessian
            least = state.floor * per_row(problem.curvature_bounds(), curvature)
            curvature = jnp.maximum(curvature, least)
        proposal = propose(state.model, at, curvature, corners, tick)
        moved, length = line_search(problem, at, proposal.target, corners)
        factor = jnp.where(length < 0.25, 5, jnp.where(length < 0.6, 1, 0.1))
        floor = jnp.clip(state.floor * factor, 1e-14, 1e-2)
        return NewtonState(moved, proposal.model, floor, 1 + proposal.passes), moved.params

    def step(
        state: NewtonState[Model], params: Params, batch: Minibatch, tick: Tick
    ) -> tuple[NewtonState[Model], Params]:
        # A later link of a chain may have moved the params from where the last step left them.
        at, rounding = state.evaluation, 16 * jnp.finfo(problem.dtype).eps * optax.tree.norm(params)
        apart = optax.tree.norm(optax.tree.sub(params, at.params)) > rounding
        outdated = problem.differs_from(at)
        now = only_if(apart | outdated, lambda: problem.evaluate(problem.restore(params)), at)
        kept = only_if(outdated, lambda: model(now), state.model)
        return descend(state._replace(evaluation=now, model=kept), tick)

    return Stages(
        name=name,
        problem=given,
        init=init,
        step=step,
        run=lambda state, params, steps, draw: descend(state, draw(jnp.int32(0))[1]),
        length=1,
        passes=lambda state, steps: steps * state.cost,
        latest=lambda state: state.evaluation,
        prepare=prepare,
        key=key,
        takes_gradients=False,
        bulk=bulk,
    ).transformation()
