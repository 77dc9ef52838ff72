"""What the host process must do while a program is traced and run. All of it is undone after."""

import contextlib
import functools
import signal
import threading
from collections.abc import Iterator
from types import FrameType

import scipy.linalg  # noqa: F401 (it loads the BLAS that JAX factorises with)
import threadpoolctl


class _OneBlasThread:
    """The limit is the whole process's, so the first solve sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> threadpoolctl.ThreadpoolController:
        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(self._libraries.limit(limits=1))
            self._users += 1

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def one_blas_thread() -> contextlib.AbstractContextManager[None]:
    """After a factorisation BLAS's threads spin, and take the cores from XLA's."""
    return _ONE_BLAS_THREAD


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
