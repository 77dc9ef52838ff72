"""Sample without replacement, in time that follows the sample and not the population."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import any_lane
from vrjax.sampling import draws

_ROUNDS = 8


def permuted(seed: draws.Seed, places: Array, n: int) -> Array:
    """The entries at `places`, each below n, of the permutation of 0 to n - 1 that a seed names.

    The permutation is never stored. A Feistel network shuffles the cells of the smallest square
    with at least n of them, and is applied again to a place that it sends beyond n. See Black and
    Rogaway, "Ciphers with Arbitrary Finite Domains".
    """
    side, limit = np.uint32(math.isqrt(n - 1) + 1), np.uint32(n)

    def mix(number: Array, halves: tuple[Array, Array]) -> tuple[Array, Array]:
        left, right = halves
        return right, (left + draws.fold(draws.fold(seed, number), right).high % side) % side

    def walk(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cells, moving = carry
        left, right = jax.lax.fori_loop(0, _ROUNDS, mix, (cells // side, cells % side))
        cells = jnp.where(moving, left * side + right, cells)
        return cells, cells >= limit

    start = places.astype(jnp.uint32), jnp.ones(places.shape, bool)
    cells, _ = jax.lax.while_loop(lambda carry: any_lane(jnp.any(carry[1])), walk, start)
    # A rotation makes each entry exactly uniform, however small the square.
    shift = draws.integers(draws.fold(seed, _ROUNDS), n).astype(jnp.uint32)
    return ((cells + shift) % limit).astype(jnp.int32)
