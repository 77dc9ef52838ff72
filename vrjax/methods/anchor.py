"""A penalty with a pull towards a point, which makes any problem strongly convex."""

import dataclasses
from typing import Any, cast

import jax
import optax

from vrjax._types import Params, Scalar, Tree
from vrjax.penalties.penalty import LinearModel, Penalty
from vrjax.problems.base import SumProblem


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Anchored(Penalty):
    """A penalty plus `strength / 2 |x - centre|²`, the intercept included. Only `prox` is valid.

    Attributes:
        l2: Includes the `strength`.
        pull: `strength * centre`.
    """

    strength: Scalar = 0.0
    pull: Params = ()

    def prox(self, params: Tree, step: Any = 1.0) -> Tree:
        result = super().prox(optax.tree.add_scale(params, step, self.pull), step)
        if isinstance(result, LinearModel):
            intercept = result.intercept / (1 + step * self.strength)
            return cast(Tree, result._replace(intercept=intercept))
        return result


def anchored(problem: SumProblem, centre: Params, strength: Scalar) -> SumProblem:
    """The problem whose `prox_step` is that of the objective plus `strength / 2 |x - centre|²`."""
    own, pull = problem.penalty, optax.tree.scale(strength, centre)
    penalty = Anchored(own.l1, own.l2 + strength, own.term, strength, pull)
    return dataclasses.replace(problem, penalty=penalty)  # type: ignore[type-var]
