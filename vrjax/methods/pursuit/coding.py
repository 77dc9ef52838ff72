"""Sparse codes of many signals at once."""

import functools
import math
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from vrjax._checks import as_array, check_choice, check_count, check_finite, check_real, known, warn
from vrjax._tree import any_lane, is_traced, ratio
from vrjax._types import Matrix, Numbers, Scalar
from vrjax.backend.products import exact_dot
from vrjax.backend.strictness import lenient
from vrjax.data.inputs import refuse_masked
from vrjax.methods.pursuit.atoms import argmax
from vrjax.methods.pursuit.dictionary import Dictionary, SparseAtoms, as_dictionary

_SCRATCH = 1 << 20
"""About how many numbers the signals that are coded together may hold."""

_Coded = tuple[Array, Array]


@lenient
def sparse_code(
    signals: Numbers,
    atoms: Matrix,
    nonzeros: int | None = None,
    *,
    tol: Scalar | None = None,
    method: Literal["orthogonal", "matching"] = "orthogonal",
) -> Array:
    """Write each signal as a sum of a few atoms, so that `codes @ atoms` is near `signals`.

    Each step takes the atom most parallel to the residual. Orthogonal pursuit then fits all the
    atoms taken so far by least squares, and with unit atoms gives the codes of scikit-learn's
    `orthogonal_mp(atoms.T, signals.T).T`. A signal stops early once no atom can improve it. It
    works under `jit` and `vmap`, and `grad` differentiates with the choice of atoms held fixed.

    Args:
        signals: One signal of width d, or any array whose last axis is that.
        atoms: A dense, SciPy, BCOO or BCSR matrix with one atom of width d in each row. The atoms
            may have any length, which does not affect the choice.
        nonzeros: The most atoms for a signal. With no `tol`, the default is a tenth of them.
        tol: A signal stops once its squared residual is at most this. One that starts so gets no
            atom. With no `nonzeros`, and outside `jit`, a warning counts those that miss it.
        method: "orthogonal", or "matching" for plain matching pursuit, which takes `nonzeros`
            steps and fits only the latest atom in each.

    Returns:
        The signals' shape, with one weight for each atom along the last axis.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> atoms = jnp.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 1.0, 1.0]])
        >>> vrjax.sparse_code(jnp.array([[2.0, 3.0, 3.0]]), atoms, nonzeros=2).round(3).tolist()
        [[2.0, 0.0, 3.0]]
    """
    check_choice("method", method, ("orthogonal", "matching"))
    refuse_masked("signals", signals)
    dictionary = as_dictionary(atoms)
    given = signals if isinstance(signals, jax.Array) else as_array(signals)
    count, width = dictionary.shape[0], math.prod(dictionary.shape[1:])
    if not jnp.isdtype(given.dtype, ("bool", "integral", "real floating")):
        raise TypeError(f"signals must be a dense array of real numbers, not of {given.dtype}.")
    if given.shape[-1:] != (width,):
        raise ValueError(
            f"signals has shape {given.shape} and atoms {dictionary.shape}: give one signal, and "
            "one atom of the same width, in each row."
        )
    check_finite("signals", as_array(given))
    if tol is not None:
        check_real("tol", tol)
    if nonzeros is not None:
        steps = check_count("nonzeros", nonzeros)
    elif tol is None:
        steps = max(count // 10, 1)
    elif method == "orthogonal":
        steps = count
    else:
        raise ValueError("Plain matching pursuit may never reach tol: give nonzeros as well.")
    if method == "orthogonal":
        steps = min(steps, count, width)
    goal = tol if is_traced(tol) else float(tol or 0)  # so that all its types share a program
    codes, missed = _code_all(given, dictionary, goal, steps, method)
    if tol is not None and nonzeros is None and (short := known(missed)) is not None and short:
        warn(
            f"{short} of {math.prod(given.shape[:-1])} signals cannot reach tol: the atoms "
            f"do not span them, or are too nearly alike for {codes.dtype}. Raise tol, or add atoms."
        )
    return codes


@functools.partial(jax.jit, static_argnames=("steps", "method"))
def _code_all(signals: Array, atoms: Dictionary, tol: Scalar, steps: int, method: str) -> _Coded:
    """Code the signals in equal blocks that stay in the cache. Also count those that miss `tol`."""
    dtype = jnp.promote_types(jnp.result_type(signals, atoms.values, float), jnp.float32)
    rows, count = signals.astype(dtype).reshape(-1, signals.shape[-1]), atoms.shape[0]
    scales = ratio(1, jnp.sqrt(jax.lax.stop_gradient(atoms.squares(dtype))))
    pursue = _orthogonal if method == "orthogonal" else _matching

    each = count + steps * rows.shape[1] + isinstance(atoms, SparseAtoms) * len(atoms.values)
    blocks = max(-(-len(rows) // max(_SCRATCH // each, 1)), 1)
    height = max(-(-len(rows) // blocks), 1)
    padded = jnp.pad(rows, ((0, blocks * height - len(rows)), (0, 0)))
    code = jax.vmap(lambda signal: pursue(signal, atoms, scales, tol, steps))
    codes, left = jax.lax.map(code, padded.reshape(blocks, height, -1))
    rounding = jnp.finfo(dtype).eps ** 1.5 * jnp.sum(padded**2, axis=1)
    missed = jnp.sum(left.ravel() > tol + rounding)
    return codes.reshape(-1, count)[: len(rows)].reshape(*signals.shape[:-1], count), missed


def _choose(residual: Array, atoms: Dictionary, scales: Array) -> tuple[Array, Array]:
    """The number of the atom most parallel to the residual, and that atom at unit length."""
    number = argmax(jnp.abs(atoms.products(residual)) * scales)
    return number, atoms.row(number, residual.dtype) * scales[number]


def _matching(signal: Array, atoms: Dictionary, scales: Array, tol: Scalar, steps: int) -> _Coded:
    """One signal's code, and its squared residual."""

    def step(residual: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        number, unit = _choose(residual, atoms, scales)
        amount = ratio(jnp.sum(unit * residual), jnp.sum(unit**2))
        amount = jnp.where(jnp.sum(residual**2) <= tol, 0, amount)
        return residual - amount * unit, (number, amount * scales[number])

    residual, (numbers, amounts) = jax.lax.scan(step, signal, length=steps)
    return jnp.zeros_like(scales).at[numbers].add(amounts), jnp.sum(residual**2)


class _Fit(NamedTuple):
    """The QR factors of the unit atoms taken so far. A place that is not used holds no atom.

    Attributes:
        numbers: The atoms, or -1.
        basis: Q, by rows.
        factor: Rᵀ, which is lower triangular.
        going: Whether the signal wants another atom.
    """

    taken: Array
    numbers: Array
    basis: Array
    factor: Array
    residual: Array
    going: Array


def _orthogonal(signal: Array, atoms: Dictionary, scales: Array, tol: Scalar, steps: int) -> _Coded:
    """The same for orthogonal pursuit."""
    fit = _select(*jax.lax.stop_gradient((signal, atoms, scales, tol)), steps)
    numbers = jnp.maximum(fit.numbers, 0)
    lengths = jnp.where(fit.numbers < 0, 0, scales[numbers])
    units = jax.vmap(lambda number: atoms.row(number, signal.dtype))(numbers) * lengths[:, None]
    shares = exact_dot(fit.basis, jax.lax.stop_gradient(signal))
    weights = solve_triangular(fit.factor, shares, trans="T", lower=True)
    # A Newton step from the solution removes rounding, and has the solution's own derivative.
    slopes = exact_dot(units, signal - exact_dot(weights, units))
    weights += cho_solve((fit.factor, True), slopes)
    return jnp.zeros_like(scales).at[numbers].add(weights * lengths), jnp.sum(fit.residual**2)


def _select(signal: Array, atoms: Dictionary, scales: Array, tol: Scalar, steps: int) -> _Fit:
    dtype, size = signal.dtype, jnp.linalg.norm(signal)
    eps = jnp.finfo(dtype).eps

    def take(fit: _Fit) -> _Fit:
        number, rest = _choose(fit.residual, atoms, scales)
        column = jnp.zeros(steps, dtype)
        for _ in range(2):  # one round of Gram-Schmidt loses orthogonality among coherent atoms
            shares = jnp.sum(fit.basis * rest, axis=1)
            rest, column = rest - jnp.sum(shares[:, None] * fit.basis, axis=0), column + shares
        length = jnp.linalg.norm(rest)
        gain = jnp.abs(ratio(jnp.sum(rest * fit.residual), length))
        useful = fit.going & (length > eps**0.75) & (gain > 2 * eps * size)
        direction = jnp.where(useful, ratio(rest, length), 0)
        column = jnp.where(useful, column, 0).at[fit.taken].set(jnp.where(useful, length, 1))
        residual = fit.residual - jnp.sum(direction * fit.residual) * direction
        return _Fit(
            fit.taken + 1,
            fit.numbers.at[fit.taken].set(jnp.where(useful, number, -1)),
            fit.basis.at[fit.taken].set(direction),
            fit.factor.at[fit.taken].set(column),
            residual,
            useful & (jnp.sum(residual**2) > tol),
        )

    numbers, basis = jnp.full(steps, -1, jnp.int32), jnp.zeros((steps, len(signal)), dtype)
    first = _Fit(jnp.int32(0), numbers, basis, jnp.eye(steps, dtype=dtype), signal, size**2 > tol)
    return jax.lax.while_loop(lambda fit: any_lane(fit.going) & (fit.taken < steps), take, first)
