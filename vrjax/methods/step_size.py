"""The `learning_rate` option, and the guards that keep a default one safe."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from vrjax._checks import check_choice, check_rate, check_real
from vrjax._tree import decided, only_if, ratio
from vrjax._types import Params, Scalar
from vrjax.problems.base import Evaluation, Problem, SumProblem

Schedule: TypeAlias = Callable[[Array], ArrayLike]
"""A function of the number of steps taken, such as one of optax's."""

LearningRate: TypeAlias = Scalar | Literal["theory"] | Schedule | None
"""None for the default, "theory" for the paper's safe value, a number, or an optax schedule."""


class StepSize(NamedTuple):
    """A method's step size, which is `base()` times `schedule(count)`.

    Attributes:
        base: Computes the constant factor. It is called once, by `init`, and None means 1.
        schedule: The factor that the user gave or that changes with the step count.
        guarded: Whether a stage that raises the objective is undone, and the step halved.
        watched: How many rows a `Watch` reads after each stage; 0 if there is none.
    """

    base: Callable[[], Array] | None
    schedule: Schedule
    guarded: bool
    watched: int = 0


def step_size(
    problem: Problem,
    learning_rate: LearningRate,
    *,
    default: Callable[[], Array],
    theory: Callable[[], Array] | None = None,
    bold: bool = False,
    schedules: bool = True,
) -> StepSize:
    """Read a `learning_rate` option. A step that the user gave is never changed.

    Args:
        problem: The problem. If its smoothness is only an estimate, both named steps are guarded.
        learning_rate: The option.
        default: Computes the *inverse* of the default step, such as a smoothness constant.
        theory: The same for the paper's safe step, if that is another one.
        bold: Whether the default may be too large even for exact constants, and needs the guard.
        schedules: Whether the method allows a step that changes.
    """
    if learning_rate is None or isinstance(learning_rate, str):
        check_choice("learning_rate", learning_rate, (None, "theory"))
        inverse = theory if learning_rate == "theory" and theory else default
        estimated = not getattr(problem, "smoothness_is_bound", False)
        guarded = estimated or (bold and learning_rate is None)
        return StepSize(lambda: ratio(1, inverse(), 1), lambda count: 1.0, guarded)
    if callable(learning_rate):
        if not schedules:
            raise TypeError("learning_rate must be a number: this method needs a constant step.")
        return StepSize(None, learning_rate, False)
    if schedules:
        check_rate(learning_rate)
    else:
        check_real("learning_rate", learning_rate, positive=True)
    return StepSize(None, lambda count: learning_rate, False)


def watched_step_size(
    problem: SumProblem,
    learning_rate: LearningRate,
    stage_rows: int,
    *,
    default: Callable[[], Array],
    theory: Callable[[], Array],
) -> StepSize:
    """`step_size` for a method that cannot afford the guard's full pass after each stage.

    Where the smoothness is only an estimate, the default step is halved, and a `Watch` reads at
    most a quarter as many rows as a stage does.
    """
    margin = 1 if problem.smoothness_is_bound else 2
    rate = step_size(problem, learning_rate, default=lambda: margin * default(), theory=theory)
    watched = min(max(stage_rows // 4, 4), 64, problem.num_examples) if rate.guarded else 0
    return rate._replace(guarded=False, watched=watched)


class Guard(NamedTuple):
    """The last snapshot that was accepted, the objective before it, and the step's factor.

    Here and in a `Watch`, that factor is negative while a stage has overflowed in the caller's own
    loop: see `stages.overflow`.
    """

    accepted: Evaluation
    previous: Array
    caution: Array

    def review(
        self, evaluation: Evaluation, first: Array, promise: Scalar
    ) -> tuple["Guard", Array]:
        """Accept a snapshot unless it is worse than both of the last two. Say if it was refused.

        `promise` is about what one step along its gradient would gain.
        """
        objective, last = evaluation.objective, self.accepted.objective
        refused = ~first & decided(self._refuses(objective))
        wild = ~(objective - last <= 1e3 * jnp.abs(last))
        # The step creeps back up, so that a rise by chance does not slow the run for good. Near an
        # optimum it must earn that, since the objective is too flat to show an unstable step.
        earned = objective < jnp.minimum(last, self.previous)
        growth = jnp.where(earned | (promise > self._slack), 1.05, 1)
        factor = jnp.where(refused, jnp.where(wild, 0.125, 0.5), growth).astype(objective.dtype)
        # A select over all the rows would use threads, and `backend.kernels` tells what that costs.
        accepted = only_if(refused, lambda: self.accepted, evaluation)
        previous = jnp.where(first, objective, last)
        return Guard(accepted, previous, jnp.minimum(jnp.abs(self.caution) * factor, 1)), refused

    def renewed(self, objective: Array, evaluate: Callable[[Params], Evaluation]) -> "Guard":
        """Before that objective is refused, see whether the problem has changed.

        A loop of the caller's may raise the penalty, and then no point matches the old objective.
        """
        point, old = self.accepted.params, self.accepted.objective
        new = only_if(self._refuses(objective), lambda: evaluate(point).objective, old)
        new = jnp.where(new > old + self._slack, new, old)
        return self._replace(accepted=self.accepted._replace(objective=new))

    @property
    def _slack(self) -> Array:
        last = self.accepted.objective
        return jnp.finfo(last.dtype).eps ** 0.75 * jnp.abs(last)

    def _refuses(self, objective: Array) -> Array:
        return ~(objective <= jnp.maximum(self.accepted.objective, self.previous) + self._slack)


def step_promise(problem: Problem, at: Evaluation, rate: Array) -> Scalar:
    """To first order, what a prox step of that size gains; inf if the problem cannot tell."""
    if not isinstance(problem, SumProblem):
        return jnp.inf
    return rate * optax.tree.norm(problem.gradient_mapping(at, rate), squared=True)


def empty_guard(evaluation: Evaluation) -> Guard:
    """A guard that has seen nothing yet, for evaluations of the given shapes."""
    blank = jax.tree.map(jnp.zeros_like, evaluation)
    blank = blank._replace(objective=blank.objective + jnp.inf)
    return Guard(blank, blank.objective, jnp.ones_like(blank.objective))


class Watch(NamedTuple):
    """A guard that reads a fixed sample of rows, and so can tell only a large rise from chance.

    Attributes:
        accepted: The last point that it let pass.
        first: The sample's objective at the start.
        room: How far above that is too far. It doubles with each refusal, since the optimum of
            the whole problem may itself be that bad for the sample.
        caution: The step's factor, which never grows again.
    """

    accepted: Params
    first: Array
    room: Array
    caution: Array

    def review(self, params: Params, objective: Array) -> tuple["Watch", Array]:
        """Accept a point unless its objective on the sample is too high. Say if it was refused."""
        rise = objective - self.first
        room = jnp.where((self.room == 0) & jnp.isfinite(rise), jnp.abs(rise), self.room)
        refused, wild = ~(rise <= room), ~(rise <= 1e3 * room)
        caution = jnp.abs(self.caution) * jnp.where(wild, 0.125, jnp.where(refused, 0.5, 1))
        accepted = optax.tree.where(refused, self.accepted, params)
        return Watch(accepted, self.first, jnp.where(refused, 2 * room, room), caution), refused


def new_watch(params: Params, objective: Array) -> Watch:
    """A watch that lets the sample's objective double."""
    return Watch(params, objective, jnp.abs(objective), jnp.ones_like(objective))
