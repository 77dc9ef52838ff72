"""Proximal steps, plain or preconditioned, as the last link of an optax chain."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_rate, check_real, refuse_unless
from vrjax._tree import like
from vrjax._types import Params, Scalar
from vrjax.methods.pair import optax_pair, widened
from vrjax.penalties.penalty import Penalty, as_penalty


class ProximalState(NamedTuple):
    """The number of steps so far, for a schedule."""

    count: Array  # type: ignore[assignment]

    @property
    def applies_penalty(self) -> bool:
        return True


class ProximalAdamState(NamedTuple):
    """The steps so far, and the running means of the gradient and of its square."""

    count: Array  # type: ignore[assignment]
    mu: Params
    nu: Params

    @property
    def applies_penalty(self) -> bool:
        return True


class ProximalAdagradState(NamedTuple):
    """The steps so far, and the sum of the squared gradients."""

    count: Array  # type: ignore[assignment]
    sum_of_squares: Params

    @property
    def applies_penalty(self) -> bool:
        return True


_State = TypeVar("_State", ProximalState, ProximalAdamState, ProximalAdagradState)


def proximal(
    learning_rate: optax.ScalarOrSchedule, penalty: Penalty | None
) -> optax.GradientTransformationExtraArgs:
    """Turn a gradient g of the loss into the update that leads to `prox(x - η g)`.

    It takes the place of `optax.scale_by_learning_rate` at the end of a chain. A link that
    rescales the gradient before it, such as `optax.scale_by_adam`, moves the fixed point off the
    optimum: use `proximal_adam` for that. See Parikh and Boyd, "Proximal Algorithms".

    Args:
        learning_rate: η, or a schedule.
        penalty: One from `vrjax.penalties`, a problem's `penalty`, or None for a plain step.
            `solve` leaves the penalty to this link, and does not add the problem's.

    Example:
        >>> import jax.numpy as jnp, optax, vrjax
        >>> opt, params = vrjax.proximal(0.5, vrjax.penalties.l1(1.0)), jnp.array([1.0, 3.0])
        >>> updates, state = opt.update(jnp.ones(2), opt.init(params), params)
        >>> optax.apply_updates(params, updates).tolist()
        [0.0, 2.0]
    """
    regulariser = as_penalty(penalty)

    def advance(gradient: Params, state: ProximalState) -> tuple[ProximalState, Params, None]:
        return state, gradient, None

    return _descent(
        "proximal", learning_rate, regulariser, lambda _: ProximalState(_zero()), advance
    )


def proximal_adam(
    learning_rate: optax.ScalarOrSchedule,
    penalty: Penalty | None,
    *,
    b1: Scalar = 0.9,
    b2: Scalar = 0.999,
    eps: Scalar = 1e-8,
) -> optax.GradientTransformationExtraArgs:
    """Adam, with the penalty's prox taken in the metric of its steps.

        s = η / (√v̂ + ε),    x <- argmin_z penalty(z) + Σ_j (z_j - x_j + s_j m̂_j)² / (2 s_j)

    m̂ and v̂ are Adam's moments of the loss's gradient. Its fixed points are the problem's
    stationary points, with their exact zeros, which is not so for `optax.scale_by_adam` before
    `proximal`. As with Adam, settling there takes a falling η. Coordinates that the penalty ties
    together share the mean of their v̂: those of a group, or all under a ball, a simplex or a
    custom penalty. See Yun, Lozano and Yang, "Adaptive Proximal Gradient Methods for Structured
    Neural Networks".

    Args:
        learning_rate: η, or a schedule.
        penalty: As for `proximal`. With None this is `optax.adam`.
        b1: The decay of the first moment.
        b2: The decay of the second.
        eps: ε.

    Example:
        >>> import jax.numpy as jnp, optax, vrjax
        >>> opt, params = vrjax.proximal_adam(1.0, vrjax.penalties.l1(1.0)), jnp.array([1.0, 3.0])
        >>> updates, state = opt.update(jnp.array([0.5, 2.0]), opt.init(params), params)
        >>> optax.apply_updates(params, updates).round(3).tolist()
        [0.0, 1.5]
    """
    for name, decay in {"b1": b1, "b2": b2}.items():
        check_real(name, decay)
        refuse_unless(lambda b: b < 1, f"{name} must be below 1.", decay)
    check_real("eps", eps, positive=True)
    regulariser = as_penalty(penalty)

    def init(params: Params) -> ProximalAdamState:
        return ProximalAdamState(_zero(), *[optax.tree.zeros_like(widened(params))] * 2)

    def advance(g: Params, state: ProximalAdamState) -> tuple[ProximalAdamState, Params, Params]:
        mu = optax.tree.update_moment(g, state.mu, b1, 1)
        nu = optax.tree.update_moment(g, state.nu, b2, 2)
        t = optax.safe_increment(state.count)
        squares = regulariser.tie(optax.tree.bias_correction(nu, b2, t))
        scales = jax.tree.map(lambda v: 1 / (jnp.sqrt(v) + eps), squares)
        return state._replace(mu=mu, nu=nu), optax.tree.bias_correction(mu, b1, t), scales

    return _descent("proximal_adam", learning_rate, regulariser, init, advance)


def proximal_adagrad(
    learning_rate: optax.ScalarOrSchedule,
    penalty: Penalty | None,
    *,
    initial_accumulator_value: Scalar = 0.1,
    eps: Scalar = 1e-7,
) -> optax.GradientTransformationExtraArgs:
    """AdaGrad, with the penalty's prox taken in the metric of its steps.

        s = η / √(Σ g² + ε),    x <- argmin_z penalty(z) + Σ_j (z_j - x_j + s_j g_j)² / (2 s_j)

    Coordinates share their steps as in `proximal_adam`. This is the composite mirror descent of
    Duchi, Hazan and Singer, "Adaptive Subgradient Methods for Online Learning and Stochastic
    Optimization".

    Args:
        learning_rate: η, or a schedule.
        penalty: As for `proximal`. With None this is `optax.adagrad`.
        initial_accumulator_value: Where Σ g² starts.
        eps: ε.

    Example:
        >>> import jax.numpy as jnp, optax, vrjax
        >>> opt = vrjax.proximal_adagrad(1.0, vrjax.penalties.l1(1.0), initial_accumulator_value=0)
        >>> params = jnp.array([1.0, 3.0])
        >>> updates, state = opt.update(jnp.array([0.5, 2.0]), opt.init(params), params)
        >>> optax.apply_updates(params, updates).round(3).tolist()
        [0.0, 1.5]
    """
    check_real("initial_accumulator_value", initial_accumulator_value)
    check_real("eps", eps, positive=True)
    regulariser = as_penalty(penalty)

    def init(params: Params) -> ProximalAdagradState:
        start = optax.tree.full_like(widened(params), initial_accumulator_value)
        return ProximalAdagradState(_zero(), start)

    def advance(
        g: Params, state: ProximalAdagradState
    ) -> tuple[ProximalAdagradState, Params, Params]:
        total = jax.tree.map(lambda old, new: old + new**2, state.sum_of_squares, g)
        scales = jax.tree.map(lambda v: jax.lax.rsqrt(v + eps), regulariser.tie(total))
        return state._replace(sum_of_squares=total), g, scales

    return _descent("proximal_adagrad", learning_rate, regulariser, init, advance)


def _zero() -> Array:
    return jnp.zeros((), jnp.int32)


def _descent(
    name: str,
    learning_rate: optax.ScalarOrSchedule,
    penalty: Penalty,
    begin: Callable[[Params], _State],
    advance: Callable[[Params, _State], tuple[_State, Params, Params | None]],
) -> optax.GradientTransformationExtraArgs:
    """Take prox steps. `advance` gives each one's direction, and any factors on its step."""
    if not callable(learning_rate):
        check_rate(learning_rate)

    def init(params: Params) -> _State:
        penalty.check(params)
        return begin(params)

    def update(
        updates: Params | None, state: _State, params: Params, **extra: object
    ) -> tuple[Params, _State]:
        if updates is None:
            raise ValueError(
                f"{name} needs a gradient: pass one, or put a link such as "
                "vrjax.svrg_gradient(problem) before it in the chain."
            )
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        (new, direction, scales), x = advance(widened(updates), state), widened(params)
        if scales is None:
            moved = penalty.prox(optax.tree.add_scale(x, -rate, direction), rate)
        else:
            steps = optax.tree.scale(rate, scales)
            moved = penalty.tied_prox(optax.tree.sub(x, optax.tree.mul(steps, direction)), steps)
        new = new._replace(count=jnp.asarray(optax.safe_increment(state.count)))
        return like(optax.tree.sub(moved, x), params), like(new, state)

    return optax_pair(name, init, update)
