"""Argument checks. They run on the host, and pass over values that are being traced."""

import difflib
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable
from types import ModuleType

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from vrjax._tree import is_traced
from vrjax._types import NDArray, Numbers, Params


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in vrjax or JAX the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in ("vrjax", "jax"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def array_module(*values: object) -> ModuleType:
    """NumPy, which compiles nothing, if every value is known; else `jax.numpy`."""
    return jnp if is_traced(values) else np


def as_array(value: Numbers, dtype: DTypeLike | None = None) -> NDArray:
    """The value as an array of this dtype, on the host if it is known."""
    return array_module(value).asarray(value, dtype)


def known(value: Numbers) -> np.ndarray | None:
    """The value on the host; None if it is being traced."""
    return None if is_traced(value) else np.asarray(value)


def on_device(value: Numbers, dtype: DTypeLike | None = None) -> jax.Array:
    """The value as a JAX array of this dtype. Unlike `jnp.asarray`, this compiles nothing."""
    array = as_array(value, dtype)
    # Inside a mesh, JAX can take no eager gradient through `device_put`.
    return array if isinstance(array, jax.core.Tracer) else jax.device_put(array)


def refuse_unless(
    holds: Callable[..., Numbers], message: str | Callable[[], str], *values: Numbers
) -> None:
    """Raise a ValueError unless `holds(*values)` in every entry, where the values are known.

    `holds` is given NumPy arrays. A message that reads the values must be a function.
    """
    if not is_traced(values) and not np.all(holds(*map(np.asarray, values))):
        raise ValueError(message if isinstance(message, str) else message())


def refuse_traced(value: object, message: str) -> None:
    """Raise a TypeError unless the value is known before compilation."""
    if is_traced(value):
        raise TypeError(message)


def suggestion(name: object, valid: Iterable[object]) -> str:
    """Word the end of an error message: the nearest valid name, and all of them."""
    valid = list(valid)
    near = difflib.get_close_matches(str(name).lower(), [str(v) for v in valid], n=1, cutoff=0.5)
    listing = f"Choose from: {', '.join(map(repr, valid))}."
    return f"Did you mean {near[0]!r}? {listing}" if near else listing


def check_choice(name: str, value: object, valid: Iterable[str | None]) -> None:
    """Require one of a few named values."""
    valid = list(valid)
    if not (value is None or isinstance(value, str)) or value not in valid:
        raise ValueError(f"Unknown {name} {value!r}. {suggestion(value, valid)}")


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Require an integer known before compilation, such as a size."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(
            f"{name} must be a Python integer, not {value!r}. It fixes the shape of the "
            "program, so it cannot be traced or swept."
        )
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def check_rate(rate: Numbers, *, scalar: bool = True) -> None:
    """Require a positive step, or the zero that `optax.inject_hyperparams` reads off a warm-up."""
    injected = isinstance(rate, jax.Array) and rate.ndim == 0
    check_real("learning_rate", rate, positive=not injected, scalar=scalar)


def check_real(name: str, value: Numbers, *, positive: bool = False, scalar: bool = True) -> None:
    """Require finite numbers that are not negative, or with `positive`, not zero either."""
    if scalar and np.ndim(value) != 0:
        raise ValueError(
            f"{name} must be one number, not an array of shape {np.shape(value)}. "
            "To try several values, use vrjax.sweep or jax.vmap."
        )
    if is_traced(value):
        return
    array = np.asarray(value)
    if array.dtype.kind not in "iufV":
        raise TypeError(f"{name} must be a real number, not {value!r}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN or inf.")
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, but holds {array.min():g}.")
    if positive and (array == 0).any():
        raise ValueError(f"{name} must be positive, not 0.")


def check_finite(name: str, array: NDArray, first_row: int = 0) -> None:
    """Require that a known array hold no NaN or inf, and say where the first one is."""
    if is_traced(array):
        return
    bad = ~np.isfinite(np.asarray(array))
    if bad.any():
        where = tuple(int(i) for i in np.argwhere(np.atleast_1d(bad))[0])
        kind = "NaN" if np.isnan(np.atleast_1d(array)[where]) else f"inf (in {array.dtype})"
        index = [first_row + where[0], *where[1:]]
        raise ValueError(f"{name} must be finite, but holds {kind} at index {index}.")


def check_shape(array: Numbers, shape: tuple[int | None, ...], message: str) -> None:
    """Require a shape, in which None stands for any size. A traced array has one too."""
    try:
        chex.assert_shape(array, shape)
    except AssertionError:  # chex can add to its own message, but not replace it
        raise ValueError(message) from None


def check_params_given(method: str, params: Params | None) -> None:
    """Require the `params` argument of `update`, which optax lets a caller leave out."""
    if params is None:
        raise ValueError(f"{method} needs the current params: call update(grads, state, params).")
