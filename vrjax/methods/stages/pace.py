"""Suit the form of a step to how little it reads. No form changes more than its rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import is_traced
from vrjax._types import Params, Tree
from vrjax.backend.devices import by_platform
from vrjax.backend.kernels import TINY, as_one_kernel, merges_loops, small_steps
from vrjax.backend.products import LARGE
from vrjax.data.dense import Dense
from vrjax.methods.stages.state import Sampler
from vrjax.problems.base import Evaluation, Problem
from vrjax.problems.chunked import evaluate_in_chunks
from vrjax.problems.finite_sum import FiniteSum
from vrjax.problems.glm import GLM
from vrjax.problems.interpolation import Interpolation
from vrjax.sampling.prefetch import prefetched


class Pace(NamedTuple):
    """How to run steps that draw such rows of such a problem."""

    problem: Problem
    rows: Sampler | None

    def loop(self, steps: Array, step: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
        """`fori_loop(0, steps, step, carry)`."""
        if self._reads(LARGE):
            return small_steps(steps, step, carry)
        return jax.lax.fori_loop(jnp.int32(0), steps, step, carry)

    def once(self, step: Callable[[Tree], Tree], carry: Tree) -> Tree:
        """`step(carry)`, for one step in a loop of the caller's."""
        small = self._reads(LARGE) and is_traced(carry)
        return as_one_kernel(step, carry) if small else step(carry)

    def ready(self, step: Array, indices_at: Callable[[Array], Array], read: object) -> Array:
        """`step`, once its rows of the problem and of the arrays in `read` are at hand."""
        if not (self._tiny() and is_traced(step)):
            return step
        return prefetched(step, indices_at, (self.problem, read), self.problem.num_examples)

    def evaluate(self, point: Params) -> Evaluation:
        """A snapshot between two steps in a loop of the caller's."""
        problem, plain = self.problem, lambda: self.problem.evaluate(point)
        if self._tiny() and isinstance(problem, GLM) and isinstance(problem.X, Dense):
            return by_platform(cpu=lambda: evaluate_in_chunks(problem, point), other=plain)
        return plain()

    def _tiny(self) -> bool:
        return self._reads(TINY) and merges_loops()

    def _reads(self, most: int) -> bool:
        """Whether a step reads fewer than that many entries, of many that are in memory."""
        if not isinstance(self.problem, GLM | FiniteSum | Interpolation) or self.rows is None:
            return False
        size = self.problem.size
        return size > 4 * LARGE and size / self.rows.steps_per_pass < most
