"""Matrix products, each in its plain form and in the form that a CPU runs faster."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._tree import per_row, stored
from vrjax.backend.devices import by_platform, fuses_sums
from vrjax.backend.releases import BARRIERS_STOP_FUSION

LARGE = 1 << 14
"""Arrays of this many entries repay some care over how XLA compiles for them."""

SHORT_PASS = 1 << 20
"""A core reads this many entries in about a millisecond. Fewer do not repay a second thread."""

_CACHED = 1 << 15
"""How many entries stay in a core's cache."""

_WIDEST_STRETCHED = 256
"""Wider rows would take too long to compile stretch by stretch."""

_GROUP = 16
"""A CPU unrolls a sum over this many rows, and then takes the columns as vectors."""

_SHORT_SUM, _RUN = 2048, 64
"""A sum longer than the first is taken in runs of the second length, as is a running total."""


def exact_dot(a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    """`a @ b` at full precision, which TPUs and recent GPUs give only when asked."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def _where_large(large: bool, cpu: Callable[[], Array], plain: Callable[[], Array]) -> Array:
    return by_platform(cpu=cpu, other=plain) if large else plain()


@jax.jit
def row_dots(a: Array, b: Array) -> Array:
    """`sum(a * b, axis=1)`, for two matrices."""
    stores = a.size >= LARGE and not fuses_sums()
    return _where_large(stores, lambda: _fused_dots(a, b), lambda: jnp.sum(a * b, axis=1))


@jax.custom_jvp
def _fused_dots(a: Array, b: Array) -> Array:
    """As one reduction, on one thread. By default a CPU would store all the products first."""

    def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return left[0] * left[1] + right[0] * right[1], jnp.ones((), a.dtype)

    total, factor = jax.lax.reduce((a, b), tuple(np.arange(2, dtype=a.dtype)), add, (1,))
    return total * factor


_fused_dots.defjvps(
    lambda change, _, a, b: jnp.sum(change * b, axis=1),
    lambda change, _, a, b: jnp.sum(a * change, axis=1),
)


def direct_dot(matrix: Array, w: Array) -> Array:
    """`matrix @ w`. Under `vmap`, a reshape has XLA put the lanes first, as later work wants."""
    product = exact_dot(matrix, w)
    return product.reshape(1, *product.shape).reshape(product.shape)


@jax.jit
def transposed_dot(matrix: Array, u: Array) -> Array:
    """`matrix.T @ u`."""
    if u.ndim > 1:  # XLA would fold the transposes into a product that is three times slower
        return stored(exact_dot(u.T, matrix)).T
    n, d = matrix.shape
    # On a CPU, a batch of blocks of some 500 rows is twice as fast. Their height must divide n,
    # since XLA would copy a slice of the matrix.
    heights = [rows for rows in range(100, 1500) if n % rows == 0]

    def in_blocks() -> Array:
        rows = min(heights, key=lambda rows: abs(rows - 550))
        blocks = u.reshape(-1, rows), matrix.reshape(-1, rows, d)
        return jnp.sum(jnp.einsum("bn,bnd->bd", *blocks, precision="highest"), axis=0)

    large = n * d >= 1 << 22 and n >= 4000 and bool(heights)
    if fuses_sums() and n * d >= SHORT_PASS and n >= 2000 and (d < 256 or not large):
        return _dot_in_groups(matrix, u, power=1)
    return _where_large(large, in_blocks, lambda: exact_dot(u, matrix))


@jax.jit
def transposed_squares_dot(matrix: Array, u: Array) -> Array:
    """`(matrix²).T @ u` for a vector. On a CPU it goes up to ten times faster a block at a time."""
    n, d = matrix.shape
    if fuses_sums() and matrix.size >= LARGE and n >= 2 * _GROUP:
        return _dot_in_groups(matrix, u, power=2)
    height = max(_CACHED // d, 1)

    def add_block(number: Array, total: Array) -> Array:
        first = jnp.minimum(number * height, n - height)
        rows, shares = (jax.lax.dynamic_slice_in_dim(a, first, height) for a in (matrix, u))
        shares = jnp.where(first + jnp.arange(height) >= number * height, shares, 0)
        return total + exact_dot(shares, rows**2)

    return _where_large(
        matrix.size >= 8 * _CACHED,
        lambda: jax.lax.fori_loop(0, -(-n // height), add_block, jnp.zeros(d, u.dtype)),
        lambda: jnp.sum(u[:, None] * matrix * matrix, axis=0),
    )


def _dot_in_groups(matrix: Array, u: Array, power: int) -> Array:
    """`(matrix**power).T @ u`, of which threads can share all but a last, short product."""
    whole = len(u) - len(u) % (2 * _GROUP)  # see `shares_evenly`
    terms = u[:whole, None] * matrix[:whole] ** power
    sums = stored(jnp.sum(terms.reshape(-1, _GROUP, matrix.shape[1]), axis=1))
    total = exact_dot(jnp.ones(len(sums), sums.dtype), sums)
    return total if whole == len(u) else total + exact_dot(u[whole:], matrix[whole:] ** power)


def gram_matrix(strips: Sequence[Array]) -> Array:
    """`A.T @ A`, for a matrix A that comes in strips of columns."""

    def by_strips() -> Array:
        """XLA would not notice that half of the product is a mirror image."""
        places = range(len(strips))
        upper = {(i, j): exact_dot(strips[i].T, strips[j]) for i in places for j in places[i:]}
        return jnp.block(
            [[upper[i, j] if i <= j else upper[j, i].T for j in places] for i in places]
        )

    def by_tiles() -> Array:
        """A TPU's compiler unrolls a tall product, which takes it six times as long."""
        tiles = _blocks(jnp.hstack(strips), min(len(strips[0]), 512))
        zeros = jnp.zeros(tiles.shape[2:] * 2, tiles.dtype)
        return jax.lax.scan(lambda total, t: (total + exact_dot(t.T, t), None), zeros, tiles)[0]

    return by_platform(cpu=by_strips, other=by_tiles)


def _blocks(array: Array, height: int) -> Array:
    """Cut the first axis into blocks, filling the last with zeros."""
    padded = jnp.pad(array, [(0, -len(array) % height)] + [(0, 0)] * (array.ndim - 1))
    return padded.reshape(-1, height, *array.shape[1:])


def blocked_sum(terms: Array) -> Array:
    """Sum along the first axis in blocks, so that equal terms cannot pile up their roundings."""
    if len(terms) <= _SHORT_SUM:
        return jnp.sum(terms, axis=0)
    # Worked out together with their padding, the terms would be taken one at a time.
    terms, scale = stored(terms), 1
    while len(terms) > _RUN:
        # XLA would merge two sums that have nothing between them.
        terms, scale = _sums_of_runs(_blocks(terms, _RUN)) / 2, 2 * scale
    return scale * jnp.sum(terms, axis=0)


def _sums_of_runs(runs: Array) -> Array:
    """A CPU would hand a plain sum to a library, and `kernels` tells what that costs a loop."""
    large = runs.ndim == 2 and runs.size > _SHORT_SUM and not fuses_sums()
    ones = np.ones(_RUN, runs.dtype)
    return _where_large(large, lambda: exact_dot(runs, ones), lambda: jnp.sum(runs, axis=1))


def running_total(terms: Array) -> Array:
    """`cumsum` of a vector of floats, as products. XLA's own is eight kernels on a CPU."""
    if len(terms) <= 4 * _RUN:
        places = jnp.arange(len(terms), dtype=jnp.int32)
        return jnp.sum(jnp.where(places[:, None] <= places, terms[:, None], 0), axis=0)
    within = exact_dot(_blocks(terms, _RUN), np.triu(np.ones((_RUN, _RUN), terms.dtype)))
    before = running_total(jnp.pad(within[:-1, -1], (1, 0)))
    return (stored(before)[:, None] + within).reshape(-1)[: len(terms)]


def locate(lengths: Array, marks: Array) -> Array:
    """Lay stretches of those lengths end to end, and say in which one each mark lies."""

    def by_bisection() -> Array:
        return jnp.searchsorted(running_total(lengths), marks, side="right").astype(jnp.int32)

    found = by_platform(cpu=by_bisection, other=lambda: _descend(lengths, marks)[0])
    return jnp.minimum(found, len(lengths) - 1)


def _descend(lengths: Array, marks: Array) -> tuple[Array, Array]:
    """Each mark's stretch and its place in that, found among blocks of 128 and then inside one.

    A TPU takes a quarter of a minute to compile the running total of half a million numbers.
    """
    width = min(len(lengths), 128)
    ends = exact_dot(_blocks(lengths, width), jnp.triu(jnp.ones((width, width), lengths.dtype)))
    block: Array | int = 0
    if len(ends) > 1:
        block, marks = _descend(ends[:, -1], marks)
        ends = ends.at[block].get(mode="clip")
    passed = ends <= marks[:, None]
    place = jnp.minimum(jnp.sum(passed, axis=1, dtype=jnp.int32), width - 1)
    return block * width + place, marks - jnp.max(jnp.where(passed, ends, 0), axis=1)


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
            return _fused_dots(*jnp.broadcast_arrays(*factors(source, columns)))
        # XLA clamps each index at both ends. It drops the lower if the sign is masked.
        entries, gathered = factors(source, columns & np.iinfo(np.int32).max)
        # A library would store the products, which costs little only if the rows are long.
        if fuses_sums() or width > 16:
            return jnp.sum(entries * gathered, axis=1)
        return _fused_dots(entries, gathered)

    def slot_by_slot() -> Array:
        # A TPU pads a short row to 128 entries, and under `vmap` would store each for every lane.
        def add(slot: Array, total: Array) -> Array:
            places, entries = (
                jax.lax.dynamic_index_in_dim(a.T, slot, keepdims=False) for a in (columns, values)
            )
            return total + per_row(entries.astype(vector.dtype) ** power, total) * _read(
                vector, places
            )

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
        return _read(matrix.T.reshape(-1), places)

    def by_row() -> Array:
        return matrix.at[indices].get(mode="clip")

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
