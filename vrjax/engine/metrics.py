"""Functions of the params that a run records at each check."""

import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from vrjax._types import Params, Scalar
from vrjax.backend.frozen import FrozenValues
from vrjax.problems.base import Problem

Metrics: TypeAlias = Mapping[str, Callable[[Any], Scalar]]
"""The `metrics` argument: functions of the params, by name."""

_TAKEN = ("passes", "objective", "gap", "excess", "status", "converged", "violation", "active")
"""What a trace, a table or a plot already means by these names."""


def read_metrics(metrics: Metrics | None, problem: Problem) -> dict[str, Partial]:
    """Check the argument. Another problem's method keeps its data as inputs of the program."""
    if metrics is None:
        return {}
    if not isinstance(metrics, Mapping) or not all(isinstance(name, str) for name in metrics):
        raise TypeError(f"metrics must map names to functions of the params, not {metrics!r}.")
    return {name: _read(name, metric, problem) for name, metric in metrics.items()}


def measure(metrics: dict[str, Partial], params: Params) -> dict[str, np.ndarray]:
    """The metrics at one point, for a run that the host drives."""
    return jax.device_get(_values(metrics, params)) if metrics else {}


@jax.jit
def _values(metrics: dict[str, Partial], params: Params) -> dict[str, jax.Array]:
    dtype = jnp.result_type(*jax.tree.leaves(params))
    return {name: jnp.asarray(metric(params), dtype) for name, metric in metrics.items()}


def _read(name: str, metric: Callable[..., Scalar], problem: Problem) -> Partial:
    if not callable(metric):
        raise TypeError(f"metrics[{name!r}] must be a function of the params, not {metric!r}.")
    if name in _TAKEN:
        raise ValueError(f"A result has its own {name!r}: give the metric another name.")
    owner = getattr(metric, "__self__", None)
    if isinstance(owner, Problem):
        ours, theirs = (jax.tree.map(jnp.shape, p.params_shape()) for p in (problem, owner))
        if ours != theirs:
            raise ValueError(
                f"metrics[{name!r}] takes params of shape {theirs}, but this problem's have shape "
                f"{ours}. Give both problems the same features, classes and fit_intercept."
            )
        metric = Partial(getattr(type(owner), metric.__name__), owner)
    elif isinstance(metric, Partial):  # its arguments stay inputs, but it may read a global
        metric = Partial(FrozenValues(operator.call, metric, problem.params_shape()), metric)
    else:
        metric = Partial(FrozenValues(metric, problem.params_shape()))
    value = jax.eval_shape(lambda metric, params: metric(params), metric, problem.params_shape())
    if getattr(value, "shape", None) != () or jnp.iscomplexobj(value):
        raise ValueError(f"metrics[{name!r}] must return one real number, not {value}.")
    return metric
