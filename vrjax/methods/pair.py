"""Make an optax transformation of an `init` and an `update` that agree on their state."""

from collections.abc import Callable
from typing import Any, Concatenate, TypeVar

import optax

from vrjax._checks import check_params_given
from vrjax._types import Params

State = TypeVar("State")
"""An algorithm's own state: a pytree of arrays, usually a NamedTuple."""


def optax_pair(
    name: str,
    init: Callable[[Params], State],
    update: Callable[Concatenate[Params, State, Params, ...], tuple[Params, State]],
    *,
    needs_gradient: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """The transformation, which refuses a call that leaves out what `update` needs."""

    def checked(updates: Any, state: Any, params: Any = None, **extra: object) -> tuple[Any, Any]:
        check_params_given(name, params)
        if needs_gradient:
            check_gradient_given(name, updates)
        return update(updates, state, params, **extra)

    return optax.GradientTransformationExtraArgs(init, checked)  # type: ignore[arg-type]


def check_gradient_given(name: str, gradient: Params | None) -> None:
    """Refuse the `None` that only a method with a problem of its own can take."""
    if gradient is None:
        raise ValueError(f"{name} needs the gradient: call update(grads, state, params).")
