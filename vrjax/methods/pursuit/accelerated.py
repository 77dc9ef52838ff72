"""Accelerated matching pursuit and accelerated random pursuit."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_choice, check_real
from vrjax._tree import like, mix, ratio
from vrjax._types import Key, Params, Scalar
from vrjax.methods.pair import optax_pair
from vrjax.methods.pursuit.atoms import (
    Atoms,
    AtomSet,
    Geometry,
    Oracle,
    Sampler,
    atom_set,
    flatten,
    no_remainder,
    rounded,
)
from vrjax.methods.restarts import Restart, read_restart
from vrjax.sampling import draws

_PLAIN_FALL, _RESTART_FALL = 0.5, 0.02
"""Of the squared slopes: momentum waits while a window gains the first, and ends at the second."""

_SHORTEST_WINDOW = 8


class Momentum(NamedTuple):
    """All that a restart forgets.

    Attributes:
        point: b_t, the minimiser of the model ψ_t, flattened.
        code: Its weights on the atoms.
        total: L β_t.
        credit: By how much the steps so far have outdone the proof's inequality for ν.
        age: The steps since the last restart.
        trend: For the restart schemes: the squared slopes to improve on, or f a window ago.
    """

    point: Array
    code: Array | None
    total: Array
    credit: Array
    age: Array
    trend: Array


class AcceleratedPursuitState(NamedTuple):
    """The state of both accelerated pursuits.

    Attributes:
        iterate: x_t.
        weights: Its code: `eval_params(state, params) = start + weights @ atoms`. None if an
            oracle or sampler gives atoms that have no number.
        nu: The ν of the next step.
        geometry: The constants derived from the atoms; None if `nu` was given.
        remainder: For params of half precision, what `iterate` could not hold of x_t.
    """

    iterate: Params
    weights: Array | None
    momentum: Momentum
    nu: Array
    geometry: Geometry | None
    count: Array  # type: ignore[assignment]
    seed: draws.Seed
    remainder: Array | None = None

    def reported(self, params: Params) -> Params:
        return self.iterate


def accelerated_matching_pursuit(
    atoms: Atoms,
    smoothness: Scalar,
    *,
    nu: Scalar | Literal["theory"] | None = None,
    restart: Restart | Literal["auto"] = "auto",
    oracle: Oracle | None = None,
    sampler: Sampler | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Accelerated matching pursuit; on coordinates, accelerated greedy coordinate descent.

    With α² L ν = β + α, the steepest atom z and a random atom z̃,

        y = (β x + α b) / (β + α)
        x <- y - ⟨∇f(y), z⟩ / (L |z|²) z
        b <- b - α ⟨∇f(y), z̃⟩ z̃
        β <- β + α

    t steps after a start from x_0, the expected error is at most
    `2 L ν |x* - x_0|²_P / (t (t + 1))`, where P = E[z̃ z̃ᵀ]⁺. Restarts make the rate linear.
    `params` is y, `eval_params` gives x, and `state.weights` is x's code. The bound needs exact
    gradients and unaltered updates, so a clip before it or a scale after it voids it. This is
    Algorithm 12 of Locatello, Raj, Karimireddy, Rätsch, Schölkopf, Stich and Jaggi, "On Matching
    Pursuit and Coordinate Descent".

    Args:
        atoms: A dense or sparse matrix with one atom in each row, or None for the coordinates.
        smoothness: L, which need only hold along the atoms.
        nu: ν. "theory" is the atoms' rank times their largest |z|², which holds for every
            gradient. The default follows the smaller value that the run's own gradients need,
            and keeps the bound of "theory". A number is used as it is; too small a one diverges.
        restart: When the momentum is dropped: never (None), after that many steps, or as judged
            after each window of as many steps as there are dimensions. "gradient" drops it once
            the atoms' squared slopes have fallen 50 times, and takes plain steps for as long as
            each window halves them. "function" drops it when a window went uphill, and needs
            `update(..., value=f(params))`. "auto" is "gradient", or None if you set `nu`.
        oracle: Your own search, as for `matching_pursuit`. It needs a number for `nu`.
        sampler: Your own distribution, as for `random_pursuit`. It needs a number for `nu`.
        key: Seeds the draws.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> opt, x = vrjax.accelerated_matching_pursuit(None, 1.0), jnp.zeros(2)
        >>> step = jax.jit(lambda x: opt.update(x - jnp.array([1.0, 3.0]), opt.init(x), x))
        >>> step(x)[1].weights.tolist()
        [0.0, 3.0]
    """
    chosen = atom_set(atoms, oracle, sampler)
    if oracle is not None and sampler is None and chosen.matrix is None:
        raise ValueError("An oracle needs a sampler of the same atoms: pass sampler= or atoms.")
    return _accelerate("accelerated_matching_pursuit", chosen, True, smoothness, nu, restart, key)


def accelerated_random_pursuit(
    atoms: Atoms,
    smoothness: Scalar,
    *,
    nu: Scalar | Literal["theory"] | None = None,
    restart: Restart | Literal["auto"] = "auto",
    sampler: Sampler | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Accelerated random pursuit; on coordinates, accelerated random coordinate descent.

    It is `accelerated_matching_pursuit` with one random atom as both z and z̃, and has the same
    bound with ν' for ν, under the same conditions. This is Algorithm 11 of Locatello, Raj,
    Karimireddy, Rätsch, Schölkopf, Stich and Jaggi, "On Matching Pursuit and Coordinate Descent".

    Args:
        atoms: A dense or sparse matrix with one atom in each row, or None for the coordinates.
        smoothness: L, which need only hold along the atoms.
        nu: ν'. The default and "theory" are the least value that Theorem D.3.2.3 allows: the
            dimension, for coordinates. A number is used as it is.
        restart: As for `accelerated_matching_pursuit`.
        sampler: Your own distribution, as for `random_pursuit`. It needs a number for `nu`.
        key: Seeds the draws.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> opt = vrjax.accelerated_random_pursuit(None, 1.0)
        >>> float(jax.jit(opt.init)({"w": jnp.zeros((2, 3)), "b": jnp.zeros(2)}).nu)
        8.0
    """
    chosen = atom_set(atoms, sampler=sampler)
    return _accelerate("accelerated_random_pursuit", chosen, False, smoothness, nu, restart, key)


def _accelerate(
    name: str,
    atoms: AtomSet,
    greedy: bool,
    smoothness: Scalar,
    nu: Scalar | Literal["theory"] | None,
    restart: Restart | Literal["auto"],
    key: Key,
) -> optax.GradientTransformationExtraArgs:
    check_real("smoothness", smoothness, positive=True)
    automatic: Restart = "gradient" if nu is None else None
    scheme = automatic if restart == "auto" else read_restart(restart)
    derived = nu is None or isinstance(nu, str)
    adapted = greedy and nu is None
    draws.key_data(key)
    if nu is not None and not isinstance(nu, str):
        check_real("nu", nu, positive=True)
    else:
        check_choice("nu", nu, (None, "theory"))
        if atoms.oracle is not None or atoms.sampler is not None:
            raise ValueError(
                "nu cannot be derived from your own oracle or sampler: pass a number. For unit "
                "atoms drawn alike in all directions, the dimension is safe."
            )

    def init(params: Params) -> AcceleratedPursuitState:
        (point, unflatten), weights = flatten(params), atoms.no_weights(params)
        geometry = atoms.geometry(point) if derived else None
        first = nu if geometry is None else geometry.greedy_nu if greedy else geometry.random_nu
        momentum, first = _at_rest(point, weights), jnp.asarray(first, point.dtype)
        rest = geometry, jnp.int32(0), draws.seed(key), no_remainder(params)
        state = AcceleratedPursuitState(unflatten(point), weights, momentum, first, *rest)
        return jax.tree.map(jnp.copy, state)  # no buffer twice, so that all may be donated

    def update(
        updates: Params,
        state: AcceleratedPursuitState,
        params: Params,
        *,
        value: Scalar | None = None,
        **extra: object,
    ) -> tuple[Params, AcceleratedPursuitState]:
        if scheme == "function" and value is None:
            raise ValueError(f'{name} with restart="function" needs update(..., value=f(params)).')
        (given, unflatten), gradient = flatten(params), flatten(updates)[0]
        y, previous, old = given, flatten(state.iterate)[0], state.momentum
        alpha, tau = _next_weight(old.total, state.nu)
        if state.remainder is not None:
            previous += state.remainder
            y = mix(previous, old.point, tau)

        drawn = atoms.sample(draws.fold(state.seed, state.count), y)
        atom = atoms.steepest(updates) if greedy else drawn
        descent = like(-ratio(atom.slope(gradient), smoothness * atom.square()), y)
        x = y + descent * atom.vector
        weights = atom.add_to(mix(state.weights, old.code, tau), descent)
        push = like(-alpha / smoothness * drawn.slope(gradient), y)
        momentum = old._replace(
            point=old.point + push * drawn.vector,
            code=drawn.add_to(old.code, push),
            total=old.total + alpha,
        )

        following = state.nu if derived else jnp.asarray(nu, y.dtype)
        if adapted and state.geometry is not None:
            supply = ratio(atom.slope(gradient) ** 2, atom.square())
            demand = jnp.sum(state.geometry.leverages * atoms.slopes(gradient) ** 2)
            accepted, credit, following = jax.lax.stop_gradient(
                _review(state, alpha, supply, demand)
            )
            x, weights, momentum = optax.tree.where(
                accepted,
                (x, weights, momentum._replace(credit=credit)),
                (previous, state.weights, old),
            )
        momentum = momentum._replace(age=old.age + 1)
        window = max(min(atoms.count(y), y.size), _SHORTEST_WINDOW)
        if scheme == "gradient":
            closed = state.count % window == 0
            level = jax.lax.cond(
                closed, lambda: like(jnp.sum(atoms.slopes(gradient) ** 2), y), lambda: old.trend
            )
            drop, trend = _made_progress(old, closed, jax.lax.stop_gradient(level))
        elif scheme == "function":
            assert value is not None
            drop, trend = _went_uphill(momentum, window, jnp.asarray(value, y.dtype))
        else:
            drop, trend = jnp.asarray(scheme is not None and momentum.age >= scheme), old.trend
        momentum = optax.tree.where(drop, _at_rest(x, weights), momentum)._replace(trend=trend)
        if adapted and state.geometry is not None:
            following = _affordable(following, state.geometry.greedy_nu, momentum)

        query = x + _next_weight(momentum.total, following)[1] * (momentum.point - x)
        state = state._replace(iterate=unflatten(x), weights=weights, momentum=momentum)
        if state.remainder is not None:
            state = state._replace(remainder=x - rounded(x, params))
        return unflatten(query - given), state._replace(nu=following, count=state.count + 1)

    return optax_pair(name, init, update, needs_gradient=True, flattens=True)


def _at_rest(point: Array, weights: Array | None) -> Momentum:
    zero = jnp.zeros((), point.dtype)
    return Momentum(point, weights, zero, zero, jnp.int32(0), zero)


def _next_weight(total: Array, nu: Array) -> tuple[Array, Array]:
    """L α_{t+1} and τ_t, from L β_t."""
    alpha = (1 + jnp.sqrt(1 + 4 * nu * total)) / (2 * nu)
    return alpha, alpha / (total + alpha)


def _review(
    state: AcceleratedPursuitState, alpha: Array, supply: Array, demand: Array
) -> tuple[Array, Array, Array]:
    """Say whether a step with an adapted ν may stand, and give the new credit and ν.

    The proof of Lemma D.8.1.3 needs `ν ⟨∇f, z⟩² / |z|² >= E[⟨∇f, z̃⟩² |z̃|²_P]`, supply against
    demand, but only summed over the steps with weights α². A step that would overdraw that sum
    is not taken, and the next gradient is asked for with a larger ν.
    """
    assert state.geometry is not None
    credit = state.momentum.credit + alpha**2 * (state.nu * supply - demand)
    accepted = ~(credit < 0) | (state.nu >= state.geometry.greedy_nu)
    needed = ratio(demand, supply, state.nu)
    return accepted, credit, jnp.where(accepted, mix(state.nu, needed, 0.1), 1.25 * needed)


def _affordable(nu: Array, safe: Array, momentum: Momentum) -> Array:
    """Risk a ν below the safe one only if β could miss a step and still be as the theorem says."""
    t = momentum.age.astype(nu.dtype)
    return jnp.where(4 * safe * momentum.total >= (t + 1) * (t + 2), jnp.minimum(nu, safe), safe)


def _made_progress(old: Momentum, closed: Array, level: Array) -> tuple[Array, Array]:
    """Whether to restart, and the level to improve on. A restart in every step is plain pursuit.

    Where the function is strongly convex, a restart after each fixed gain gives a linear rate.
    Whether the momentum points uphill says little here, since every step adds a random atom to it.
    """
    resting = old.total == 0
    quick = ~closed | (old.trend == 0) | (level < _PLAIN_FALL * old.trend)
    drop = jnp.where(resting, quick, level < _RESTART_FALL * old.trend)
    return drop, jnp.where(drop | resting, level, jnp.maximum(level, old.trend))


def _went_uphill(momentum: Momentum, window: int, value: Array) -> tuple[Array, Array]:
    """Whether to restart, and f at the last window's end. Single steps go uphill by chance."""
    closed = momentum.age % window == 0
    drop = closed & (momentum.age > window) & (momentum.trend < value)
    return drop, jnp.where(closed, value, momentum.trend)
