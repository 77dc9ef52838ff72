"""Penalties that treat the leaves of a pytree differently, as weights and biases."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import per_row
from vrjax._types import Params, Tree
from vrjax.data.boxes import unboxed
from vrjax.penalties.penalty import Penalty
from vrjax.penalties.terms import Simplex, TreeTerm, check_per_feature, soft_threshold


def _each_leaf(name: str, prefix: object, params: object) -> list[Array]:
    """For each leaf of the params, its entry in a tree of their structure, or a prefix of that."""
    try:
        return jax.tree.leaves(jax.tree.broadcast(unboxed(prefix), params))
    except ValueError:
        given, wanted = jax.tree.structure(prefix), jax.tree.structure(params)
        raise ValueError(
            f"{name} must have the structure of the params, {wanted}, not {given}."
        ) from None


def _require_leaves(name: str, params: Params) -> None:
    if jax.tree_util.all_leaves([params]):
        raise ValueError(
            f"{name} tells the leaves of a pytree apart, but this problem penalises one array. "
            "Give weights= a number for each feature. An intercept is never penalised."
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LeafL1(TreeTerm):
    """The l1 norm, with strengths for each leaf: one in all, for each row, or for each entry."""

    strengths: Params
    separable = True

    def _like(self, w: Tree) -> Tree:
        (leaves, structure), each = jax.tree.flatten(w), _each_leaf("weights", self.strengths, w)
        for strength, leaf in zip(each, leaves, strict=True):
            check_per_feature("A leaf of weights", strength, leaf.shape)
        return jax.tree.map(
            lambda s, leaf: per_row(s, leaf).astype(leaf.dtype),
            jax.tree.unflatten(structure, each),
            w,
        )

    def value(self, w: Params) -> Array:
        sums = jax.tree.map(lambda s, leaf: jnp.sum(s * jnp.abs(leaf)), self._like(w), w)
        return jnp.asarray(sum(jax.tree.leaves(sums)))

    def prox(self, w: Tree, step: Params) -> Tree:
        def shrink(leaf: Array, strength: Array, step: Array) -> Array:
            return soft_threshold(leaf, jnp.asarray(step, leaf.dtype) * strength)

        return jax.tree.map(shrink, w, self._like(w), jax.tree.broadcast(step, w))

    def fitted(self, params: Params) -> "LeafL1":
        _require_leaves("A pytree of weights", params)
        jax.eval_shape(self.value, params)
        return self


@dataclasses.dataclass(frozen=True)
class Flags:
    """A pytree of booleans in a form that can be hashed, and called as a mask can."""

    structure: jax.tree_util.PyTreeDef
    flags: tuple[bool, ...]

    def __call__(self, params: object) -> object:
        return jax.tree.unflatten(self.structure, self.flags)


def as_flags(mask: object) -> Flags:
    """Read a mask that is a pytree."""
    flags, structure = jax.tree.flatten(unboxed(mask))
    for flag in flags:
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"mask must hold True or False for each leaf, not {flag!r}.")
    return Flags(structure, tuple(map(bool, flags)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Masked(TreeTerm):
    """A penalty on some of the leaves."""

    inner: Penalty
    mask: Callable[..., object] = dataclasses.field(metadata={"static": True})

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.inner.separable

    @property
    def follows_l1(self) -> bool:  # type: ignore[override]
        term = self.inner.term
        return term is None or (term.follows_l1 and not isinstance(term, Simplex))

    def value(self, w: Params) -> Array:
        chosen = self._chosen(w)
        return self.inner.value(_part(w, chosen)) if any(chosen) else jnp.zeros((), "float32")

    def prox(self, w: Tree, step: Params) -> Tree:
        steps = step if jax.tree_util.all_leaves([step]) else _part(step, self._chosen(w))
        return self._apply(lambda part: self.inner.tied_prox(part, steps), w)

    def restore(self, w: Tree) -> Tree:
        return self._apply(self.inner.restore, w)

    def tie(self, values: Tree) -> Tree:
        return self._apply(self.inner.tie, values)

    def fitted(self, params: Params) -> "Masked":
        _require_leaves("A mask", params)
        chosen = self._chosen(params)
        inner = self.inner.fitted(_part(params, chosen)) if any(chosen) else self.inner
        return Masked(inner, as_flags(self.mask(params)))

    def _chosen(self, tree: object) -> list[bool]:
        return [*map(bool, _each_leaf("mask", as_flags(self.mask(tree))(tree), tree))]

    def _apply(self, function: Callable[[Params], Params], tree: Tree) -> Tree:
        (leaves, structure), chosen = jax.tree.flatten(tree), self._chosen(tree)
        if not any(chosen):
            return tree
        new = iter(jax.tree.leaves(function(_part(tree, chosen))))
        pairs = zip(leaves, chosen, strict=True)
        return jax.tree.unflatten(structure, [next(new) if flag else leaf for leaf, flag in pairs])


def _part(tree: object, chosen: list[bool]) -> Params:
    """The one chosen leaf; or the tree, with None for the others."""
    leaves, structure = jax.tree.flatten(tree)
    kept = [leaf if flag else None for leaf, flag in zip(leaves, chosen, strict=True)]
    return leaves[chosen.index(True)] if sum(chosen) == 1 else jax.tree.unflatten(structure, kept)
