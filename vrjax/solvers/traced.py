"""Keep traced programs beside JAX's persistent cache, so that a new process need not trace them.

JAX looks a program up only after it has traced and lowered it, which takes three times as long as
loading it. Here the key is the call itself. So only calls that run nothing but vrjax's own code are
kept: a user's function has no name that would change with its meaning.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pathlib
import pickle
import tempfile
import types
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import numpy as np
import optax
from jax.tree_util import PyTreeDef

_PLAIN = (type(None), bool, int, float, str)


class _ForeignError(Exception):
    """A call holds something that its key could not describe."""


def remembered(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function for `jax.jit`. With JAX's persistent cache off, nothing changes."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        file = _file(function, structure, leaves)
        if file is None:
            return function(*arguments)
        inputs = [leaf if isinstance(leaf, jax.Array) else None for leaf in leaves]

        def flat(inputs: list[Any]) -> Any:
            given = (a if b is None else b for a, b in zip(leaves, inputs, strict=True))
            return function(*jax.tree.unflatten(structure, given))

        arrays = jax.tree.leaves(inputs)
        program, outputs = _load(file) or _trace(flat, inputs, file)
        return jax.tree.unflatten(outputs, program.call(*arrays))

    return call


def _trace(function: Callable[..., Any], inputs: Any, file: pathlib.Path) -> tuple[Any, PyTreeDef]:
    """Export a function, and write it down with the structure of its outputs."""
    shapes, structure = jax.tree.flatten(jax.eval_shape(lambda: inputs))
    seen = []

    def on_arrays(*arrays: Any) -> tuple[Any, ...]:
        leaves, outputs = jax.tree.flatten(function(jax.tree.unflatten(structure, arrays)))
        seen.append(outputs)
        return tuple(leaves)

    program = jax.export.export(jax.jit(on_arrays))(*shapes)
    with contextlib.suppress(OSError):  # a cache that cannot be written is only slower
        content = pickle.dumps((program.serialize(), seen[0]))
        file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=file.parent) as folder:
            draft = pathlib.Path(folder, "draft")
            draft.write_bytes(hashlib.sha256(content).digest() + content)
            draft.replace(file)
    return program, seen[0]


def _load(file: pathlib.Path) -> tuple[Any, PyTreeDef] | None:
    """What `_trace` wrote; None if it is missing or damaged."""
    try:
        content = file.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[32:]).digest() != content[:32]:
        return None
    program, outputs = pickle.loads(content[32:])
    return jax.export.deserialize(program), outputs


def _file(function: Any, structure: PyTreeDef, leaves: list[Any]) -> pathlib.Path | None:
    """Where this call's program is kept; None if it is not to be."""
    settings = jax.config.values
    folder = settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder) or not settings["jax_enable_compilation_cache"]:
        return None
    # After an edit, there is no telling which version of the source this process runs.
    if jax.device_count() > 1 or not _IMPORTED or _source() != _IMPORTED:
        return None
    try:
        call = _describe((function, structure, leaves))
    except _ForeignError:
        return None
    versions = [package.__version__ for package in (jax, jaxlib, np, optax)]
    key = repr((call, _IMPORTED, versions, jax.default_backend(), sorted(settings.items())))
    return pathlib.Path(folder, "vrjax-traced", hashlib.sha256(key.encode()).hexdigest())


def _describe(value: Any) -> Any:
    """Plain values that are equal in two processes only if the program is."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, jax.core.Tracer):
        return repr(jax.typeof(value))
    if isinstance(value, PyTreeDef):
        return "node", _describe(value.node_data()), _describe(value.children())
    if isinstance(value, tuple | list):
        return _name(type(value)), [_describe(item) for item in value]
    if isinstance(value, type):
        return _name(value)
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return _name(value), value.__code__.co_firstlineno, _describe((cells, value.__defaults__))
    if dataclasses.is_dataclass(value):
        fields = [getattr(value, field.name) for field in dataclasses.fields(value)]
        return _name(type(value)), _describe(fields)
    raise _ForeignError


def _name(value: Any) -> str:
    """Of a class or function. A wrapper can borrow a name, but not the globals that go with it."""
    module = getattr(value, "__globals__", {}).get("__name__", value.__module__)
    if module.partition(".")[0] != "vrjax" and value not in (tuple, list, dict, type(None)):
        raise _ForeignError
    return f"{module}.{value.__qualname__}"


def _source() -> list[tuple[str, int, int]]:
    """The name, size and time of each of vrjax's files."""
    found = []
    for folder, _, names in os.walk(os.path.dirname(os.path.dirname(__file__))):
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            with contextlib.suppress(OSError):
                status = os.stat(path)
                found.append((path, status.st_size, status.st_mtime_ns))
    return sorted(found)


_IMPORTED = _source()
