"""What the hosts of a run over several processes must tell each other."""

import jax
import numpy as np

from vrjax._types import Numbers
from vrjax.problems.base import Problem
from vrjax.problems.spread.sharded import Sharded


def spans_processes(problem: Problem) -> bool:
    """Whether other processes are running the same call."""
    return isinstance(problem, Sharded) and problem.mesh.is_multi_process


def stack_over_processes(array: Numbers) -> np.ndarray:
    """Each process's host array, along a new first axis."""
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(np.asarray(array))


def agreed(problem: Problem, value: float) -> float:
    """The first process's value. Clocks differ, but every process must launch the same rounds."""
    return float(stack_over_processes(np.float32(value))[0]) if spans_processes(problem) else value


def to_host(array: jax.Array) -> np.ndarray:
    """The whole of an array, even if other processes hold parts of it."""
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental.multihost_utils import process_allgather

    return process_allgather(array, tiled=True)
