"""The file of a sweep: a NumPy archive of arrays, with a JSON header that arranges them.

In the header a plain value stands for itself, and anything else is `[kind, content]`.
"""

import collections
import functools
import json
import os
import pathlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.data.files import arrays_in, replacing
from vrjax.engine.result import Trace
from vrjax.penalties.penalty import LinearModel

FORMAT, VERSION = "vrjax sweep", 1

_OURS = {"LinearModel": LinearModel, "Trace": Trace}


@jax.tree_util.register_pytree_node_class
class Leaves(dict[str, np.ndarray]):
    """The arrays of a class that a file cannot name, by their paths and in their order."""

    def tree_flatten(self) -> tuple[list[np.ndarray], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, paths: tuple[str, ...], leaves: list[np.ndarray]) -> "Leaves":
        return cls(zip(paths, leaves, strict=True))


def write(path: str | os.PathLike[str], content: Mapping[str, object]) -> None:
    """Store nested containers of arrays and plain values."""
    arrays: dict[str, Any] = {}

    def describe(node: Any) -> object:
        if isinstance(node, jax.Array | np.ndarray | np.generic):
            array, name = np.asarray(node), f"array{len(arrays)}"
            # NumPy's format knows no bfloat16.
            arrays[name] = array.view(f"u{array.itemsize}") if array.dtype.kind == "V" else array
            return ["array", [name, array.dtype.name]]
        if node is None or isinstance(node, str | int | float):
            return node
        if type(node) in (list, tuple):
            return [type(node).__name__, [describe(item) for item in node]]
        if type(node) in (dict, collections.OrderedDict, Leaves):
            return [type(node).__name__, [[describe(k), describe(v)] for k, v in node.items()]]
        if isinstance(node, tuple) and hasattr(node, "_asdict"):
            kind = "ours" if type(node) in _OURS.values() else "namedtuple"
            return [kind, [type(node).__name__, describe(node._asdict())]]
        leaves = jax.tree.leaves_with_path(node)
        if leaves and leaves[0][1] is node:
            raise TypeError(f"A sweep that holds a {type(node).__name__} cannot be saved.")
        return describe(Leaves({jax.tree_util.keystr(at): leaf for at, leaf in leaves}))

    header = {"format": FORMAT, "version": VERSION, "content": describe(dict(content))}
    with replacing(pathlib.Path(path)) as file:
        np.savez_compressed(file, header=np.array(json.dumps(header)), **arrays)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """What `write` stored, with NumPy arrays."""
    foreign = ValueError(f"{path} is not a file that a sweep's save wrote, or it is damaged.")
    with open(path, "rb") as file, arrays_in(file, lambda _: foreign) as arrays:
        header = json.loads(str(arrays["header"]))
        version = header["version"] if header["format"] == FORMAT else None
        if version == VERSION:
            return _rebuild(header["content"], arrays)
    if version is None:
        raise foreign
    raise ValueError(
        f"{path} has format version {version}, and this vrjax reads version {VERSION}: upgrade it."
    )


def _rebuild(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if not isinstance(node, list):
        return node
    kind, content = node
    if kind == "array":
        return arrays[content[0]].view(jnp.dtype(content[1]))
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(_rebuild(item, arrays) for item in content)
    if kind in ("ours", "namedtuple"):
        name, fields = content[0], _rebuild(content[1], arrays)
        return (_OURS[name] if kind == "ours" else _namedtuple(name, tuple(fields)))(**fields)
    mapping = {"dict": dict, "OrderedDict": collections.OrderedDict, "Leaves": Leaves}[kind]
    return mapping((_rebuild(key, arrays), _rebuild(item, arrays)) for key, item in content)


_namedtuple = functools.cache(collections.namedtuple)
"""One class for each name and fields, so that two files give pytrees of the same structure."""
