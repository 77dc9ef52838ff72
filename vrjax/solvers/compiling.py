"""Compile and run the solvers' own programs in the way that suits a CPU. No JAX setting changes."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jaxlib
import scipy.linalg  # noqa: F401 (it loads the BLAS that JAX factorises with)
import threadpoolctl

from vrjax._tree import is_staging, is_traced
from vrjax.solvers.traced import remembered


class Tuning(NamedTuple):
    """What is known of a program that XLA does not find out for itself.

    Attributes:
        one_thread: Its loops are too short to repay waking other threads.
        fused_sums: Its long sums are taken by `blocked_sum`, so that they stay accurate when XLA
            fuses them with their terms.
    """

    one_thread: bool = False
    fused_sums: bool = False


class Program:
    """`jax.jit`, with options that a call from outside any other `jit` may give the compiler.

    Args:
        function: What to compile.
        tuning: `first argument ->` a `Tuning`.
        lanes: Whether it is vmapped.
        **keywords: For `jax.jit`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        tuning: Callable[[Any], Tuning] = lambda _: Tuning(),
        lanes: bool = False,
        **keywords: Any,
    ) -> None:
        self._tuning, kept = tuning, remembered(function)
        self.plain = jax.jit(function, **keywords)
        self._tuned = functools.cache(
            lambda tuning: jax.jit(kept, compiler_options=_options(tuning, lanes), **keywords)
        )

    def __call__(self, *arguments: Any) -> Any:
        if not _tunable() or is_traced(arguments) or is_staging():
            return self.plain(*arguments)
        with one_blas_thread():
            result = self._tuned(self._tuning(arguments[0]))(*arguments)
            return jax.block_until_ready(result)


def _tunable() -> bool:
    """The options are XLA's own and change between releases, so others get its defaults."""
    return jax.default_backend() == "cpu" and jaxlib.__version__.startswith("0.10.")


def _options(tuning: Tuning, lanes: bool) -> dict[str, Any]:
    options: dict[str, Any] = {"xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 8)}
    if not lanes:
        # The older code generator compiles sooner. Its code is as quick, except on small matrices.
        options["xla_cpu_use_fusion_emitters"] = False
        if tuning.fused_sums:
            # By default a sum's terms are stored, and a library adds them up on other threads.
            options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
            options["xla_cpu_prefer_vector_width"] = 512
    # This pass adds up to a third to the time to compile. It changes only short sums' rounding.
    unwanted = ["tree_reduction_rewriter"]
    if tuning.one_thread:
        unwanted.append("cpu-parallel-task-assigner")
    return options | {"xla_disable_hlo_passes": ",".join(unwanted)}


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


def one_blas_thread() -> contextlib.AbstractContextManager[Any]:
    """After a factorisation BLAS's threads spin, and take the cores from XLA's."""
    return _libraries().limit(limits=1)
