"""Compile and run the solvers' own programs in the way that suits a CPU. No JAX setting changes."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np

from vrjax.backend.devices import home_of, tracing_for
from vrjax.backend.host import collection_paused, interrupt_deferred, one_blas_thread
from vrjax.backend.releases import is_transforming, on_host

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Option = bool | int | str

_ARRAYS = jax.Array, np.ndarray, np.generic


class Tuning(NamedTuple):
    """What is known of a program that XLA does not find out for itself.

    Attributes:
        one_thread: Its loops are too short to repay waking other threads.
        fused_sums: Those of its long sums that must be accurate are taken by `blocked_sum`, so XLA
            may fuse each sum with its terms. `fuses_sums` tells the traced code.
        lanes: It is vmapped.
        grams: Much of its time goes into products of the form `A.T @ A`.
        few_turns: Its loops repeat nothing that is dear, so what is the same in every turn is not
            worth the kernels that would work it out beforehand.
        long_turns: Each turn of its loops reads much of a large array. XLA would make one kernel
            of such a loop as it does of a small one, and run it on one thread.
        wide_vectors: It gains from AVX-512's full width, where the CPU has that. Sparse products in
            float32 lose by it.
    """

    one_thread: bool = False
    fused_sums: bool = False
    lanes: bool = False
    grams: bool = False
    few_turns: bool = False
    long_turns: bool = False
    wide_vectors: bool = False


class Program(Generic[Arguments, Output]):
    """`jax.jit`, with options that a call from outside any other `jit` may give the compiler.

    Args:
        function: What to compile. It runs where its arguments live.
        tuning: `first argument ->` a `Tuning`.
        static_argnames: For `jax.jit`.
    """

    def __init__(
        self,
        function: Callable[Arguments, Output],
        tuning: Callable[..., Tuning] = lambda _: Tuning(),
        static_argnames: Sequence[str] = (),
    ) -> None:
        jit = functools.partial(jax.jit, function, static_argnames=static_argnames or None)
        self._tuning, self.plain = tuning, jit()
        self._tuned = functools.cache(lambda tuning: jit(compiler_options=cpu_options(tuning)))

    def __call__(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Output:
        if not on_host(arguments, named):
            return self.plain(*arguments, **named)
        device, tuning = home_of(arguments), self._tuning(arguments[0])
        on_cpu = device.platform == "cpu"
        function = self._tuned(tuning) if on_cpu else self.plain
        fused_sums = tuning.fused_sums and not tuning.lanes
        with tracing_for(device, fused_sums=fused_sums), one_blas_thread():
            with interrupt_deferred(), collection_paused():
                result = function(*arguments, **named)
            return jax.block_until_ready(result) if on_cpu else result

    def eval_shape(self, *arguments: Arguments.args, **named: Arguments.kwargs) -> Output:
        """The shapes of the result, from a trace that a vmapped program can use again."""
        if not on_host(arguments, named):
            return self.plain.eval_shape(*arguments, **named)
        with tracing_for(home_of(arguments)), collection_paused():
            return self.plain.eval_shape(*arguments, **named)


def at_once(method: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Compile a problem's method whole, for a call that passes arrays and is not being traced.

    One operation at a time, a first call would compile dozens of programs, and every call its
    loops. Options that can be given only by name are static. A user's subclass may read a global
    that no trace would see change, so it is left alone.
    """
    options = [*(method.__kwdefaults__ or ())]
    whole = jax.jit(method, static_argnames=options)

    def suits(problem: object = None, /, *rest: object, **named: object) -> bool:
        if not type(problem).__module__.startswith("vrjax.") or is_transforming():
            return False
        fixed = [named.pop(name, None) for name in options]
        leaves = jax.tree.leaves((problem, rest, named))  # a mask would set a shape
        arrays = all(isinstance(leaf, _ARRAYS) and leaf.dtype != bool for leaf in leaves)
        return arrays and all(isinstance(value, int | None) for value in fixed)

    @functools.wraps(method)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Output:
        return (whole if suits(*arguments, **named) else method)(*arguments, **named)

    return call


def shares_evenly(rows: int) -> bool:
    """Whether threads can speed up work on each of that many rows.

    If their shares are unequal, XLA tests each index and uses no vector instructions. An
    exponential then takes five times as long, which only many cores make up for.
    """
    return rows % 2 == 0 or (os.cpu_count() or 1) > 4


def cpu_options(tuning: Tuning) -> dict[str, Option]:
    """The options that suit a program, less those that this release of XLA does not take."""
    options: dict[str, Option] = {}
    if not tuning.lanes:
        # Where XLA still has its older code generator, that compiles sooner.
        options["xla_cpu_use_fusion_emitters"] = False
        if tuning.fused_sums or tuning.grams:
            # By default a library takes over. It has a sum's terms stored and adds them up on other
            # threads, and takes twice as long over a Gram matrix.
            jobs = {"REDUCE": not tuning.fused_sums, "INDIVIDUAL_DOT": not tuning.grams}
            left = (f"LIBRARY_FUSION_TYPE_{job}" for job, given in jobs.items() if given)
            options["xla_cpu_experimental_ynn_fusion_type"] = ",".join(left)
    if tuning.wide_vectors:
        options["xla_cpu_prefer_vector_width"] = 512
    # This pass adds up to a third to the time to compile. It changes only short sums' rounding.
    unwanted = ["tree_reduction_rewriter"]
    if tuning.few_turns:
        unwanted.append("while-loop-invariant-code-motion")
    if tuning.long_turns:
        unwanted.append("small-while-loop-hoisting")
    if tuning.one_thread:
        unwanted.append("cpu-parallel-task-assigner")
    options["xla_disable_hlo_passes"] = ",".join(unwanted)
    return {name: value for name, value in options.items() if is_accepted(name, value)}


@functools.cache
def is_accepted(name: str, value: Option) -> bool:
    """Whether the CPU's compiler takes an option. They come and go, so the only way is to try."""
    try:
        with jax.default_device("cpu"):
            jax.jit(lambda: None).lower().compile({name: value})
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
    return True
