"""Names for what flows through vrjax."""

from collections.abc import Mapping, Sequence
from dataclasses import Field
from typing import Any, ClassVar, Protocol, TypeAlias, TypeVar

import numpy as np
import numpy.typing
from jax import Array


class Node(Protocol):
    """A pytree that is a dataclass, as Equinox's modules and Flax's structs are."""

    __dataclass_fields__: ClassVar[dict[str, Field[object]]]


class SparseMatrix(Protocol):
    """A SciPy sparse matrix of any format, or JAX's BCOO or BCSR."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def ndim(self) -> int: ...


class RowSource(Protocol):
    """Rows that are read when they are wanted, as from an HDF5 dataset."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: Any, /) -> "Examples": ...


Scalar: TypeAlias = float | np.floating | np.ndarray | Array
"""A Python number or a zero-dimensional array, possibly traced."""

Params: TypeAlias = Scalar | Sequence["Params"] | Mapping[str, "Params"] | Node
"""A pytree of floating-point arrays: a point, a gradient or an update."""

NDArray: TypeAlias = Array | np.ndarray
"""An array on a device or on the host."""

DType: TypeAlias = np.dtype
"""The dtype that an array has. An argument that names one is a `jax.typing.DTypeLike`."""

Numbers: TypeAlias = numpy.typing.ArrayLike
"""What NumPy can read as an array: a number, nested lists, an array, a Series or a DataFrame."""

Matrix: TypeAlias = Numbers | SparseMatrix | RowSource
"""What a user may give as `X`, with one row for each example."""

Examples: TypeAlias = Matrix | Sequence["Examples"] | Mapping[str, "Examples"] | Node
"""A pytree of arrays that share a leading axis of examples."""

Rows: TypeAlias = Array | np.ndarray
"""A vector of row numbers, which may repeat."""

Key: TypeAlias = int | np.integer | Array | np.ndarray | None
"""What seeds a method: a JAX key, its words, or an integer. None is 0."""

Tree = TypeVar("Tree")
"""Any pytree, in a function whose result has the structure of its argument."""
