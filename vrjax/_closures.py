"""Recognise a function that was made again from the same code and the same plain values."""

import collections
import functools
import sys
import types
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import numpy as np

Kept = TypeVar("Kept")

_PLAIN = (bool, int, float, str, type, types.NoneType, types.ModuleType, np.generic, np.dtype)


def recipe(value: object, within: tuple[int, ...] = ()) -> Hashable:
    """What a function is made of. Two with equal recipes do the same, whatever globals they read.

    Raises:
        ValueError: If it holds anything but functions and plain values, such as an array.
    """
    if isinstance(value, _PLAIN):
        return type(value), value
    parts: object
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        own: Hashable = _unplaced(value.__code__), id(value.__globals__)
        parts = cells, value.__defaults__, value.__kwdefaults__, vars(value)
    elif type(value) is functools.partial:
        own, parts = "partial", (value.func, value.args, value.keywords)
    elif isinstance(value, tuple | list | dict):
        own, parts = type(value), value.items() if isinstance(value, dict) else value
    elif hasattr(value, "__dataclass_fields__") and hasattr(value, "__dict__"):
        own, parts = "dataclass", (type(value), vars(value))
    else:
        raise ValueError(f"It holds a {type(value).__name__}.")
    if id(value) in within:
        raise ValueError("It holds itself.")
    return own, *(recipe(part, (*within, id(value))) for part in parts)


def _unplaced(code: types.CodeType) -> types.CodeType:
    """The code, wherever in its cell or file it stands."""
    inner = (_unplaced(c) if isinstance(c, types.CodeType) else c for c in code.co_consts)
    return code.replace(co_firstlineno=1, co_linetable=b"", co_consts=tuple(inner))


def made_alike(one: object, other: object) -> bool:
    """Whether two functions have recipes, and the same."""
    try:
        return recipe(one) == recipe(other)
    except ValueError:
        return False


def latest(function: Callable[..., object]) -> Callable[..., object]:
    """The function that now has this one's name, which a pickle needs, if that is made alike."""
    module = sys.modules.get(getattr(function, "__module__", ""))
    named = getattr(module, getattr(function, "__qualname__", ""), function)
    return named if made_alike(named, function) else function


class Recent(Generic[Kept]):
    """The last few things seen, each of which stands in for any that is made in the same way.

    Args:
        size: How many to keep.
        describe: Gives a thing's `recipe`.
    """

    def __init__(self, size: int, describe: Callable[[Kept], Hashable]) -> None:
        self._kept, self._describe = collections.deque[Kept](maxlen=size), describe

    def like(self, new: Kept) -> Kept:
        """One seen earlier that has this recipe now, or else the thing itself."""
        wanted = self._recipe(new)
        if wanted is None:
            return new
        for old in list(self._kept):
            if self._recipe(old) == wanted:  # a closure's variables may have been assigned since
                return old
        self._kept.append(new)
        return new

    def _recipe(self, thing: Kept) -> Hashable:
        try:
            return self._describe(thing)
        except ValueError:
            return None
