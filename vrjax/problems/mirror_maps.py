"""The strongly convex regularisers ψ of an interpolation problem."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._checks import check_choice, check_real, known, refuse_unless
from vrjax._tree import ratio
from vrjax._types import DType, Scalar
from vrjax.backend import elementary
from vrjax.backend.frozen import Frozen
from vrjax.data.inputs import Design
from vrjax.data.sparse import Block, Sparse
from vrjax.penalties.terms import Simplex

MirrorMapLike = str | Sequence[Callable[[Array], Array]]
"""A map's name, or the pair of functions ψ and ∇ψ*."""


class MirrorMap:
    """A function ψ that is μ-strongly convex in some norm."""

    ceiling: ClassVar[float] = math.inf
    """The largest value that ψ takes on its domain."""

    @property
    def strong_convexity(self) -> Scalar:
        """μ."""
        return 1.0

    def value(self, theta: Array) -> Array:
        """ψ(θ)."""
        raise NotImplementedError

    def link(self, v: Array) -> Array:
        """∇ψ*(v), the θ that minimises `ψ(θ) - v·θ`."""
        raise NotImplementedError

    def dual_squares(self, X: Design, dtype: DType) -> Array:
        """The square of each row's dual norm, which is never above its Euclidean one."""
        return X.row_squares(dtype)

    def restore(self, theta: Array) -> Array:
        """Move a point into ψ's domain."""
        return theta


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Euclidean(MirrorMap):
    """`|θ|² / 2`."""

    def value(self, theta: Array) -> Array:
        return jnp.sum(theta**2) / 2

    def link(self, v: Array) -> Array:
        return v


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PNorm(MirrorMap):
    """`|θ|_p² / 2` for 1 < p <= 2.

    Near p = 1 the dual exponent q is in the hundreds, so every power is taken of entries divided
    by the largest: those can only underflow.

    Attributes:
        excess: p - 1, which keeps its digits in float32 where p would not.
    """

    excess: Scalar

    @property
    def strong_convexity(self) -> Scalar:
        return self.excess

    def value(self, theta: Array) -> Array:
        p, largest = 1 + self.excess, jax.lax.stop_gradient(jnp.max(jnp.abs(theta)))
        return (largest * jnp.sum(ratio(jnp.abs(theta), largest) ** p) ** (1 / p)) ** 2 / 2

    def link(self, v: Array) -> Array:
        q, largest = 1 + 1 / self.excess, jnp.max(jnp.abs(v))
        sizes = _shares(v, largest)
        logs = elementary.log(jnp.where(sizes > 0, sizes, 1))  # a CPU vectorises these, not a power
        powers = jnp.where(sizes > 0, elementary.exp(logs / self.excess), 0)
        return (
            jnp.sign(v)
            * powers
            * (largest * jnp.maximum(jnp.sum(powers * sizes), 1) ** (2 / q - 1))
        )

    def dual_squares(self, X: Design, dtype: DType) -> Array:
        q, largest = 1 + 1 / self.excess, _row_maxima(X, dtype)
        if not isinstance(X, Sparse):
            sums = jnp.sum(_shares(X.to_dense().astype(dtype), largest[:, None]) ** q, axis=1)
            return largest**2 * sums ** (2 / q)

        def visit(sums: Array, block: Block) -> Array:
            shares = _shares(block.values, largest[block.owners, None])
            return sums.at[block.owners].add(jnp.sum(shares**q, 1))

        return largest**2 * X.fold(visit, jnp.zeros_like(largest)) ** (2 / q)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Entropy(MirrorMap):
    """`sum_j θ_j log θ_j` on the simplex, which is 1-strongly convex in the l1 norm."""

    ceiling = 0.0

    def value(self, theta: Array) -> Array:
        return jnp.sum(theta * elementary.log(jnp.where(theta > 0, theta, 1)))

    def link(self, v: Array) -> Array:
        return elementary.softmax(v.ravel()).reshape(v.shape)

    def dual_squares(self, X: Design, dtype: DType) -> Array:
        return _row_maxima(X, dtype) ** 2

    def restore(self, theta: Array) -> Array:
        return Simplex(1.0).restore(jnp.maximum(theta, 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Custom(MirrorMap):
    """A user's ψ and ∇ψ*, with its strong convexity in the Euclidean norm."""

    modulus: Scalar
    function: Callable[[Array], Array] = dataclasses.field(metadata={"static": True})
    inverse_gradient: Callable[[Array], Array] = dataclasses.field(metadata={"static": True})

    @property
    def strong_convexity(self) -> Scalar:
        return self.modulus

    def value(self, theta: Array) -> Array:
        return jnp.asarray(self.function(theta), theta.dtype)

    def link(self, v: Array) -> Array:
        return jnp.asarray(self.inverse_gradient(v), v.dtype)


def _shares(values: Array, largest: Array) -> Array:
    """`|values| / largest`, exactly 1 at the largest even where XLA multiplies by a reciprocal."""
    sizes = jnp.abs(values)
    return jnp.where(sizes < largest, jnp.minimum(ratio(sizes, largest), 1), largest > 0)


def _row_maxima(X: Design, dtype: DType) -> Array:
    if not isinstance(X, Sparse):
        return jnp.max(jnp.abs(X.to_dense()), axis=1).astype(dtype)

    def visit(largest: Array, block: Block) -> Array:
        return largest.at[block.owners].max(jnp.max(jnp.abs(block.values), axis=1))

    return X.fold(visit, jnp.zeros(X.shape[0], dtype))


def as_mirror_map(
    mirror_map: MirrorMapLike | None,
    p: Scalar | str,
    strong_convexity: Scalar | None,
    params: jax.ShapeDtypeStruct,
) -> MirrorMap:
    """Read the arguments that choose ψ, for params of the given shape and dtype."""
    if isinstance(p, str):
        check_choice("p", p, ("sparse",))
        p = 1 + 1 / max(math.log(params.size), 1)
    check_real("p", p)
    euclidean = known(p) == 2
    refuse_unless(
        lambda p: 1 < p <= 2,
        lambda: (
            f"p must be above 1 and at most 2, not {float(p):g}: only there is |θ|_p² strongly "
            "convex. For a sparse answer use p='sparse', which is 1 + 1 / log d."
        ),
        p,
    )
    if mirror_map is not None and not euclidean:
        raise ValueError("Give p or mirror_map, not both: p only chooses among the p-norms.")
    if mirror_map is None or isinstance(mirror_map, str):
        check_choice("mirror_map", mirror_map, (None, "entropy"))
        if strong_convexity is not None:
            raise ValueError("strong_convexity applies only to a mirror_map of your own.")
        if mirror_map == "entropy":
            return Entropy()
        return Euclidean() if euclidean else PNorm(jnp.asarray(p - 1, params.dtype))

    pair = isinstance(mirror_map, tuple | list) and len(mirror_map) == 2
    if not pair or not all(map(callable, mirror_map)):
        raise TypeError(
            f"mirror_map must be 'entropy' or a pair of functions (ψ, ∇ψ*), not {mirror_map!r}."
        )
    frozen = [Frozen(function, params) for function in mirror_map]
    shapes = [getattr(function.returns, "shape", None) for function in frozen]
    if shapes != [(), params.shape]:
        raise ValueError(
            f"mirror_map's functions must return one number and an array of shape {params.shape}, "
            f"but return shapes {shapes[0]} and {shapes[1]}."
        )
    if strong_convexity is None:
        raise ValueError("A mirror_map of your own needs its strong_convexity, in the l2 norm.")
    check_real("strong_convexity", strong_convexity, positive=True)
    return Custom(jnp.asarray(strong_convexity, params.dtype), *frozen)
