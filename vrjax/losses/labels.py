"""Read the labels in the form that a loss wants."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._checks import array_module, check_count, check_finite, known, on_device, refuse_unless
from vrjax._tree import is_traced
from vrjax._types import NDArray, Numbers
from vrjax.data.inputs import as_numbers, check_length, refuse_masked
from vrjax.data.rounding import warn_of_rounding
from vrjax.losses.catalogue import check_conjugate, summed
from vrjax.losses.classes import (
    logistic,
    logistic_of_proportions,
    multinomial,
    multinomial_of_probabilities,
)
from vrjax.losses.loss import Loss, with_offset


class Labelled(NamedTuple):
    """Labels, the form of the loss that takes them, and the margins in a row if there are many."""

    y: NDArray
    loss: Loss
    num_classes: int | None = None


def as_labels(
    y: Numbers, loss: Loss, weights: Array, num_classes: int | None, offset: Numbers | None = None
) -> Labelled:
    """Read the `y` and `offset` arguments. A row of weight zero may hold any finite label."""
    if num_classes is not None:
        check_count("num_classes", num_classes, 2)
        if loss.labels not in ("classes", "probabilities"):
            raise ValueError("num_classes applies only to loss='multinomial'.")
    named = loss.labels in ("binary", "classes") and not is_traced(y)
    y = _as_names(y) if named else as_numbers("y", y)
    if y.ndim == 2 and (loss.labels == "real" or (loss == multinomial() and y.shape[1] > 1)):
        found = _rows_of_labels(as_numbers("y", y), loss, weights, num_classes)
    else:
        if y.ndim == 2 and y.shape[1] > 1:
            raise ValueError(f"y must be a vector under loss={loss.name!r}, not shape {y.shape}.")
        check_length("y", y, len(weights))
        if y.dtype.kind == "f":
            check_finite("y", y)
        if isinstance(y, np.ndarray):
            found = _known_labels(y, loss, weights, num_classes)
        else:
            found = _traced_labels(y, loss, weights, num_classes)
    if isinstance(found.y, np.ndarray) and found.loss.labels in ("real", "targets"):
        if offset is None:  # which is taken from y before that is rounded
            warn_of_rounding("y", found.y, weights.dtype)
        if (shares := known(weights)) is not None:
            check_conjugate(loss, found.y, shares)
    y, loss, num_classes = found if offset is None else _shifted(found, offset)
    with np.errstate(over="ignore"):
        y = y.astype(np.int32 if loss.labels == "classes" and offset is None else weights.dtype)
    check_finite("y" if offset is None else "y with its offset", y)
    return Labelled(on_device(y), loss, num_classes)


def _as_names(y: Numbers) -> np.ndarray:
    """Labels that may be of any type. Real numbers get a dtype that NumPy knows for such."""
    refuse_masked("y", y)
    y = np.asarray(y)
    boxed = y.dtype == object and all(isinstance(label, float) for label in y.flat)
    return y.astype(float) if boxed or y.dtype == jnp.bfloat16 else y


def _shifted(found: Labelled, offset: Numbers) -> Labelled:
    (y, loss, count), offset = found, as_numbers("offset", offset)
    shape = (len(y),) if count is None else (len(y), count)
    if offset.shape not in (shape, shape[:1], ()):
        raise ValueError(f"offset has shape {offset.shape}, but the margins have shape {shape}.")
    check_finite("offset", offset)
    xp = array_module(y, offset)
    y, offset = (xp.broadcast_to(xp.asarray(a, float).T, shape[::-1]).T for a in (y, offset))
    if loss.labels in ("real", "targets") and loss.nonnegative:  # a function of the residual
        return Labelled(y - offset, loss, count)
    return Labelled(xp.stack([y, offset], axis=-1), with_offset(loss), count)


def _rows_of_labels(y: NDArray, loss: Loss, weights: Array, num_classes: int | None) -> Labelled:
    n, count = y.shape
    if n != len(weights) or count != (num_classes or count) or not count:
        wanted = len(weights), num_classes or "K"
        raise ValueError(f"y has shape {y.shape}, but a matrix of labels must have shape {wanted}.")
    check_finite("y", y)
    if loss.labels == "real":
        return Labelled(y, summed(loss), count)
    xp = array_module(y, weights)
    y = xp.where(xp.asarray(weights)[:, None] > 0, xp.asarray(y, float), 1 / count)
    totals = y.sum(axis=1, keepdims=True)
    sound = (y >= 0) & (abs(totals - 1) <= 1e-3)
    message = "Each row of a matrix y must hold probabilities: none negative, with a sum of 1."
    refuse_unless(np.all, message, sound)
    return Labelled(xp.where(sound, y / totals, np.nan), multinomial_of_probabilities(), count)


def _known_labels(y: np.ndarray, loss: Loss, weights: Array, num_classes: int | None) -> Labelled:
    shares = known(weights)
    live = np.ones(len(y), bool) if shares is None else shares > 0
    if loss.labels == "classes":
        y, num_classes = _class_numbers(y, num_classes)
        return Labelled(y, loss, num_classes)
    if loss.labels == "binary":
        classes = _classes(y[live])
        if len(classes) == 2:
            return Labelled(np.where(y == classes[1], 1, -1), loss)
        if loss == logistic() and y.dtype.kind == "f" and classes[0] >= 0 and classes[-1] <= 1:
            return Labelled(np.clip(y, 0, 1), logistic_of_proportions())
        shares_too = ", or proportions between 0 and 1" * (loss == logistic())
        raise ValueError(
            f"y has {len(classes)} classes, but loss={loss.name!r} takes two{shares_too}. "
            "Use loss='multinomial' for more, or a regression loss for real values."
        )
    if loss.labels in ("counts", "sizes"):
        allowed = y >= 0 if loss.labels == "counts" else y > 0
        if not allowed[live].all():
            rule = "not be negative" if loss.labels == "counts" else "be positive"
            raise ValueError(
                f"y must {rule} under loss={loss.name!r}, but holds {y[live].min():g}."
            )
        y = np.where(allowed, y, 1)
    return Labelled(y, loss)


def _classes(y: np.ndarray) -> np.ndarray:
    try:
        classes = np.unique(y)
    except TypeError:
        raise TypeError("y holds missing labels, or labels of types that do not compare.") from None
    if (classes != classes).any():
        raise ValueError("y must be finite, but holds NaN.")
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes.tolist()[0]!r}: a classifier needs two.")
    return classes


def _class_numbers(y: np.ndarray, num_classes: int | None) -> tuple[np.ndarray, int]:
    if num_classes is None:
        classes = _classes(y)
        if y.dtype.kind == "f" and len(classes) > max(len(y) // 2, 20) and (classes % 1).any():
            raise ValueError("y looks like real values, but loss='multinomial' takes classes.")
        y, num_classes = np.searchsorted(classes, y), len(classes)
    elif not np.isin(y, np.arange(num_classes)).all():
        raise ValueError(f"With num_classes={num_classes}, y must hold 0 to {num_classes - 1}.")
    return y, num_classes


def _traced_labels(y: NDArray, loss: Loss, weights: Array, num_classes: int | None) -> Labelled:
    """A bad label cannot be refused here. As NaN it keeps the run from converging."""
    if loss.labels == "classes":
        if num_classes is None:
            raise ValueError("A traced y needs num_classes=K, and must hold 0 to K - 1.")
        return Labelled(jnp.where((y >= 0) & (y < num_classes), y, -1), loss, num_classes)
    live = weights > 0
    if loss.labels == "sizes":
        return Labelled(jnp.where(y > 0, y, jnp.where(live, jnp.nan, 1)), loss)
    if loss.labels != "binary":
        return Labelled(y, loss)
    floating = jnp.issubdtype(y.dtype, jnp.floating)
    y = jnp.where(live, y, y[jnp.argmax(weights)])
    low, high = jnp.min(y), jnp.max(y)
    # A class on its own is the negative one if it is False, 0 or -1.
    positive = jnp.where(low == high, y > 0, y == high)
    two, signs = jnp.all((y == low) | (y == high)), jnp.where(positive, 1, -1)
    if loss != logistic() or not floating:
        return Labelled(jnp.where(two, signs, jnp.nan), loss)
    shares = (low >= 0) & (high <= 1)
    y = jnp.where(two & ~(shares & (low == high)), signs, jnp.where(shares, y, jnp.nan))
    return Labelled(y, logistic_of_proportions())
