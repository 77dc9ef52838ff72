"""The axes of a grid, and the value that each lane has along them."""

import dataclasses
import numbers
from collections.abc import Iterable
from typing import TypeAlias

import jax
import numpy as np

from vrjax._tree import is_traced
from vrjax._types import NDArray

Label: TypeAlias = str | int | float | bool | None
"""A value along an axis. One of any other type, such as a schedule, is known by a name."""


@dataclasses.dataclass(frozen=True)
class Axis:
    """One swept option. A result stores each lane's number, or else the place of its label.

    Attributes:
        labels: Its values, unless they are all numbers.
        exact: Its numbers as they were given, before JAX rounded them.
    """

    name: str
    labels: tuple[Label, ...] = ()
    exact: tuple[float, ...] = dataclasses.field(default=(), compare=False)

    def read(self, stored: NDArray) -> NDArray:
        """The values that some stored numbers stand for."""
        if is_traced(stored):
            return stored
        stored = np.asarray(stored)
        if self.labels:
            return np.array(self.labels, object)[stored.ravel().astype(int)].reshape(stored.shape)
        if not self.exact:
            return stored
        exact = np.array(self.exact)
        matches = stored[..., None] == exact.astype(stored.dtype)
        return exact[matches.argmax(axis=-1)] if matches.any(axis=-1).all() else stored


def make_axis(name: str, values: Iterable[object]) -> tuple[Axis, NDArray]:
    """An axis, and what a result stores for each of its values."""
    if isinstance(values, jax.Array) and is_traced(values):
        return Axis(name), values
    labels = [label_of(value) for value in values]
    if all(is_number(label) for label in labels):
        exact = np.array(labels)
        stored = exact.astype(jax.dtypes.canonicalize_dtype(exact.dtype))
        return Axis(name, exact=tuple(exact.tolist())), stored
    distinct = [
        f"{label} ({count + 1})" if (count := labels[:place].count(label)) else label
        for place, label in enumerate(labels)
    ]
    return Axis(name, tuple(distinct)), np.arange(len(labels), dtype=np.int32)


def is_number(value: object) -> bool:
    """Whether it is one real number, perhaps traced, and not a flag."""
    if isinstance(value, jax.Array | np.ndarray):
        return value.ndim == 0 and value.dtype.name.startswith(("int", "uint", "float", "bfloat"))
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def label_of(value: object) -> Label:
    """A plain value as it is, and a name for any other."""
    if isinstance(value, np.generic | np.ndarray | jax.Array) and value.ndim == 0:
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    keywords = getattr(value, "keywords", {})  # of a `functools.partial`
    named = getattr(value, "func", value)
    name = getattr(named, "name", None) or getattr(named, "__name__", type(value).__name__)
    options = [f"{option}={text(label_of(given))}" for option, given in keywords.items()]
    return ", ".join([str(name).strip("<>"), *options])


def text(label: object) -> str:
    """A value as a table or a legend shows it."""
    return f"{label:.3g}" if isinstance(label, float | np.floating) else str(label)
