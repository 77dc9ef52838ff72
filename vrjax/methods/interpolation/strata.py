"""Which multipliers a step changes, and a place to keep them that makes the step cost O(1)."""

from typing import Generic, NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jax import Array

from vrjax._types import Params
from vrjax.problems.base import SumProblem
from vrjax.problems.glm import GLM
from vrjax.problems.interpolation import Interpolation
from vrjax.sampling import draws
from vrjax.sampling.importance import Lottery, lottery
from vrjax.sampling.rows import Minibatch

Posed = TypeVar("Posed", bound=GLM | Interpolation)
"""A problem whose dual has a multiplier for each row."""


class Strata(NamedTuple, Generic[Posed]):
    """Draw b distinct rows, one from each class of row numbers modulo b.

    Every row is drawn with probability `1 / steps_per_pass`. Where b does not divide n, an index
    may pass the last row, and then stands for no row. With `importance`, b is 1 and rows are drawn
    in proportion to L_i.
    """

    problem: Posed
    batch_size: int = 1
    importance: bool = False

    @property
    def steps_per_pass(self) -> int:
        return -(-self.problem.num_examples // self.batch_size)

    @property
    def passes(self) -> float:
        """What one step costs."""
        return self.batch_size / self.problem.num_examples

    def prepare(self) -> Lottery | None:
        return lottery(self.problem.example_smoothness()) if self.importance else None

    def draw(self, table: Lottery | None, seed: draws.Seed) -> Array:
        if table is not None:
            return table.draw(seed, (1,))
        places = draws.integers(seed, self.steps_per_pass, (self.batch_size,))
        return places * self.batch_size + jnp.arange(self.batch_size, dtype=jnp.int32)

    def gather(
        self, table: Lottery | None, indices: Array, grads: Params | None = None
    ) -> Minibatch:
        return Minibatch(indices, cast(SumProblem, self.problem.take(indices)))

    def of(self, batch: Minibatch) -> Posed:
        """The problem on the rows of a batch from `gather`."""
        return cast(Posed, batch.rows)


class Ledger(NamedTuple):
    """An array with an entry for each row.

    XLA copies an array that one step both reads and then writes, which would make a step cost n.
    So new entries wait in `pending`, and the next step writes them before it reads.
    """

    written: Array
    pending_rows: Array
    pending: Array

    @classmethod
    def of(cls, values: Array, batch_size: int) -> "Ledger":
        """A ledger with nothing pending."""
        nowhere = jnp.full(batch_size, len(values), jnp.int32)
        return cls(values, nowhere, jnp.zeros((batch_size, *values.shape[1:]), values.dtype))

    def flush(self) -> Array:
        """All the entries, up to date."""
        return self.written.at[self.pending_rows].set(self.pending, mode="drop")
