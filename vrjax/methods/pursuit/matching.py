"""Matching pursuit and random pursuit: each step moves along one atom."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._checks import check_count, check_real
from vrjax._tree import ratio
from vrjax._types import Key, Params, Scalar
from vrjax.methods.pair import check_gradient_given, optax_pair
from vrjax.methods.pursuit.atoms import (
    Atom,
    Atoms,
    AtomSet,
    Oracle,
    Sampler,
    atom_set,
    flatten,
    no_remainder,
    rounded,
)
from vrjax.methods.pursuit.line_search import line_search as search
from vrjax.sampling import draws


class PursuitState(NamedTuple):
    """The state of `matching_pursuit` and `random_pursuit`.

    Attributes:
        weights: The sparse code: `params = start + weights @ atoms`. None if an oracle or sampler
            gives atoms that have no number.
        reach: How far the next line search first looks.
        remainder: For params of half precision, the part of the steps that they could not take.
    """

    weights: Array | None
    count: Array  # type: ignore[assignment]
    seed: draws.Seed
    reach: Array
    remainder: Array | None = None


def matching_pursuit(
    atoms: Atoms,
    smoothness: Scalar,
    *,
    affine_invariant: bool = False,
    oracle: Oracle | None = None,
    candidates: int | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Generalised matching pursuit: minimise a smooth function over the span of some atoms.

    Each step takes the atom z with the largest |⟨∇f(x), z⟩|, and then

        x <- x - ⟨∇f(x), z⟩ / (L |z|²) z        (Algorithm 9), or
        x <- x - ⟨∇f(x), z⟩ / L_A z             (Algorithm 10, affine invariant).

    The error falls as 1/t, and linearly under strong convexity. `state.weights` is the sparse
    code. A clip before it voids the rates, and a later link that changes the updates voids the code
    too. See Locatello, Raj, Karimireddy, Rätsch, Schölkopf, Stich and Jaggi, "On Matching Pursuit
    and Coordinate Descent".

    Args:
        atoms: A dense or sparse matrix with one atom in each row, as wide as the flattened params;
            each also stands for its negative. None or "coordinates" is the coordinate basis.
        smoothness: L, which need only hold along the atoms; or L_A, the largest curvature
            zᵀ ∇²f z of an atom.
        affine_invariant: Whether to run Algorithm 10.
        oracle: Your own exact or approximate search, `gradient -> atom`. It returns the number of
            one of `atoms`, or any direction shaped like the params (then there are no weights).
        candidates: Search only this many random atoms in each step: a cheap approximate oracle.
        key: Seeds the candidates.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> atoms, signal = jnp.array([[1.0, 0.0], [1.0, 1.0]]), jnp.array([3.0, 3.0])
        >>> opt, x = vrjax.matching_pursuit(atoms, 1.0), jnp.zeros(2)
        >>> updates, state = opt.update(x - signal, opt.init(x), x)
        >>> state.weights.tolist()
        [0.0, 3.0]
    """
    chosen = atom_set(atoms, oracle=oracle)
    if candidates is not None:
        check_count("candidates", candidates)
        if oracle is not None:
            raise ValueError("Give oracle or candidates, not both: each replaces the exact search.")

    def choose(gradient: Params, seed: draws.Seed, point: Array) -> Atom:
        if candidates is None:
            return chosen.steepest(gradient)
        return chosen.steepest(gradient, draws.integers(seed, chosen.count(point), (candidates,)))

    check_real("smoothness", smoothness, positive=True)
    return _pursuit("matching_pursuit", chosen, choose, smoothness, affine_invariant, key)


def random_pursuit(
    atoms: Atoms,
    smoothness: Scalar | None = None,
    *,
    affine_invariant: bool = False,
    line_search: bool = False,
    sampler: Sampler | None = None,
    key: Key = None,
) -> optax.GradientTransformationExtraArgs:
    """Random pursuit: the step of `matching_pursuit`, along a random atom.

    The expected error falls as 1/t (Theorem D.2.1.3), and linearly under strong convexity. With
    `line_search` it needs neither gradients nor smoothness: call
    `update(None, state, params, value_fn=f)`, and the step gains at least 99% of what the best
    step along the atom would. A clip before it or a scale after it voids the rates. See Locatello,
    Raj, Karimireddy, Rätsch, Schölkopf, Stich and Jaggi, "On Matching Pursuit and Coordinate
    Descent".

    Args:
        atoms: As for `matching_pursuit`. They are drawn uniformly.
        smoothness: L or L_A, as for `matching_pursuit`. A line search does not use it.
        affine_invariant: Whether the step is that of Algorithm 10.
        line_search: Whether to find each step from the function's values alone.
        sampler: Your own distribution, `key -> atom`. It returns the number of one of `atoms`, or
            any direction shaped like the params (then there are no weights).
        key: Seeds the draws.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> opt, x = vrjax.random_pursuit(None, line_search=True), jnp.zeros(1)
        >>> f = lambda x: x @ x - x[0]
        >>> step = jax.jit(lambda x: opt.update(None, opt.init(x), x, value_fn=f))
        >>> step(x)[0].round(3).tolist()
        [0.5]
    """
    chosen = atom_set(atoms, sampler=sampler)
    if smoothness is not None:
        check_real("smoothness", smoothness, positive=True)
    elif not line_search:
        raise ValueError("random_pursuit needs a smoothness, or else line_search=True.")

    def choose(gradient: Params, seed: draws.Seed, point: Array) -> Atom:
        return chosen.sample(seed, point)

    smoothness = None if line_search else smoothness
    return _pursuit("random_pursuit", chosen, choose, smoothness, affine_invariant, key)


def _pursuit(
    name: str,
    atoms: AtomSet,
    choose: Callable[[Params, draws.Seed, Array], Atom],
    smoothness: Scalar | None,
    affine_invariant: bool,
    key: Key,
) -> optax.GradientTransformationExtraArgs:
    """Step along the chosen atom: by a line search if there is no smoothness."""
    draws.key_data(key)

    def init(params: Params) -> PursuitState:
        reach = jnp.ones((), flatten(params)[0].dtype)
        weights, remainder = atoms.no_weights(params), no_remainder(params)
        return PursuitState(weights, jnp.int32(0), draws.seed(key), reach, remainder)

    def update(
        updates: Params,
        state: PursuitState,
        params: Params,
        *,
        value_fn: Callable[[Params], Array] | None = None,
        **extra: object,
    ) -> tuple[Params, PursuitState]:
        point, unflatten = flatten(params)
        if smoothness is not None:
            check_gradient_given(name, updates)
        elif value_fn is None:
            raise ValueError(
                f"{name} with a line search needs the function: call "
                "update(None, state, params, value_fn=f)."
            )
        atom = choose(updates, draws.fold(state.seed, state.count), point)
        if smoothness is None:
            assert value_fn is not None
            unit = ratio(1, jnp.sqrt(atom.square()))
            distance, reach = search(
                lambda step: value_fn(unflatten(point + step * unit * atom.vector)), state.reach
            )
            amount = distance * unit
        else:
            curvature = smoothness * (1 if affine_invariant else atom.square())
            amount = -ratio(atom.slope(flatten(updates)[0]), curvature).astype(point.dtype)
            reach = state.reach
        move, remainder = amount * atom.vector, state.remainder
        if remainder is not None:
            owed = move + remainder
            move = rounded(owed, params)
            remainder = owed - (rounded(point + move, params) - point)
        weights = atom.add_to(state.weights, amount)
        return unflatten(move), PursuitState(weights, state.count + 1, state.seed, reach, remainder)

    return optax_pair(name, init, update, flattens=True)
