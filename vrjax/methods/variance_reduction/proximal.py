"""The proximal step, as the last link of an optax chain."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_real
from vrjax._tree import like
from vrjax._types import Params
from vrjax.methods.pair import optax_pair
from vrjax.penalties.penalty import Penalty, as_penalty


class ProximalState(NamedTuple):
    """The number of steps so far, for a schedule."""

    count: Array  # type: ignore[assignment]

    @property
    def applies_penalty(self) -> bool:
        return True


def proximal(
    learning_rate: optax.ScalarOrSchedule, penalty: Penalty | None
) -> optax.GradientTransformationExtraArgs:
    """Turn a gradient g of the loss into the update that leads to `prox(x - η g)`.

    It takes the place of `optax.scale_by_learning_rate` at the end of a chain. See Parikh and
    Boyd, "Proximal Algorithms".

    Args:
        learning_rate: η, or a schedule.
        penalty: One from `vrjax.penalties`, a problem's `penalty`, or None for a plain step.

    Example:
        >>> import jax.numpy as jnp, optax, vrjax
        >>> opt, params = vrjax.proximal(0.5, vrjax.penalties.l1(1.0)), jnp.array([1.0, 3.0])
        >>> updates, state = opt.update(jnp.ones(2), opt.init(params), params)
        >>> optax.apply_updates(params, updates).tolist()
        [0.0, 2.0]
    """
    if not callable(learning_rate):
        check_real("learning_rate", learning_rate, positive=True)
    regulariser = as_penalty(penalty)

    def init(params: Params) -> ProximalState:
        regulariser.check(params)
        return ProximalState(jnp.zeros((), jnp.int32))

    def update(
        updates: Params | None, state: ProximalState, params: Params, **extra: object
    ) -> tuple[Params, ProximalState]:
        if updates is None:
            raise ValueError(
                "proximal needs a gradient: pass one, or put a link such as "
                "vrjax.svrg_gradient(problem) before it in the chain."
            )
        step = learning_rate(state.count) if callable(learning_rate) else learning_rate
        moved = regulariser.prox(optax.tree.add_scale(params, -step, updates), step)
        count = jnp.asarray(optax.safe_increment(state.count))
        return like(optax.tree.sub(moved, params), params), ProximalState(count)

    return optax_pair("proximal", init, update)
