"""Reads through indices, as sparse rows need them, in the form that suits each device."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import entries, per_row, stored
from vrjax.backend.devices import by_platform, fuses_sums
from vrjax.backend.products import LARGE, fused_dots
from vrjax.backend.releases import BARRIERS_STOP_FUSION

_WIDEST_STRETCHED = 256
"""Wider rows would take too long to compile stretch by stretch."""


@functools.partial(jax.jit, static_argnames="power")
def gathered_dots(columns: Array, values: Array, vector: Array, power: int) -> Array:
    """`sum(values**power * vector[columns], axis=1)`. The vector may have an axis of classes."""
    width = columns.shape[1]

    def factors(source: Array, places: Array, part: slice = slice(None)) -> tuple[Array, Array]:
        gathered = _read(source, places[:, part])
        return per_row(values[:, part].astype(vector.dtype) ** power, gathered), gathered

    def on_cpu(source: Array) -> Array:
        if vector.ndim > 1:
            if width <= _WIDEST_STRETCHED:
                return _dots_by_stretches(lambda part: factors(source, columns, part), width)
            return fused_dots(*jnp.broadcast_arrays(*factors(source, columns)))
        # XLA clamps each index at both ends. It drops the lower if the sign is masked.
        own, gathered = factors(source, columns & np.iinfo(np.int32).max)
        # A library would store the products, which costs little only if the rows are long.
        if fuses_sums() or width > 16:
            return jnp.sum(own * gathered, axis=1)
        return fused_dots(own, gathered)

    def slot_by_slot() -> Array:
        # A TPU pads a short row to 128 entries, and under `vmap` would store each for every lane.
        def add(slot: Array, total: Array) -> Array:
            places, own = (
                jax.lax.dynamic_index_in_dim(a.T, slot, keepdims=False) for a in (columns, values)
            )
            return total + per_row(own.astype(vector.dtype) ** power, total) * _read(vector, places)

        zeros = jnp.zeros(columns.shape[:1] + vector.shape[1:], vector.dtype)
        return jax.lax.fori_loop(0, width, add, zeros)

    if columns.size < LARGE:
        return jnp.sum(jnp.multiply(*factors(vector, columns)), axis=1)
    return by_platform(cpu=lambda: apart(on_cpu, vector, columns), other=slot_by_slot)


def narrow_rows(matrix: Array, indices: Array) -> Array:
    """Some rows of a matrix with few columns. An index out of range reads the nearest row."""
    n, width = matrix.shape

    def by_entry() -> Array:
        # To gather whole rows, a TPU would first copy the matrix with each padded to 128 entries.
        places = jnp.clip(indices, 0, n - 1)[..., None] + n * jnp.arange(width, dtype=jnp.int32)
        return _read(jnp.ravel(matrix.T), places)

    def by_row() -> Array:
        return entries(matrix, indices)

    padded = width < 64 and LARGE <= matrix.size < 2**31
    return by_platform(cpu=by_row, other=by_entry) if padded else by_row()


def _read(vector: Array, places: Array) -> Array:
    return vector.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _dots_by_stretches(factors: Callable[[slice], tuple[Array, Array]], width: int) -> Array:
    """A CPU stores the terms of a reduction if they have classes."""
    # XLA may store the products of one gather, which is dear once they overflow the cache.
    step = width // math.gcd(width, 16)
    products = (jnp.multiply(*factors(slice(at, at + step))) for at in range(0, width, step))
    terms, odd = functools.reduce(jnp.add, products), []
    while half := terms.shape[1] // 2:
        odd += [terms[:, -1]] if terms.shape[1] % 2 else []
        terms = terms[:, :half] + terms[:, half : 2 * half]
    return stored(sum(odd, terms[:, 0]))  # or each kernel that reads it would add it up again


def apart(function: Callable[[Array], Array], vector: Array, columns: Array) -> Array:
    """`function(vector)`, for one that reads the vector through `columns`, having stored it first.

    On a CPU, XLA would otherwise work the vector out anew for each entry that reads it.
    """
    if columns.size < LARGE:
        return function(vector)
    if BARRIERS_STOP_FUSION:
        return function(stored(vector))
    return by_platform(
        cpu=lambda: _in_a_branch(lambda: function(vector), columns), other=lambda: function(vector)
    )


def _in_a_branch(function: Callable[[], Array], columns: Array) -> Array:
    """The branch is always taken, but XLA cannot know that."""
    shape = jax.eval_shape(function)
    return jax.lax.cond(columns[0, 0] >= 0, function, lambda: jnp.zeros_like(shape))
