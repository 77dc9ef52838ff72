"""Names for what flows through vrjax."""

from collections.abc import Mapping, Sequence
from dataclasses import Field
from typing import ClassVar, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array


class Node(Protocol):
    """A pytree that is a dataclass, as Equinox's modules and Flax's structs are."""

    __dataclass_fields__: ClassVar[dict[str, Field[object]]]


Scalar: TypeAlias = float | np.floating | np.ndarray | Array
"""A Python number or a zero-dimensional array, possibly traced."""

Params: TypeAlias = Scalar | Sequence["Params"] | Mapping[str, "Params"] | Node
"""A pytree of floating-point arrays: a point, a gradient or an update."""

Rows: TypeAlias = Array | np.ndarray
"""A vector of row numbers, which may repeat."""

Key: TypeAlias = int | Array | np.ndarray | None
"""What seeds a method: a JAX key, its words, or an integer. None is 0."""

Tree = TypeVar("Tree")
"""Any pytree, in a function whose result has the structure of its argument."""
