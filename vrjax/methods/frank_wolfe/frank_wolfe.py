"""The Frank-Wolfe method, plain, with away steps, and pairwise."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vrjax._checks import check_choice
from vrjax._tree import ratio, stored
from vrjax._types import Params
from vrjax.methods.feeding import FULL_GRADIENT_STAGE
from vrjax.methods.frank_wolfe.atoms import SETS, Atoms, atoms, curved_ball, onto_set
from vrjax.methods.frank_wolfe.line_search import line_minimum
from vrjax.methods.record import SMOOTH, Need, may_hold, require
from vrjax.methods.stages import Stages, Tick
from vrjax.methods.step_size import LearningRate, step_size
from vrjax.penalties.penalty import coefficients
from vrjax.penalties.terms import Box, soft_threshold
from vrjax.problems.glm import GLM
from vrjax.problems.quadratic_duals import QuadraticDual, parts
from vrjax.sampling.rows import Minibatch


def _bounded(problem: GLM | QuadraticDual) -> bool:
    term = problem.penalty.term
    if isinstance(term, Box):
        return may_hold(
            lambda low, high: np.isfinite(low) & np.isfinite(high), term.lower, term.upper
        )
    return isinstance(term, SETS)


NEEDS = (
    Need(
        "a glm, svm_dual or minimum_enclosing_ball problem",
        lambda p: isinstance(p, GLM | QuadraticDual),
    ),
    SMOOTH,
    Need("a bounded constraint: a simplex, a ball or a finite box", _bounded),
)


class FrankWolfeState(NamedTuple):
    """`X @ coef + intercept`."""

    margins: Array


class _Segment(NamedTuple):
    """`w + γ direction` for γ up to `longest`; its last point; and the l1 term's slope on it."""

    direction: Array
    longest: Array
    end: Array
    l1_slope: Array


def _segment(variant: str, w: Array, found: Atoms, gradient: Array, l1: Array) -> _Segment:
    def between(source: Array, target: Array, longest: Array) -> _Segment:
        direction = target - source
        l1_slope = jnp.sum(l1 * (jnp.abs(target) - jnp.abs(source)))
        return _Segment(direction, longest, w + longest * direction, l1_slope)

    def dropping(segment: _Segment, exact: Array | bool = True) -> _Segment:
        emptied = (found.weight <= weight) & ~jnp.isnan(found.left) & exact
        return segment._replace(end=jnp.where(emptied, found.left, segment.end))

    def slope(segment: _Segment) -> Array:
        return jnp.sum(gradient * segment.direction) + segment.l1_slope

    plain = between(w, found.toward, jnp.ones((), w.dtype))._replace(end=found.toward)
    weight = jnp.min(found.weight)
    if variant == "plain":
        return plain
    if variant == "pairwise":
        return dropping(between(found.away, found.toward, weight), found.toward == found.left)
    away = dropping(between(found.away, w, ratio(weight, 1 - weight)))
    return optax.tree.where((weight < 1) & (slope(away) < slope(plain)), away, plain)


def _proximal_segment(w: Array, gradient: Array, l1: Array, step: Array) -> _Segment:
    """The way to the proximal gradient point, which takes no notice of the constraint."""
    # Two copies of it that were rounded differently would swamp the slope along a short segment.
    end = stored(soft_threshold(w - step * gradient, step * l1))
    return _Segment(end - w, jnp.ones((), w.dtype), end, jnp.sum(l1 * (jnp.abs(end) - jnp.abs(w))))


def frank_wolfe(
    problem: GLM | QuadraticDual,
    *,
    variant: Literal["plain", "away", "pairwise"] = "pairwise",
    learning_rate: LearningRate = None,
) -> optax.GradientTransformationExtraArgs:
    """Frank-Wolfe. With s the point of the constraint set that minimises `∇F(w)·s`, and v the atom
    of w that maximises `∇F(w)·v`, a step is `w <- w + γ d` along

        "plain":     d = s - w
        "away":      the steeper of s - w and w - v
        "pairwise":  d = s - v

    No step projects. The certificate is the Wolfe gap `∇F(w)·(w - s)`, or under l2 a smaller one.
    The last two variants converge linearly on polytopes, and set coordinates exactly to zero. A
    curved ball has no atoms that follow the kinks of an l1 penalty, so there they head for the
    proximal gradient point whenever that is inside. An intercept gets a line search of its own. See
    Lacoste-Julien and Jaggi, "On the Global Linear Convergence of Frank-Wolfe Optimization
    Variants".

    Args:
        problem: A `glm` on a simplex, an l1, l2 or elastic-net ball, or a finite box; an
            `svm_dual`; or a `minimum_enclosing_ball`.
        variant: "plain", "away" or "pairwise".
        learning_rate: γ or a schedule, cut short where it would leave the set. The default is a
            line search, and "theory" is `2 / (t + 2)`.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> ball = vrjax.penalties.l1_ball(1.0)
        >>> problem = vrjax.glm(jnp.eye(2), jnp.array([1.0, 3.0]), penalty=ball)
        >>> vrjax.solve(problem, "frank_wolfe").params.tolist()
        [0.0, 1.0]
    """
    require("frank_wolfe", problem, NEEDS)
    check_choice("variant", variant, ("plain", "away", "pairwise"))
    (glm, linear, ridge), term = parts(problem), problem.penalty.term
    assert term is not None
    rate = None
    if isinstance(learning_rate, str):
        check_choice("learning_rate", learning_rate, ("theory",))
        learning_rate = _open_loop
    if learning_rate is not None:
        rate = step_size(glm, learning_rate, default=glm.smoothness)
    ball = curved_ball(term) if rate is None and variant != "plain" else None

    def loss_slope(margins: Array, change: Array) -> Array:
        return jnp.sum(glm.mean(glm.loss.slope(glm.y, margins) * change))

    def step(
        state: FrankWolfeState, params: Params, _: Minibatch, tick: Tick
    ) -> tuple[FrankWolfeState, Params]:
        w, margins, l1 = (
            coefficients(params),
            state.margins,
            glm.penalty.l1_for(coefficients(params)),
        )
        slopes = glm.loss.slope(glm.y, margins)
        gradient = glm.X.rmatvec(glm.weighted(slopes)) + linear + ridge * w
        segment = _segment(variant, w, atoms(term, w, gradient, l1), gradient, l1)
        if ball is not None:
            direct = _proximal_segment(w, gradient, l1, tick.constants)
            inside = jnp.any(l1 > 0) & (ball.fit(direct.end) >= 1)
            segment = optax.tree.where(inside, direct, segment)
        direction, longest, end, l1_slope = segment
        change = glm.X.matvec(direction)
        if rate is None:
            rest = l1_slope + jnp.sum((linear + ridge * w) * direction)
            bend = jnp.sum(ridge * direction**2)
            gamma = line_minimum(
                lambda t: loss_slope(margins + t * change, change) + rest + t * bend, longest
            )
        else:
            gamma = jnp.minimum(tick.learning_rate, longest)
        new = jnp.where((gamma == longest) & (gamma > 0), end, w + gamma * direction)
        margins, intercept = margins + gamma * change, glm.intercept(params)
        if glm.fit_intercept:
            down = -glm.mean(glm.loss.slope(glm.y, margins))
            down = ratio(down, jnp.max(jnp.abs(down)))
            reach = 1 + jnp.max(jnp.abs(margins)) + jnp.max(jnp.abs(glm.y)).astype(glm.dtype)
            shift = down * line_minimum(lambda t: loss_slope(margins + t * down, down), reach)
            margins, intercept = margins + shift, intercept + shift
        return FrankWolfeState(margins), glm.pack(onto_set(term, new), intercept)

    def start(
        state: FrankWolfeState, params: Params, *unused: object
    ) -> tuple[FrankWolfeState, Params]:
        return FrankWolfeState(glm.margins(params)), params

    return Stages(
        name="frank_wolfe",
        problem=problem,
        init=lambda params, constants: FrankWolfeState(glm.margins(params)),
        start=start,
        step=step,
        length=FULL_GRADIENT_STAGE,
        passes=lambda state, taken: taken,
        rate=rate,
        prepare=None if ball is None else lambda: ratio(1, glm.smoothness() + jnp.max(ridge), 1),
        takes_gradients=False,
    ).transformation()


def _open_loop(count: Array) -> Array:
    return 2 / (count + 2.0)
