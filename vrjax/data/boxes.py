"""See through the `Variable` that Flax NNX puts around each array of a model or an optimiser."""

import sys

import jax

from vrjax._types import Tree


def unboxed(tree: Tree) -> Tree:
    """The tree with its bare arrays, as `nnx.Optimizer` hands it to a transformation."""
    variable = getattr(sys.modules.get("flax.nnx"), "Variable", None)
    if variable is None:
        return tree

    def is_box(node: object) -> bool:
        return isinstance(node, variable)

    def content(node: object) -> object:
        return jax.tree.leaves(node)[0] if is_box(node) else node

    return jax.tree.map(content, tree, is_leaf=is_box)


def boxed_like(tree: object, model: Tree) -> Tree:
    """Undo `unboxed`: put the leaves of `tree` in the places of those of `model`."""
    return jax.tree.unflatten(jax.tree.structure(model), jax.tree.leaves(tree))
