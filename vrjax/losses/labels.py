"""Read the labels in the form that a loss wants."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._checks import check_count, check_finite, known
from vrjax._tree import is_traced
from vrjax._types import DType, Numbers
from vrjax.data.inputs import as_numbers, check_length
from vrjax.losses.catalogue import Loss


def as_labels(
    y: Numbers, loss: Loss, weights: Array, num_classes: int | None
) -> tuple[Array, int | None]:
    """Read the `y` argument in the form that the loss wants. Also return the number of classes."""
    if num_classes is not None:
        check_count("num_classes", num_classes, 2)
        if loss.labels != "classes":
            raise ValueError("num_classes applies only to loss='multinomial'.")
    if is_traced(y):
        y = jnp.asarray(y)
        check_length("y", y, len(weights))
        return _traced_labels(y, loss, weights.dtype, num_classes), num_classes

    y = np.asarray(y) if loss.labels in ("binary", "classes") else np.asarray(as_numbers("y", y))
    check_length("y", y, len(weights))
    if y.dtype.kind == "f":
        check_finite("y", y)
    if loss.labels == "binary":
        shares = known(weights)
        classes = _classes(y if shares is None else y[shares > 0])
        if len(classes) > 2:
            raise ValueError(
                f"y has {len(classes)} classes, but loss={loss.name!r} takes two. "
                "Use loss='multinomial' for more, or a regression loss for real values."
            )
        y = np.where(y == classes[1], 1, -1)
    elif loss.labels == "classes":
        return _class_numbers(y, num_classes)
    elif loss.labels == "counts" and (y < 0).any():
        raise ValueError(f"y must not be negative under loss={loss.name!r}, but holds {y.min():g}.")
    with np.errstate(over="ignore"):
        y = y.astype(weights.dtype)
    check_finite("y", y)
    return jax.device_put(y), None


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


def _class_numbers(y: np.ndarray, num_classes: int | None) -> tuple[Array, int]:
    if num_classes is None:
        classes = _classes(y)
        if y.dtype.kind == "f" and len(classes) > max(len(y) // 2, 20) and (classes % 1).any():
            raise ValueError("y looks like real values, but loss='multinomial' takes classes.")
        y, num_classes = np.searchsorted(classes, y), len(classes)
    elif not np.isin(y, np.arange(num_classes)).all():
        raise ValueError(f"With num_classes={num_classes}, y must hold 0 to {num_classes - 1}.")
    return jax.device_put(y.astype(np.int32)), num_classes


def _traced_labels(y: Array, loss: Loss, dtype: DType, num_classes: int | None) -> Array:
    if loss.labels == "classes":
        if num_classes is None:
            raise ValueError("A traced y needs num_classes=K, and must hold 0 to K - 1.")
        return jnp.where((y >= 0) & (y < num_classes), y, -1).astype(jnp.int32)
    if loss.labels == "binary":
        # A third class cannot be refused here; as NaN it keeps the run from converging.
        y = jnp.where(y == jnp.max(y), 1, jnp.where(y == jnp.min(y), -1, jnp.nan))
    return y.astype(dtype)
