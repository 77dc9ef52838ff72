"""The choice that `method="auto"` makes."""

from collections.abc import Collection

import numpy as np

from vrjax._tree import is_traced
from vrjax.methods.newton.descent import NEEDS, as_glm
from vrjax.methods.newton.hessian import num_params
from vrjax.methods.record import SEPARABLE
from vrjax.methods.registry import methods
from vrjax.problems.base import Problem
from vrjax.problems.glm import GLM
from vrjax.problems.spread.pieces import Pieces

CHEAP_HESSIAN, LARGEST_HESSIAN = 1100, 4096
"""The most params for which `auto` forms a Hessian readily, and at all."""

_OTHERWISE = (
    "dasvrda",
    "accelerated_sdca",
    "accelerated_dual_coordinate_ascent",
    "coordinate_descent",
    "frank_wolfe",
)


def choose(problem: Problem, options: Collection[str] = ()) -> str:
    """Name the method to run.

    On groups, and on sharded or streamed rows, options are taken to be a minibatch method's.
    """
    if all(need.met_by(problem) for need in NEEDS) and not (
        options and (isinstance(problem, Pieces) or not SEPARABLE.met_by(problem))
    ):
        p = num_params(problem)
        # Beyond a thousand params, a factorisation must cost no more than a few passes.
        if p <= CHEAP_HESSIAN or (p <= LARGEST_HESSIAN and p**3 <= 200 * problem.size):
            return "proximal_newton"
        return "dasvrda" if _is_tall_and_well_conditioned(as_glm(problem)) else "newton_cg"
    suited = methods(problem)
    for name in (*_OTHERWISE, *suited):
        if name in suited:
            return name
    raise ValueError(f"No method suits {problem!r}.")


def _is_tall_and_well_conditioned(problem: GLM) -> bool:
    """Whether passes are dear, and minibatch steps are sure to need few of them.

    This is the one choice that looks at values, so under `jit` the answer is no.
    """
    n, bound = problem.num_examples, problem.loss.smoothness
    if problem.size < 1e8 or n < 10 * problem.num_features or bound is None or is_traced(problem):
        return False
    squares = np.sum(np.asarray(problem.column_squares)) + problem.fit_intercept
    return bool(bound * squares <= 10 * n * np.asarray(problem.l2))
