import gc
import signal
import threading

import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import vrjax
from tests.support import logistic_problem
from vrjax.backend.compiling import Program
from vrjax.backend.host import one_blas_thread


def blas_threads():
    return {i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"}


@pytest.mark.slow
def test_the_users_blas_threads_are_given_back():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_threads()
        vrjax.solve(logistic_problem())
        assert blas_threads() == before


def test_solves_that_overlap_give_the_threads_back_too():
    entered, may_leave = threading.Event(), threading.Event()

    def other():
        with one_blas_thread():
            entered.set()
            may_leave.wait(60)

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, thread = blas_threads(), threading.Thread(target=other)
        with one_blas_thread():
            thread.start()
            entered.wait(60)
            assert blas_threads() == {1}
        may_leave.set()
        thread.join()
        assert blas_threads() == before


@pytest.fixture
def _ctrl_c_interrupts():
    """A shell starts its background jobs with Ctrl-C ignored."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("_ctrl_c_interrupts")
@pytest.mark.parametrize("presses, finished", [(1, [True]), (2, [])])
def test_one_ctrl_c_waits_for_the_trace_to_end_and_two_do_not(presses, finished):
    usual, seen = signal.getsignal(signal.SIGINT), []

    def function(x):
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
        seen.append(True)
        return jnp.sum(x)

    with pytest.raises(KeyboardInterrupt):
        Program(function)(np.ones(3))
    assert seen == finished and signal.getsignal(signal.SIGINT) is usual


@pytest.mark.parametrize("enabled", [True, False])
def test_the_collector_is_left_as_it_was_even_by_a_trace_that_fails(enabled):
    seen = []

    def function(x):
        seen.append(gc.isenabled())
        raise ArithmeticError

    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(ArithmeticError):
            Program(function)(np.ones(3))
        assert seen == [False] and gc.isenabled() == enabled
    finally:
        gc.enable()
