"""A penalty that is known only by the user's functions for its value and its prox."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import refuse_unless
from vrjax._tree import like
from vrjax._types import Params, Scalar, Tree
from vrjax.backend.frozen import Frozen
from vrjax.penalties.terms import TreeTerm


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Custom(TreeTerm):
    """Nothing is assumed of it, not even that it is convex or positive."""

    value_fn: Callable[..., Scalar] = dataclasses.field(metadata={"static": True})
    prox_fn: Callable[..., object] = dataclasses.field(metadata={"static": True})
    follows_l1 = False

    def value(self, w: object) -> Array:
        return jnp.asarray(self.value_fn(w), optax.tree.dtype(w, "highest"))

    def prox(self, w: Tree, step: Params) -> Tree:
        common = jnp.ravel(jax.tree.leaves(step)[0])[0]  # `tie` made all the steps equal
        return like(self.prox_fn(w, common.astype(optax.tree.dtype(w, "highest"))), w)  # type: ignore[return-value]

    def restore(self, w: Tree) -> Tree:
        return optax.tree.where(jnp.isfinite(self.value(w)), w, self.prox(w, 0.0))

    def tie(self, values: Tree) -> Tree:
        mean = optax.tree.sum(values) / optax.tree.size(values)
        return jax.tree.map(lambda leaf: jnp.zeros_like(leaf) + mean.astype(leaf.dtype), values)

    def fitted(self, params: Params) -> "Custom":
        step = jax.ShapeDtypeStruct((), jnp.result_type(*jax.tree.leaves(params)))
        value, prox = Frozen(self.value_fn, params), Frozen(self.prox_fn, params, step)
        wanted, number, point = (
            jax.tree.map(jnp.shape, tree) for tree in (params, value.returns, prox.returns)
        )
        if not isinstance(value.returns, jax.ShapeDtypeStruct) or number != ():
            raise ValueError(f"A custom penalty's value must be one number, not of shape {number}.")
        if point != wanted:
            raise ValueError(
                f"A custom penalty's prox must return the shape that it is given, {wanted}, "
                f"not {point}."
            )
        return Custom(value, prox)


def refuse_l1(l1: Scalar) -> None:
    """Refuse an l1 strength beside a term whose prox cannot follow a soft threshold."""
    message = (
        "l1 cannot be added to this penalty, as the prox of their sum is not known. Make it part "
        "of the value and prox of a vrjax.penalties.custom. l2 can be added."
    )
    refuse_unless(lambda strength: strength == 0, message, l1)
