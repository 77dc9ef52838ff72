"""Find things in an optimiser's state, however deep in a chain they are."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from jax import Array

from vrjax._types import Params
from vrjax.backend.strictness import lenient
from vrjax.data.boxes import boxed_like, unboxed


def states_with(attribute: str, state: object) -> list[Any]:
    """The outermost parts of a state whose class has the attribute, in the chain's order."""

    def has(node: object) -> bool:
        return hasattr(type(node), attribute)

    return [node for node in jax.tree.leaves(state, is_leaf=has) if has(node)]


@lenient
def eval_params(state: object, params: Params) -> Params:
    """The point that a method's paper reports, such as an average of its iterates.

    `params` is always the point at which the next gradient is wanted, which under momentum or
    averaging is not the one with the guarantee. The method may sit anywhere in an optax chain,
    mask or partition, and `state` may be the Flax `TrainState` or `nnx.Optimizer` that holds it.
    For other optimisers the result is `params`.

    Example:
        >>> import jax.numpy as jnp, optax, vrjax
        >>> params = jnp.ones(2)
        >>> vrjax.eval_params(optax.adam(0.1).init(params), params)
        Array([1., 1.], dtype=...)
    """
    if _holds_a_state(params):
        fault = "params holds" if _holds_a_state(state) else "the arguments are swapped: params is"
        raise TypeError(
            f"In eval_params, {fault} an optimiser's state. Call vrjax.eval_params(state, params)."
        )
    parts = states_with("reported", state)
    if not parts:
        return params
    result = unboxed(params)
    for part in unboxed(parts):
        result = where_unmasked(lambda new, old: new, part.reported(result), result)
    return boxed_like(result, params)


def _holds_a_state(tree: object) -> bool:
    def is_state(node: object) -> bool:
        kind = type(node)
        return kind.__name__.endswith("State") and kind.__module__.startswith(("optax.", "vrjax."))

    return any(map(is_state, jax.tree.leaves(tree, is_leaf=is_state)))


def is_left_out(node: object) -> bool:
    """Whether this stands for a leaf that an optax mask or an Equinox filter has taken out."""
    return node is None or isinstance(node, optax.MaskedNode)


def trained(tree: Params, gradient: Params) -> Params:
    """Leave out of a tree the leaves that a gradient leaves out."""
    return jax.tree.map(
        lambda g, leaf: g if is_left_out(g) else leaf, gradient, tree, is_leaf=is_left_out
    )


def where_unmasked(
    function: Callable[[Array, Array], Array], part: Params, params: Params
) -> Params:
    """Combine each leaf of `part` with that of `params`, which stay as they are under a mask."""
    return jax.tree.map(
        lambda new, old: old if is_left_out(new) else function(new, old),
        part,
        params,
        is_leaf=is_left_out,
    )
