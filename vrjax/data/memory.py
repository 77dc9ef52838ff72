"""Host arrays that JAX can adopt without a copy, in memory that is quick to touch.

The first touch of a page can take longer than all the work on it, above all in a virtual machine.
So the last long stretch to fall out of use is kept for the next problem. The system may still take
its pages back whenever it wants them.
"""

import contextlib
import gc
import itertools
import math
import mmap
import weakref
from collections import deque
from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike

_LINE, _HUGE_PAGE = 64, 1 << 21

_spare: deque[mmap.mmap] = deque(maxlen=1)
"""A deque needs no lock, which a finaliser could not safely wait for."""


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """`np.empty`, for `jax.device_put` on a CPU."""
    return aligned_together([(shape, dtype)])[0]


def aligned_together(wanted: Sequence[tuple[tuple[int, ...], DTypeLike]]) -> list[np.ndarray]:
    """Several such arrays, given their shapes and dtypes, in one stretch of memory."""
    sizes = [math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in wanted]
    *starts, total = itertools.accumulate((size + -size % _LINE for size in sizes), initial=0)
    memory = _stretch(total)
    return [
        memory[start : start + size].view(dtype).reshape(shape)
        for start, size, (shape, dtype) in zip(starts, sizes, wanted, strict=True)
    ]


def _stretch(size: int) -> np.ndarray:
    """At least that many bytes. A long stretch fills whole huge pages."""
    if 2 * size < _HUGE_PAGE or not hasattr(mmap, "MADV_FREE"):
        return _aligned(np.empty(size + _LINE, np.uint8), _LINE)
    size += -size % _HUGE_PAGE + _HUGE_PAGE
    pages = _take_spare(size) or _fresh(size)
    memory = np.frombuffer(pages, np.uint8)  # every view of it keeps it alive, and so does JAX
    weakref.finalize(memory, _set_aside, pages).atexit = False
    return _aligned(memory, _HUGE_PAGE)


def _aligned(memory: np.ndarray, unit: int) -> np.ndarray:
    return memory[-memory.ctypes.data % unit :]


def _take_spare(size: int) -> mmap.mmap | None:
    """The spare, if it suits. One that does not is let go, so that it adds to no peak."""
    gc.collect(0)  # JAX holds the memory of its dead arrays until a collection or its next call
    with contextlib.suppress(IndexError):
        pages = _spare.pop()
        if size <= len(pages) <= 2 * size:
            return pages
    return None


def _fresh(size: int) -> mmap.mmap:
    try:  # an eighth more, left untouched, lets it serve a slightly larger problem next
        pages = mmap.mmap(-1, size + size // 8, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"There is no room for {size / 1e9:.3g} GB of data.") from error
    with contextlib.suppress(AttributeError, OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pages


def _set_aside(pages: mmap.mmap) -> None:
    with contextlib.suppress(OSError):  # a system that could not take it back gets it now
        pages.madvise(mmap.MADV_FREE)
        _spare.append(pages)
