"""The weights α_t, which the online learner and the averaging around it share."""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._checks import check_choice, check_real
from vrjax._types import Params, Scalar, Tree


class Geometric(NamedTuple):
    """Weights of which each is a fixed share of the sum so far, rescaled to keep that sum at 1."""

    share: Scalar


Weights: TypeAlias = Literal["uniform", "linear"] | Callable[..., Scalar] | Geometric
"""Either "uniform" (α_t = 1), "linear" (α_t = t), or a function of t = 1, 2, ..."""


class Round(NamedTuple):
    """A round t, the sum α_{1:t}, and the share α_t / α_{1:t}."""

    t: Array
    total: Array
    share: Array


def check_weights(weights: Weights) -> None:
    """Check a `weights` option."""
    if callable(weights):
        check_real("weights(1), the first weight,", weights(1.0), positive=True)
    elif not isinstance(weights, Geometric):
        check_choice("weights", weights, ("uniform", "linear"))


def no_round(params: Params) -> Round:
    """The round before the first."""
    dtype = jnp.result_type(jnp.float32, *jax.tree.leaves(params))
    return Round(jnp.int32(0), jnp.zeros((), dtype), jnp.zeros((), dtype))


def next_round(weights: Weights, last: Round) -> Round:
    """The round after `last`. Named weights have closed forms, in which no rounding builds up."""
    count = last.t + (last.t < jnp.iinfo(jnp.int32).max)
    t = count.astype(last.total.dtype)
    if isinstance(weights, Geometric):
        total, share = jnp.ones_like(t), jnp.where(count == 1, 1, weights.share)
    elif callable(weights):
        total = jnp.add(last.total, weights(t))
        share = jnp.divide(weights(t), total)
    else:
        total, share = (t, 1 / t) if weights == "uniform" else (t * (t + 1) / 2, 2 / (t + 1))
    return Round(count, total.astype(t.dtype), share.astype(t.dtype))


def towards(old: Tree, new: Params, share: Scalar) -> Tree:
    """Update a running mean. Unlike `mix`, this stays unbiased when `1 - share` rounds."""
    return jax.tree.map(lambda a, b: (a + share * (b - a)).astype(a.dtype), old, new)


def accumulator(params: Params) -> Params:
    """A copy of the params in at least single precision, which a long mean needs."""

    def widen(leaf: Array) -> Array:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.floating):
            raise TypeError(f"params must be real floats, not {jnp.result_type(leaf)}.")
        return jnp.array(leaf, jnp.promote_types(jnp.result_type(leaf), jnp.float32))

    return jax.tree.map(widen, params)
