"""The few array and pytree operations that optax does not already have."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import optax
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike

from vrjax._types import Rows, Scalar, Tree

_DECISION = "vrjax_decision"


def mix(old: Tree, new: Tree, weight: Scalar) -> Tree:
    """Return `(1 - weight) * old + weight * new`, exactly `new` when the weight is 1."""
    return jax.tree.map(lambda a, b: (1 - weight) * a + weight * b, old, new)


def like(tree: Tree, model: object) -> Tree:
    """Cast each leaf to the dtype of its counterpart, so that a loop's carry keeps its type."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), tree, model)


def per_row(values: ArrayLike, array: ArrayLike) -> jax.Array:
    """Reshape `values` so that it broadcasts along the leading axes of `array`."""
    return jnp.reshape(values, jnp.shape(values) + (1,) * (jnp.ndim(array) - jnp.ndim(values)))


def entries(columns: Tree, indices: Rows | slice) -> Tree:
    """Some rows of each array in a pytree. An index out of range reads the nearest row."""
    return jax.tree.map(lambda column: jnp.asarray(column).at[indices].get(mode="clip"), columns)


def ratio(numerator: ArrayLike, denominator: ArrayLike, otherwise: ArrayLike = 0.0) -> jax.Array:
    """Divide where the denominator is not zero, with no NaN in the value or its gradient."""
    nonzero = denominator != 0
    return jnp.where(nonzero, numerator / jnp.where(nonzero, denominator, 1), otherwise)


def stored(tree: Tree) -> Tree:
    """The same values, worked out once.

    XLA compiles a kernel for each result, with a copy of all the cheap work that leads to it. But
    kernels that read stored values alike are equal, and it compiles only one of those.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:  # or older releases make all leaves vary
        return jax.tree.map(jax.lax.optimization_barrier, tree)
    return jax.lax.optimization_barrier(tree)


def is_traced(tree: object) -> bool:
    """Tell whether any leaf is being traced, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


@jax.custom_batching.custom_vmap
def any_lane(flag: jax.Array) -> jax.Array:
    """Return `flag`; under `vmap`, one flag for all lanes that is set if any lane's is.

    A loop or branch on a per-lane flag turns everything it carries into per-lane arrays, so the
    lanes stop sharing their sampled rows. One on a common flag does not.
    """
    return flag


@any_lane.def_vmap
def _any_lane_rule(size: int, batched: Sequence[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(jnp.any(flags, axis=0)), False


@jax.custom_batching.custom_vmap
def _own_lane(flag: jax.Array) -> jax.Array:
    """`flag`, where `any_lane(flag)` is known to hold. Unless lanes differ, that is a constant."""
    return jnp.ones_like(flag)


@_own_lane.def_vmap
def _own_lane_rule(size: int, batched: Sequence[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return flags, batched[0]


@jax.custom_batching.custom_vmap
def has_lanes(tree: object) -> jax.Array:
    """Whether `vmap` gives each lane its own value of some leaf. XLA sees a constant."""
    return jnp.array(False)


@has_lanes.def_vmap
def _has_lanes_rule(size: int, batched: object, tree: object) -> tuple[jax.Array, bool]:
    return jnp.array(True), False


def in_turn(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Have `vmap` take a function's lanes one by one, so that they need no more memory than one.

    JAX's own `sequential_vmap` fails under `jacfwd`, where only the tangents have lanes.
    """
    custom = jax.custom_batching.custom_vmap(function)

    @custom.def_vmap
    def rule(size: int, batched: object, *arguments: object) -> tuple[jax.Array, bool]:
        def lane(number: jax.Array) -> jax.Array:
            own = jax.tree.map(lambda a, has: a[number] if has else a, [*arguments], batched)
            return function(*own)

        if not any(jax.tree.leaves(batched)):
            return function(*arguments), False
        return jax.lax.map(lane, jnp.arange(size)), True

    return custom


def branch(flag: jax.Array, yes: Callable[[], Tree], no: Callable[[], Tree]) -> Tree:
    """`yes()` if any lane's flag is set, and else `no()`.

    Outside `jit` Python chooses, since `lax.cond` would compile its new functions at every call.
    """
    if is_traced(flag):
        return jax.lax.cond(any_lane(flag), yes, no)
    return yes() if flag else no()


def only_if(wanted: jax.Array, work: Callable[[], Tree], otherwise: Tree) -> Tree:
    """`where(wanted, work(), otherwise)`, which skips the work if no lane wants it."""

    def choose() -> Tree:
        # If the choice read one old array while overwriting another, XLA would copy them both
        # beforehand, even when the work is skipped.
        return optax.tree.where(_own_lane(wanted), stored(like(work(), otherwise)), otherwise)

    return branch(wanted, choose, lambda: otherwise)


def rarely(wanted: jax.Array, change: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`change(tree)` if it is wanted, and else `tree`, for dear work in a loop of the caller's.

    A reverse derivative does the work again. Or it would keep room in every turn for all that the
    work reads, such as the data. It keeps only what was `decided`.
    """
    if not is_traced(wanted):
        return like(change(tree), tree) if wanted else tree
    policy = jax.checkpoint_policies.save_only_these_names(_DECISION)
    return jax.checkpoint(lambda t: only_if(wanted, lambda: change(t), t), policy=policy)(tree)


def decided(flag: jax.Array) -> jax.Array:
    """Mark a choice that rounding could tip the other way, if `rarely` did its work again."""
    return checkpoint_name(flag, _DECISION)
