"""Say which fold of a cross-validation holds out each row."""

import numbers
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._checks import check_count, refuse_traced
from vrjax._tree import is_traced
from vrjax._types import Key, NDArray, Numbers
from vrjax.data.inputs import check_length
from vrjax.problems.base import SumProblem
from vrjax.problems.glm import linear_model
from vrjax.problems.spread.sharded import Sharded
from vrjax.sampling import draws


def read_folds(problem: SumProblem, folds: int | Numbers, key: Key) -> tuple[NDArray, int]:
    """Read the `folds` argument as each row's fold, and their number."""
    n = problem.num_examples
    weighted = np.ones(n, bool) if is_traced(problem.weights) else np.asarray(problem.weights) > 0
    if isinstance(folds, numbers.Number):
        count = check_count("folds", folds, 2)
        if count > weighted.sum():
            raise ValueError(f"folds is {count}, but only {weighted.sum()} rows have any weight.")
        classes, model = None, linear_model(problem)
        if model is not None and model.loss.labels in ("binary", "classes"):
            classes = model.loss.split(model.y)[0]
        return _deal(problem.weights, classes, key, count), count
    refuse_traced(folds, "folds cannot be traced, since their number fixes the program's shape.")
    if hasattr(folds, "split") or _holds_splits(folds):
        raise TypeError(
            "folds must be a count or a label for each row, not a splitter or its splits. For "
            "each split k, set labels[test] = k, and pass folds=labels."
        )
    folds, added = np.asarray(folds), problem.shares - 1 if isinstance(problem, Sharded) else 0
    if folds.ndim == 1 and n - added <= len(folds) < n and not weighted[len(folds) :].any():
        folds = folds.take(np.arange(n), mode="clip")  # for the rows that `shard` added
    check_length("folds", folds, n)
    names, labels = np.unique(folds, return_inverse=True)
    if len(names) < 2 or not np.bincount(labels, weighted).all():
        raise ValueError("folds must name at least two folds, each with a row that has weight.")
    return labels.astype(np.int32), len(names)


def _holds_splits(folds: object) -> bool:
    listed = isinstance(folds, list | tuple) and any(isinstance(one, tuple) for one in folds)
    return listed or isinstance(folds, Iterator)


@jax.jit
def _deal(weights: Array, classes: Array | None, key: Key, count: int) -> Array:
    """Shuffle the rows, sort them by class, and hand them to the folds in turn."""
    noise = draws.bits(draws.seed(key), weights.shape)
    order = jnp.lexsort([noise, *([] if classes is None else [classes]), weights == 0])
    turns = (jnp.arange(len(order)) % count).astype(jnp.int32)
    return jnp.zeros_like(turns).at[order].set(turns)
