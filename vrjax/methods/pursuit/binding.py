"""The pursuits as `solve` runs them: on full gradients of the loss and its l2 term."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._types import Scalar
from vrjax.methods.feeding import feed
from vrjax.methods.pursuit.atoms import Atoms, atom_set
from vrjax.methods.record import Factory, Need, may_hold
from vrjax.methods.step_size import step_size
from vrjax.problems.base import SumProblem
from vrjax.problems.glm import GLM

SMOOTH_PENALTY = Need(
    "no penalty but l2",
    lambda p: p.penalty.term is None and may_hold(lambda l1: l1 == 0, p.l1),
)


def bind(factory: Factory) -> Factory:
    """Give a pursuit its smoothness from a problem, and coordinate atoms unless told otherwise."""

    def on_problem(
        problem: SumProblem,
        *,
        atoms: Atoms = None,
        smoothness: Scalar | None = None,
        **options: Any,
    ) -> optax.GradientTransformationExtraArgs:
        factory(atoms, 1.0 if smoothness is None else smoothness, **options)  # checks the options
        chosen = atom_set(atoms, options.get("oracle"), options.get("sampler"))
        own = chosen.oracle is not None or chosen.sampler is not None
        if smoothness is None and own and options.get("affine_invariant"):
            raise ValueError("affine_invariant with your own oracle or sampler needs a smoothness.")
        chosen.check_width(sum(leaf.size for leaf in jax.tree.leaves(problem.params_shape())))

        def default() -> Array:
            if chosen.matrix is None and not own:
                return _coordinate_smoothness(problem) + problem.l2
            whole = problem.smoothness() + problem.l2
            if not options.get("affine_invariant"):
                return whole
            assert chosen.matrix is not None
            return whole * jnp.max(chosen.matrix.squares(problem.dtype))  # Lemma D.2.1.1

        return feed(
            problem,
            lambda constants, rate: factory(atoms, 1 / rate, **options),
            name=factory.__name__,
            rate=step_size(
                problem, None if smoothness is None else 1 / smoothness, default=default
            ),
        )

    return on_problem


def _coordinate_smoothness(problem: SumProblem) -> Array:
    """A bound on the curvature along any one coordinate, which is often far below L."""
    whole = problem.smoothness()
    if not isinstance(problem, GLM):
        return whole
    column = jnp.maximum(jnp.max(problem.column_squares), int(problem.fit_intercept))
    return jnp.minimum(whole, column * jnp.max(problem.weights * problem.curvature_bounds()))
