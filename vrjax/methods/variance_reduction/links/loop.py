"""What the links share when they take no problem, and the caller's loop makes the batches."""

from collections.abc import Callable
from typing import Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count, check_real, refuse_traced
from vrjax._tree import is_traced, like, ratio
from vrjax._types import Params, Scalar
from vrjax.methods.pair import State, optax_pair, widened
from vrjax.methods.step_size import Schedule
from vrjax.methods.variance_reduction.estimator import at_step, weighted
from vrjax.methods.variance_reduction.links.batch import Batch, scalar_dtype

_MEMORY = 0.98
"""What is left of the measured variances after one more step."""


class LinkState(NamedTuple, Generic[State]):
    """The state of a link that takes no problem.

    Attributes:
        step: The updates so far. It is not `count`, which `optax.tree.get` should find in Adam.
        variance_removed: The share of the batches' variance that the link has removed, over about
            the last 50 steps: 1 is all of it, and a negative share is added noise.
        variances: The running mean squares behind that share, of the gradient and the estimate.
            Both are taken around the link's guess at the full gradient, whose error cancels in
            their difference.
        memory: The estimator's own state.
    """

    step: Array
    variance_removed: Array
    variances: Array
    memory: State

    @property
    def gradients_per_step(self) -> int:
        """How many more times the link differentiates each batch."""
        return self.memory.gradients_per_step  # type: ignore[attr-defined]


class Estimate(NamedTuple):
    """A step's estimate, and the guess at the full gradient from before the batch was seen."""

    gradient: Params
    guess: Params


def loop_link(
    name: str,
    init: Callable[[Params], State],
    estimate: Callable[[State, Batch, Array], tuple[State, Estimate]],
    weight: Scalar | Schedule,
) -> optax.GradientTransformationExtraArgs:
    """The transformation whose updates are an estimator's gradients on the caller's batches.

    Args:
        name: For messages.
        init: `params -> memory`.
        estimate: `(memory, batch, step) -> (memory, estimate)`.
        weight: The `correction_weight`.
    """
    if not callable(weight):
        check_real("correction_weight", weight)

    def begin(params: Params) -> LinkState[State]:
        params, dtype = like(params, params), scalar_dtype(params)
        state = LinkState(jnp.int32(0), jnp.zeros((), dtype), jnp.zeros(2, dtype), init(params))
        return like(state, state)

    def update(
        updates: Params, state: LinkState[State], params: Params, **extra: object
    ) -> tuple[Params, LinkState[State]]:
        batch = Batch(name, widened(updates), params, extra)
        memory, (found, guess) = estimate(state.memory, batch, state.step)
        found = weighted(batch.gradient, found, at_step(weight, state.step))
        squares = [_squared_distance(gradient, guess) for gradient in (batch.gradient, found)]
        variances = _MEMORY * state.variances + (1 - _MEMORY) * jnp.stack(squares)
        removed = 1 - ratio(variances[1], variances[0], 1)
        step = jnp.asarray(optax.safe_increment(state.step))
        return like(found, updates), like(LinkState(step, removed, variances, memory), state)

    return optax_pair(name, begin, update, needs_gradient=True)


def _squared_distance(a: Params, b: Params) -> Array:
    squares = jax.tree.map(lambda x, y: jnp.sum((x - y) ** 2), a, b)
    return jnp.asarray(sum(jax.tree.leaves(squares)))


def refuse_options(name: str, problem: object, **given: object) -> None:
    """Refuse the options of a link's other form. Each is None or False if it was left alone."""
    for option, value in given.items():
        if value is None or value is False:
            continue
        if problem is None:
            raise TypeError(
                f"The option {option!r} of {name} needs a problem: call {name}(problem, ...), or "
                "leave it out if your own loop makes the batches."
            )
        raise TypeError(
            f"The option {option!r} of {name} is for a loop that makes its own batches: leave "
            "out either it or the problem."
        )


def check_steps(name: str, value: int | None) -> None:
    """Check a count, which `optax.inject_hyperparams` turns into an array."""
    if value is not None and not is_traced(value):
        check_count(name, value.item() if isinstance(value, Array) else value)


def size(name: str, value: int) -> int:
    """A checked count that fixes the shape of the state."""
    refuse_traced(
        value,
        f"{name} fixes the shape of the state, so it cannot be traced. With "
        f"optax.inject_hyperparams, pass static_args={name!r}.",
    )
    return int(value)


def checked_num_batches(name: str, num_batches: int | None) -> int:
    """Read the option of a link that remembers something for each batch."""
    if num_batches is None:
        raise TypeError(
            f"{name} needs the number of fixed batches, or a problem: call "
            f"vrjax.{name}(num_batches=len(batches)), or vrjax.{name}(problem)."
        )
    check_steps("num_batches", num_batches)
    return num_batches


def noted(weights: Array, index: Array, weight: Array) -> Array:
    """Record a batch's weight. A zero becomes -0, as +0 stands for a batch that is not yet seen."""
    return weights.at[index].set(jnp.where(weight == 0, -0.0, weight))


def per_weight(estimate: Estimate, weights: Array, factor: Array) -> Estimate:
    """Divide by the mean weight of the batches seen so far, so that only their shares matter."""
    seen = jnp.sum((weights > 0) | jnp.signbit(weights), dtype=weights.dtype)
    scale = factor * ratio(seen, jnp.sum(weights))
    return cast(Estimate, optax.tree.scale(scale, estimate))
