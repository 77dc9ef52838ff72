"""Let a guard undo a stage that overflows in the caller's own loop.

No additive update leads back from inf or NaN, so the caller's params must never get there. For the
rest of such a stage they wait at the last accepted point, and the method goes on with NaN, as it
does in `solve`, until its guard refuses the stage. A negative `caution` marks that time.
"""

import jax
import jax.numpy as jnp
import optax

from vrjax._types import Params
from vrjax.methods.stages.state import Point, StagedState
from vrjax.methods.step_size import Guard


def for_method(state: StagedState, params: Point) -> Point:
    """The point that the method has reached, given the caller's."""
    if state.guard is None:
        return params
    lost = state.guard.caution < 0
    return jax.tree.map(lambda leaf: jnp.where(lost, jnp.nan, leaf), params)


def noting(state: StagedState, move: Params) -> StagedState:
    """The state, marked if a step's move is not finite."""
    if state.guard is None:
        return state
    finite, caution = jnp.isfinite(optax.tree.norm(move, ord=1)), state.guard.caution
    caution = jnp.where(finite, caution, -jnp.abs(caution))
    return state._replace(guard=state.guard._replace(caution=caution))


def for_caller(state: StagedState, params: Params) -> Params:
    """The point that the caller should go to, given the method's."""
    guard = state.guard
    if guard is None:
        return params
    accepted = guard.accepted.params if isinstance(guard, Guard) else guard.accepted
    return optax.tree.where(guard.caution < 0, accepted, params)
