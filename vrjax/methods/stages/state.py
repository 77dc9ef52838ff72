"""What a staged method carries from step to step, and what its functions are told."""

from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, Protocol, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._types import Params
from vrjax.methods.pair import State
from vrjax.methods.step_size import Guard, Watch
from vrjax.problems.base import Evaluation, Problem
from vrjax.sampling import draws
from vrjax.sampling.importance import Lottery
from vrjax.sampling.rows import Minibatch

Point = TypeVar("Point", bound=Params)
"""A method's params: `Params` for any pytree, or `Array` if they are always one array."""

Bulk: TypeAlias = Literal["products", "grams"]
"""Products of the whole matrix with vectors; or Gram matrices, and short loops over them."""


class Tick(NamedTuple):
    """Where a run stands, as a method's functions see it.

    Attributes:
        stage: How many stages are finished.
        step: How many steps of this stage are finished.
        count: How many steps are finished in all.
        learning_rate: The step size, or None if the method has none.
        seed: Randomness for this call alone, apart from that which draws the rows.
        constants: What `Stages.prepare` returned.
    """

    stage: Array
    step: Array
    count: Array  # type: ignore[assignment]
    learning_rate: Array
    seed: draws.Seed
    constants: Any


Draw: TypeAlias = Callable[[Array], tuple[Minibatch, Tick]]
"""`step ->` what that step of the current stage is given."""


class Sampler(Protocol):
    """What draws a method's rows, such as a `RowSampler`."""

    @property
    def batch_size(self) -> int: ...
    @property
    def steps_per_pass(self) -> int: ...
    def prepare(self) -> Lottery | None: ...
    def draw(self, table: Lottery | None, seed: draws.Seed) -> Array: ...
    def gather(
        self, table: Lottery | None, indices: Array, grads: Params | None = None
    ) -> Minibatch: ...


class Setup(NamedTuple):
    """What is computed once, by `init`, and then only read. `evenness` is the sampler's."""

    seed: draws.Seed
    base_rate: Array | None
    table: Lottery | None
    constants: object
    evenness: Array | None = None


class StagedState(NamedTuple, Generic[State]):
    """The state of every method that takes a problem.

    Attributes:
        inner: The algorithm's own state.
        passes: The example gradients of the finished stages and this one's snapshot, over n.
    """

    inner: State
    stage: Array
    step: Array
    count: Array  # type: ignore[assignment]
    passes: Array
    guard: Guard | Watch | None
    setup: Setup

    @property
    def applies_penalty(self) -> bool:
        return True


def blank_snapshot(problem: Problem, params: Params) -> Evaluation:
    """A placeholder for the snapshot that the first stage will take."""
    return jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.evaluate, params))
