"""Find things in an optimiser's state, however deep in a chain they are."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array

from vrjax._types import Params


def states_with(attribute: str, state: object) -> list[Any]:
    """The outermost parts of a state whose class has the attribute, in the chain's order."""

    def has(node: object) -> bool:
        return hasattr(type(node), attribute)

    return [node for node in jax.tree.leaves(state, is_leaf=has) if has(node)]


def eval_params(state: object, params: Params) -> Params:
    """The point that a method's paper reports, such as an average of its iterates.

    `params` is always the point at which the next gradient is wanted, which under momentum or
    averaging is not the one with the guarantee. The method may sit anywhere in an optax chain,
    mask or partition. For other optimisers the result is `params`.

    Example:
        >>> import jax.numpy as jnp, optax, vrjax
        >>> params = jnp.ones(2)
        >>> vrjax.eval_params(optax.adam(0.1).init(params), params)
        Array([1., 1.], dtype=...)
    """
    result = params
    for part in states_with("reported", state):
        result = where_unmasked(lambda new, old: new, part.reported(result), result)
    return result


def where_unmasked(
    function: Callable[[Array, Array], Array], part: Params, params: Params
) -> Params:
    """Combine each leaf of `part` with that of `params`, which stay as they are under a mask."""

    def masked(node: object) -> bool:
        return isinstance(node, optax.MaskedNode)

    return jax.tree.map(
        lambda new, old: old if masked(new) else function(new, old), part, params, is_leaf=masked
    )
