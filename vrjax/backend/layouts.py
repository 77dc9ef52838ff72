"""View params as one array, even if they are sharded over a mesh's explicit axes."""

from collections.abc import Callable

import jax
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from vrjax._tree import is_traced
from vrjax._types import Tree


def gathered(tree: Tree) -> tuple[Tree, Callable[[Tree], Tree]]:
    """The tree with each leaf whole on every device, and the function that shards one like it.

    On explicit axes, JAX refuses to reshape, sort or join arrays along a sharded axis.
    """

    def lay_out(leaf: Array, model: Array, whole: bool = False) -> Array:
        if not (isinstance(model, Array) and any(jax.typeof(model).sharding.spec)):
            return leaf
        typed = jax.typeof(model).sharding
        layout = typed if is_traced((leaf, model)) else model.sharding
        spec = PartitionSpec() if whole else typed.spec
        return jax.sharding.reshard(leaf, jax.NamedSharding(layout.mesh, spec))  # type: ignore[union-attr]

    def shard(other: Tree) -> Tree:
        return jax.tree.map(lay_out, other, tree)

    return jax.tree.map(lambda leaf: lay_out(leaf, leaf, whole=True), tree), shard


def raveled(tree: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """`ravel_pytree`, whose inverse also gives each leaf its sharding back."""
    whole, shard = gathered(tree)
    vector, unravel = ravel_pytree(whole)
    return vector, lambda flat: shard(unravel(flat))
