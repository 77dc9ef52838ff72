"""Compile and run the solvers' own programs in the way that suits a CPU. No JAX setting changes."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import jaxlib
import scipy.linalg  # noqa: F401 (it loads the BLAS that JAX factorises with)
import threadpoolctl

from vrjax._tree import is_staging, is_traced


class Program:
    """`jax.jit`, with options that a call from outside any other `jit` may give the compiler.

    Args:
        function: What to compile.
        small_steps: `first argument ->` whether the program is mostly a loop of small steps.
        lanes: Whether it is vmapped.
        **keywords: For `jax.jit`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        small_steps: Callable[[Any], bool] = lambda _: False,
        lanes: bool = False,
        **keywords: Any,
    ) -> None:
        self._small_steps = small_steps
        self.plain = jax.jit(function, **keywords)
        self._tuned = functools.cache(
            lambda small: jax.jit(function, compiler_options=_options(small, lanes), **keywords)
        )

    def __call__(self, *arguments: Any) -> Any:
        if not _tunable() or is_traced(arguments) or is_staging():
            return self.plain(*arguments)
        with one_blas_thread():
            result = self._tuned(self._small_steps(arguments[0]))(*arguments)
            return jax.block_until_ready(result)


def _tunable() -> bool:
    """The options are XLA's own and change between releases, so others get its defaults."""
    return jax.default_backend() == "cpu" and jaxlib.__version__.startswith("0.10.")


def _options(small_steps: bool, lanes: bool) -> dict[str, Any]:
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 8)}
    if not lanes:
        # The older code generator compiles sooner. Its code is as quick, except on small matrices.
        options["xla_cpu_use_fusion_emitters"] = False
    # This pass adds up to a third to the time to compile. It changes only short sums' rounding.
    unwanted = ["tree_reduction_rewriter"]
    if small_steps:
        # XLA prices a gather by the array that it reads, and would share out a few rows' worth.
        unwanted.append("cpu-parallel-task-assigner")
    return options | {"xla_disable_hlo_passes": ",".join(unwanted)}


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """After a factorisation BLAS's threads spin, and take the cores from XLA's."""
    return _libraries().limit(limits=1)
