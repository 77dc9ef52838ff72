"""Fit into 32 bits a user's integers that need more, which JAX would wrap round without a word.

A float keeps such a number's size, as an amount needs. Wrapping keeps its last bits, as a hash
does. Only the loss can tell which of the two it is.
"""

import contextlib
from collections.abc import Callable

import jax
import numpy as np
from jax.typing import DTypeLike

from vrjax._checks import warn
from vrjax._tree import is_traced
from vrjax._types import Examples
from vrjax.backend.releases import enable_x64
from vrjax.data.inputs import as_numbers
from vrjax.data.sources import is_source
from vrjax.problems.base import SumProblem
from vrjax.problems.example_loss import near


def narrowed(data: Examples, build: Callable[[Examples], SumProblem]) -> Examples:
    """The data, in the form whose problem has the objective that 64 bits give."""
    if not any(map(_overflows, jax.tree.leaves(data))):
        return data

    def cast(dtype: Callable[[np.ndarray], DTypeLike]) -> Examples:
        return jax.tree.map(
            lambda x: np.asarray(x).astype(dtype(np.asarray(x))) if _overflows(x) else x, data
        )

    wrapped = cast(lambda array: jax.dtypes.canonicalize_dtype(array.dtype))
    # The params may be traced, or the loss may take only one of the forms.
    with contextlib.suppress(TypeError, ValueError, IndexError):
        with enable_x64():
            exact = _probe(build(data))
        for form in (wrapped, cast(lambda _: float)):
            if np.isclose(_probe(build(form)), exact, rtol=1e-4, atol=0):
                return form
    warn("data holds integers beyond 32 bits, which wrap round. Make them floats, or enable x64.")
    return wrapped


def _overflows(leaf: Examples) -> bool:
    if is_traced(leaf) or is_source(leaf) or isinstance(leaf, jax.Array):
        return False
    array = as_numbers("data", leaf)
    if array.dtype.kind not in "iu" or not array.size:
        return False
    bounds = np.iinfo(jax.dtypes.canonicalize_dtype(array.dtype))
    return int(array.min()) < bounds.min or int(array.max()) > bounds.max


def _probe(problem: SumProblem) -> float:
    return float(problem.loss_value(near(problem.initial_params())))
