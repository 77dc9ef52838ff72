"""One spelling for what JAX has changed between the releases that vrjax supports."""

import contextlib

import jax
import jax.experimental
import jax.extend.core
import numpy as np

from vrjax._tree import is_traced

BARRIERS_STOP_FUSION = jax.__version_info__ >= (0, 12, 1)
"""Earlier compilers for a CPU may drop an optimisation barrier before they form their kernels."""

ASKING_FOR_PRECISION_IS_SLOW = jax.__version_info__ >= (0, 12, 2)
"""A CPU then uses no vector instructions for a product that it compiles itself."""

SPLITS_LOOPS_FOR_THREADS = jax.__version_info__ >= (0, 12, 2)
"""A CPU then makes no single kernel of a loop in which threads seem to have work to share."""


def enable_x64(on: bool = True) -> contextlib.AbstractContextManager[None]:
    """A context in which JAX has, or has not, 64-bit types."""
    home = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(on)


def _trace_state() -> object:
    home = jax.extend.core if hasattr(jax.extend.core, "get_opaque_trace_state") else jax.core
    return home.get_opaque_trace_state(None)


with jax.core.eval_context():
    _EAGER = _trace_state()


def is_transforming() -> bool:
    """Tell whether `jit`, `vmap`, `grad` or the like is at work."""
    return _trace_state() != _EAGER


def is_staging() -> bool:
    """Tell whether an outer `jit` or loop is recording, even if it passed us no traced value."""
    return is_transforming() and is_traced(jax.device_put(np.int32(0)))


def on_host(*trees: object) -> bool:
    """Tell whether Python may drive a run on these: nothing is traced, and nothing is recording."""
    return not (is_traced(trees) or is_staging())


def may_be_captured(arguments: object) -> bool:
    """Tell whether a transformation is at work whose values, if any, hide in a user's closure."""
    return is_transforming() and not is_traced(arguments)
