"""Leave out the rows whose multipliers rest on a bound.

Under a hinge loss or inequalities most multipliers soon stop moving, and a step on one is wasted.
So each restart is followed by a sweep, one plain step on every row in turn, and until the next
restart only those rows are drawn that the sweep found free or nearly so. See Hsieh, Chang, Lin,
Keerthi and Sundararajan, "A Dual Coordinate Descent Method for Large-scale Linear SVM".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vrjax.methods.interpolation.duals import Dual
from vrjax.methods.stages import Tick
from vrjax.sampling import draws
from vrjax.sampling.rows import Minibatch
from vrjax.screening.working_set import marked


class Shrinking(NamedTuple):
    """The `WorkingSet` of rows, spelt out as checkpoints name it, and the state of its rule.

    Attributes:
        sweeping: Whether this stage is a sweep.
        violation: The furthest that a step of this stage found a margin from where it belongs.
    """

    order: Array
    size: Array
    sweeping: Array
    violation: Array

    def steps(self, dual: Dual) -> Array:
        """How many steps hold the rows once."""
        return -(-self.size // dual.rows.batch_size)

    def draw(self, dual: Dual, tick: Tick) -> Minibatch:
        """The rows of a step, stratified as `Strata` has them."""
        batch_size, n = dual.rows.batch_size, len(self.order)
        drawn = draws.integers(tick.seed, self.steps(dual), (batch_size,))
        lanes = jnp.arange(batch_size, dtype=jnp.int32)
        places = jnp.where(self.sweeping, tick.step, drawn) * batch_size + lanes
        indices = jnp.where(places < self.size, self.order.at[places].get(mode="clip"), n)
        return dual.rows.gather(None, indices)


def all_rows(dual: Dual, sweeping: bool) -> Shrinking:
    """No row left out."""
    n, zero = dual.problem.num_examples, jnp.zeros((), dual.problem.dtype)
    return Shrinking(jnp.arange(n, dtype=jnp.int32), jnp.int32(n), jnp.array(sweeping), zero)


def free_rows(
    dual: Dual, swept: Shrinking, alpha: Array, margins: Array, curvatures: Array
) -> Shrinking:
    """The rows whose multipliers would move if their margins were off by the worst violation."""
    n, free = len(alpha), jnp.zeros(len(alpha), bool)
    for error in (swept.violation, -swept.violation):
        moved = dual.respond(dual.problem, alpha, margins + error, curvatures) != alpha
        free |= jnp.any(moved.reshape(n, -1), axis=1)
    free |= ~jnp.any(free)
    return Shrinking(*marked(free, n), jnp.array(False), jnp.zeros_like(swept.violation))
