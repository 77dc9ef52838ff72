"""Functions of the params that a run records at each check."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from vrjax._types import Scalar
from vrjax.backend.frozen import Frozen
from vrjax.problems.base import Problem

Metrics: TypeAlias = Mapping[str, Callable[[Any], Scalar]]
"""The `metrics` argument: functions of the params, by name."""


def read_metrics(metrics: Metrics | None, problem: Problem) -> dict[str, Partial]:
    """Check the argument. Another problem's method keeps its data as inputs of the program."""
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or not all(isinstance(name, str) for name in metrics):
        raise TypeError(f"metrics must map names to functions of the params, not {metrics!r}.")
    return {name: _read(name, metric, problem) for name, metric in metrics.items()}


def _read(name: str, metric: Callable[..., Scalar], problem: Problem) -> Partial:
    if not callable(metric):
        raise TypeError(f"metrics[{name!r}] must be a function of the params, not {metric!r}.")
    owner = getattr(metric, "__self__", None)
    if isinstance(owner, Problem):
        metric = Partial(getattr(type(owner), metric.__name__), owner)
    if not isinstance(metric, Partial):
        metric = Partial(Frozen(metric, problem.params_shape()))
    value = jax.eval_shape(lambda metric, params: metric(params), metric, problem.params_shape())
    if getattr(value, "shape", None) != () or jnp.iscomplexobj(value):
        raise ValueError(f"metrics[{name!r}] must return one real number, not {value}.")
    return metric
