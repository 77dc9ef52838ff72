"""Make an optax transformation of an `init` and an `update` that agree on their state."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_params_given
from vrjax._types import Params, Tree
from vrjax.backend.meshes import automatically
from vrjax.backend.strictness import lenient
from vrjax.methods.reporting import trained

State = TypeVar("State")
"""An algorithm's own state: a pytree of arrays, usually a NamedTuple."""


def optax_pair(
    name: str,
    init: Callable[[Params], State],
    update: Callable[Concatenate[Params, State, Params, ...], tuple[Params, State]],
    *,
    needs_gradient: bool = False,
    params_shape: Callable[[], Params] | None = None,
    flattens: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The transformation, with the manners of optax's own.

    Its `init` takes shapes in the place of arrays, refuses complex ones, and returns arrays that
    nothing else holds, so that they can be donated. Its `update` refuses a call that leaves out
    what it needs, and sets aside the params that have no gradient, as in an Equinox model.

    Args:
        name: For messages.
        init: `params -> state`.
        update: `(updates, state, params, **extra) -> (updates, state)`.
        needs_gradient: Whether `updates` may not be None.
        params_shape: Gives the only shapes that `init` takes, if it does not take any pytree.
        flattens: Whether the method joins the leaves in one vector, which explicit axes forbid.
    """

    def laid_out(function: Callable[..., Tree], *arguments: Params) -> Tree:
        if not flattens:
            return function(*arguments)
        return automatically(function, *arguments, like=arguments[-1])

    def concrete(leaf: Array) -> Array:
        if jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.complexfloating):
            raise TypeError(
                f"{name} takes real params, not complex ones. Keep the real and imaginary parts "
                "as two leaves."
            )
        return jnp.zeros_like(leaf) if isinstance(leaf, jax.ShapeDtypeStruct) else leaf

    @lenient
    def begin(params: Params) -> State:
        if params_shape is not None and is_placeholder(params):
            return _mark_copies(jax.eval_shape(init, params_shape()), params_shape(), params)
        state = laid_out(init, jax.tree.map(concrete, params))
        return jax.tree.map(lambda x: jnp.copy(x) if isinstance(x, Array) else x, state)

    @lenient
    def checked(updates: Any, state: Any, params: Any = None, **extra: object) -> tuple[Any, Any]:
        check_params_given(name, params)
        if needs_gradient:
            check_gradient_given(name, updates)
        if params_shape is None and updates is not None:
            if len(jax.tree.leaves(updates)) < len(jax.tree.leaves(params)):
                params, extra = trained(params, updates), {"all_params": params, **extra}
            if not jax.tree.leaves(updates):  # a part of a partition may hold no leaf
                return updates, state
        return laid_out(functools.partial(update, **extra), updates, state, params)

    return optax.GradientTransformationExtraArgs(begin, checked)  # type: ignore[arg-type]


def check_gradient_given(name: str, gradient: Params | None) -> None:
    """Refuse the `None` that only a method with a problem of its own can take."""
    if gradient is None:
        raise ValueError(f"{name} needs the gradient: call update(grads, state, params).")


def is_placeholder(params: object) -> bool:
    """Whether this is what `optax.tree.map_params` gives `init`, to see where it turns up."""
    return type(params).__name__ == "_ParamsPlaceholder"


def widened(tree: Tree) -> Tree:
    """The tree in at least single precision, which a long sum or a small difference needs."""
    return jax.tree.map(
        lambda leaf: jnp.asarray(leaf, jnp.promote_types(jnp.result_type(leaf), jnp.float32)), tree
    )


def _mark_copies(state: State, model: Params, placeholder: Params) -> State:
    """Put the placeholder wherever the state has the structure, shapes and dtypes of `model`."""

    def layout(tree: object) -> object:
        return jax.tree.structure(tree), [(x.shape, x.dtype) for x in jax.tree.leaves(tree)]

    def is_copy(node: object) -> bool:
        return layout(node) == layout(model)

    return jax.tree.map(lambda node: placeholder if is_copy(node) else node, state, is_leaf=is_copy)
