"""Make a loss of one example from one that has extra outputs, takes keys, or takes a batch."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._checks import as_array, check_count, warn
from vrjax._tree import is_traced
from vrjax._types import Examples, Key, NDArray, Params


@dataclasses.dataclass(frozen=True)
class ExampleLoss:
    """A user's function, as a loss of `(params, example)`.

    Attributes:
        batched: True if it takes a batch of any size, or the rows of the fixed batches it takes.
        rest: The rows of a short last batch. Each example is then `(rows, whether it is that)`.
        keyed: Whether each example is `(the rest of it, a key's words)`.
        generators: For each leaf of the user's data, the kind of key whose words it holds, or None.
    """

    function: Callable[..., Any]
    has_aux: bool = False
    batched: bool | int = False
    rest: int = 0
    keyed: bool = False
    generators: tuple[object, ...] = ()

    def __call__(self, params: Params, example: Examples) -> Array:
        return self.outputs(params, example)[0]

    def outputs(self, params: Params, example: Any) -> tuple[Array, object]:
        """The loss, and the auxiliary output if there is one."""
        example, words = example if self.keyed else (example, None)
        key = [] if words is None else [jax.random.wrap_key_data(words, impl="threefry2x32")]
        rows, short = example if self.rest else (example, None)
        if self.batched is True:
            rows = jax.tree.map(lambda leaf: leaf[None], rows)
        loss, aux = self.on_rows(params, rows, *key)
        if short is not None:
            fewer = jax.tree.map(lambda leaf: leaf[: self.rest], rows)
            loss = jnp.where(short, self.on_rows(params, fewer, *key)[0], loss)
        return loss, aux

    def on_rows(self, params: Params, rows: Examples, *key: Array) -> tuple[Array, object]:
        """One call of the function. A batch's losses are averaged."""
        leaves, structure = jax.tree.flatten(rows)
        for place, kind in enumerate(self.generators):
            if kind is not None:
                leaves[place] = jax.random.wrap_key_data(leaves[place], impl=kind)  # type: ignore[arg-type]
        found = self.function(params, jax.tree.unflatten(structure, leaves), *key)
        if self.has_aux and not (isinstance(found, tuple | list) and len(found) == 2):
            raise ValueError("With has_aux=True, loss_fn must return the pair (loss, aux).")
        loss, aux = found if self.has_aux else (found, None)
        return (jnp.mean(loss) if self.batched and hasattr(loss, "shape") else loss), aux


def without_keys(data: Examples) -> tuple[Examples, tuple[object, ...]]:
    """Replace typed keys by their words, which can be checked, sharded and hashed like any data."""
    leaves, structure = jax.tree.flatten(data)
    typed = [
        isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
        for leaf in leaves
    ]
    if not any(typed):
        return data, ()
    pairs = list(zip(leaves, typed, strict=True))
    words = [jax.random.key_data(leaf) if is_key else leaf for leaf, is_key in pairs]
    kinds = tuple(jax.random.key_impl(leaf) if is_key else None for leaf, is_key in pairs)
    return jax.tree.unflatten(structure, words), kinds


def in_fixed_batches(data: Examples, n: int, size: int) -> tuple[Examples, np.ndarray, int]:
    """Cut the rows into batches. Return those, their true sizes, and that of a short last one."""
    size = min(check_count("batched", size), n)
    count, rest = -(-n // size), n % size
    rows, last = np.arange(count * size).reshape(count, size) % n, np.arange(count) == count - 1
    batches = jax.tree.map(lambda leaf: as_array(leaf)[rows], data)
    return (batches, last) if rest else batches, np.where(last, rest or size, size), rest


def key_words(key: Key, n: int) -> NDArray:
    """The words of n keys, made from a JAX key or an integer."""
    base = jax.random.key(key) if np.ndim(key) == 0 and not _is_typed(key) else key  # type: ignore[arg-type]
    return jax.random.bits(base, (n, 2), np.uint32)  # type: ignore[arg-type]


def _is_typed(key: Key) -> bool:
    return isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)


def refuse_interacting_rows(loss: ExampleLoss, params: Params, rows: Examples) -> None:
    """Require that a batch's loss be the mean, or the sum, of its rows' losses on their own."""

    def both(params: Params, rows: Examples) -> tuple[Array, Array]:
        return loss.on_rows(params, rows)[0], jax.vmap(loss, (None, 0))(params, rows)

    together, apart = _tried(both, params, rows) or (0, np.zeros(1))
    room = np.sqrt(jnp.finfo(apart.dtype).eps) * np.abs(apart).mean()
    if min(abs(together - apart.mean()), abs(together - apart.sum())) > room:
        raise ValueError(
            "The rows of a batch affect one another in loss_fn, as they do under BatchNorm, so it "
            "is no sum over rows. Pass batched=32, or another size, to sum it over fixed batches."
        )


def warn_if_blind(loss: Callable[..., Array], params: Params, rows: Examples) -> None:
    """BatchNorm makes zero of a single row, so that nothing before it has any effect."""
    leaves, structure = jax.tree.flatten(rows)
    real = {i: leaf for i, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.floating)}

    def total(params: Params, real: dict[int, Array]) -> Array:
        rows = jax.tree.unflatten(structure, [real.get(*pair) for pair in enumerate(leaves)])
        return jnp.sum(jax.vmap(loss, (None, 0))(params, rows))

    slopes = _tried(jax.grad(total, (0, 1)), params, real) or ((), ())
    dead = [[at for at, g in jax.tree.leaves_with_path(part) if not g.any()] for part in slopes]
    if all(dead):
        warn(
            f"loss_fn ignores params{jax.tree_util.keystr(dead[0][0])} and a part of the data. If "
            "it holds BatchNorm, which makes zero of a single row, write it for a batch and pass "
            "batched=32, or another size."
        )


def near(params: Params) -> Params:
    """A fixed point near the params, whose own zeros may hide an effect."""
    rng = np.random.default_rng(0)
    return jax.tree.map(
        lambda w: (np.asarray(w) + 0.1 * rng.normal(size=w.shape)).astype(w.dtype), params
    )


def _tried(function: Callable[[Params, Examples], Any], params: Params, rows: Examples) -> Any:
    """Call it `near` the params. None if anything is traced."""
    if is_traced((params, rows)):
        return None
    with jax.default_matmul_precision("highest"):
        found = jax.jit(function)(near(params), rows)
    return None if is_traced(found) else jax.device_get(found)
