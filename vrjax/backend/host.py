"""What the host process must do while a program is traced and run. All of it is undone after."""

import contextlib
import functools
import gc
import signal
import threading
from collections.abc import Iterator
from types import FrameType

import scipy.linalg  # noqa: F401 (it loads the BLAS that JAX factorises with)
import threadpoolctl

_LIMITING = threading.Lock()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """After a factorisation BLAS's threads spin, and take the cores from XLA's.

    The limit is the whole process's, so only one thread at a time may set it, and then lift it.
    """
    with contextlib.ExitStack() as held:
        if _LIMITING.acquire(blocking=False):
            held.callback(_LIMITING.release)
            held.enter_context(_libraries().limit(limits=1))
        yield


@contextlib.contextmanager
def collection_paused() -> Iterator[None]:
    """A trace makes so many lasting objects that Python would search its whole heap for cycles."""
    with contextlib.ExitStack() as held:
        if gc.isenabled():
            held.callback(gc.enable)
            gc.disable()
        yield


@contextlib.contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Hold back one Ctrl-C until the block ends. A second one goes through at once.

    JAX cannot always unwind from the middle of a trace, and later calls then meet its tracers.
    """
    usual = signal.getsignal(signal.SIGINT)
    if not callable(usual) or threading.current_thread() is not threading.main_thread():
        yield
        return
    held: list[FrameType | None] = []

    def hold(number: int, frame: FrameType | None) -> None:
        held.append(frame)
        signal.signal(signal.SIGINT, usual)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if held:
        usual(signal.SIGINT, held.pop())
