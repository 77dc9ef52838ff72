"""Cope with the checks that a user has JAX make of their own code."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def lenient(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Run a function of vrjax's own under JAX's standard rules, or say which check is in the way.

    vrjax broadcasts, and mixes counts with reals, on purpose. So strict promotion is set aside.

    A `shard_map` checks that each loop keeps track of which values differ between devices, and a
    count that starts at zero does not. Only the `shard_map`'s author can turn that check off.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Output:
        dtypes, ranks = jax.numpy_dtype_promotion, jax.numpy_rank_promotion
        try:
            if dtypes.value == "standard" and ranks.value == "allow":
                return function(*arguments, **named)
            with dtypes("standard"), ranks("allow"):
                return function(*arguments, **named)
        except TypeError as error:
            if "varying" not in str(error) or not jax.sharding.get_abstract_mesh().manual_axes:
                raise
            raise TypeError(
                "For vrjax to work on values that differ between devices, give your jax.shard_map "
                "check_vma=False. Or let vrjax.sweep(..., mesh=) spread the runs."
            ) from error

    return call
