"""The one penalty type: `l1 |w|_1 + l2 / 2 |w|² + term(w)`."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vrjax._checks import array_module, as_array, check_real, on_device, refuse_unless
from vrjax._tree import per_row, ratio
from vrjax._types import DType, NDArray, Numbers, Params, Scalar, Tree
from vrjax.backend.layouts import gathered, raveled
from vrjax.backend.strictness import lenient
from vrjax.backend.sums import blocked_sum
from vrjax.penalties.terms import Box, Simplex, Term, TreeTerm, check_per_feature, soft_threshold
from vrjax.penalties.user_defined import Custom, refuse_l1

_OVERWHELMING = 2.0**60


class LinearModel(NamedTuple):
    """The params of a GLM with an intercept. No penalty touches the intercept."""

    coef: Array
    intercept: Array


LinearParams = Array | LinearModel
"""The params of a GLM, with or without an intercept."""


@overload
def penalised(params: LinearParams) -> Array: ...
@overload
def penalised(params: Params) -> Params: ...
def penalised(params: Params) -> Params:
    """The part of the params that a penalty acts on."""
    return params.coef if isinstance(params, LinearModel) else params


def coefficients(params: Params) -> Array:
    """`penalised`, where the problem is known to be linear, so that the part is one array."""
    return cast(Array, penalised(params))


def _floating(w: ArrayLike) -> Array:
    """Integers become floats: strengths and steps take the dtype of the params."""
    w = jnp.asarray(w)
    return w if jnp.issubdtype(w.dtype, jnp.floating) else w.astype(float)


def _as_tree(params: Tree) -> tuple[Any, Callable[[Any], Tree]]:
    """The penalised part, in floats, with the function that puts it back."""
    if isinstance(params, LinearModel):
        return _floating(params.coef), lambda coef: cast(Tree, params._replace(coef=coef))
    return jax.tree.map(_floating, params), lambda part: cast(Tree, part)


def _as_array(params: Tree) -> tuple[Array, Callable[[Array], Tree]]:
    """The same as one array."""
    part, rebuild = _as_tree(params)
    w, undo = gathered(part) if isinstance(part, Array) else raveled(part)
    return w, lambda new: rebuild(undo(new))


def _is_number(step: Params) -> bool:
    return jax.tree_util.all_leaves([step]) and jnp.ndim(cast(Scalar, step)) == 0


def _shape(params: Params) -> tuple[int, ...]:
    """The shape of that array."""
    part = penalised(params)
    return getattr(part, "shape", (sum(np.size(leaf) for leaf in jax.tree.leaves(part)),))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    """A convex penalty or constraint. Build one with the functions in `vrjax.penalties`.

    A subclass with a `prox` of its own is taken as `vrjax.penalties.custom` of its two methods.

    It acts on an array, on the coefficients of a `LinearModel`, or on all the leaves of any other
    pytree taken as one vector. Its numbers are pytree leaves, so they may be traced.

    Attributes:
        l1: One strength, or one for each feature.
        l2: The strength of `|w|² / 2`, which is also the penalty's strong convexity.
        term: A constraint or group norm, or None.
    """

    l1: Scalar = 0.0
    l2: Scalar = 0.0
    term: Term | None = None

    @property
    def separable(self) -> bool:
        """Whether the penalty is a sum over coordinates."""
        return self.term is None or self.term.separable

    @property
    def opaque(self) -> bool:
        """Whether only its value and prox are known. It may then be negative, or not convex."""
        return isinstance(self.term, TreeTerm)

    @lenient
    def value(self, params: Params) -> Array:
        """The penalty at `params`; inf outside a constraint."""
        w, _ = _as_array(params)
        total = self._elastic_net(w)
        if isinstance(self.term, TreeTerm):
            return total + self.term.value(_as_tree(params)[0]).astype(w.dtype)
        return total if self.term is None else total + self.term.value(w)

    @lenient
    def prox(self, params: Tree, step: Params = 1.0) -> Tree:
        """The minimiser of `step * penalty(x) + |x - params|² / 2`.

        For a separable penalty, `step` may be shaped like `params`: a step for each coordinate.
        """
        if not _is_number(step) and not self.separable:
            raise ValueError("A step for each coordinate needs a separable penalty.")
        return self.tied_prox(params, step)

    def tie(self, values: Tree) -> Tree:
        """Average values, shaped like the params, over the coordinates that must share a step."""
        if self.term is None or self.term.separable:
            return values
        part, rebuild = self._view(values)
        return rebuild(self.term.tie(part))

    def tied_prox(self, params: Tree, step: Params) -> Tree:
        """`prox` for any penalty, with one step or with steps that `tie` leaves as they are."""
        term, common = self.term, _is_number(step)
        if isinstance(term, TreeTerm):
            part, rebuild = _as_tree(Penalty(self.l1, self.l2).tied_prox(params, step))
            if not term.follows_l1:  # a traced strength cannot be refused, but must not be missed
                refuse_l1(self.l1)
                part = jax.tree.map(lambda w: jnp.where(jnp.any(self.l1), jnp.nan, w), part)
            steps = jax.tree.map(lambda s: s / (1 + s * self.l2), penalised(step))
            return rebuild(term.prox(part, steps))
        if jnp.ndim(self.l1) == 0 and (term is None or term.entrywise):
            part, rebuild = _as_tree(params)
            steps = jax.tree.broadcast(penalised(step), part)
            return rebuild(jax.tree.map(self._prox, part, steps))
        w, rebuild = _as_array(params)
        return rebuild(self._prox(w, cast(Scalar, step) if common else _as_array(step)[0]))

    @lenient
    def restore(self, params: Tree) -> Tree:
        """Project onto the constraint, if there is one; a point inside stays as it is."""
        if self.term is None:
            return params
        part, rebuild = self._view(params)
        return rebuild(self.term.restore(part))

    def l1_for(self, w: Array) -> Array:
        """The l1 strength of each entry of `w`."""
        return jnp.broadcast_to(per_row(self.l1, w).astype(w.dtype), w.shape)

    def is_coercive(self, w: Array) -> Array:
        """Whether the penalty grows in every direction, which a useful duality gap needs."""
        return (self._term.is_coercive(self.l1_for(w)) | (self.l2 > 0)) & (not self.opaque)

    def dual_scale(self, w: Array, v: Array) -> Array:
        """A factor in [0, 1] for `scaled_gap`, which is 1 when `v` is a subgradient at `w`."""
        return self._term.dual_scale(v - self._l2(w) * w, self.l1_for(w))

    def scaled_gap(self, w: Array, v: Array, scale: Array) -> Array:
        """Bound `R(w) + R*(scale v) - scale v·w`, by giving the l2 part `scale l2 w`."""
        l1, l2 = self.l1_for(w), self._l2(w)
        rest = scale * (v - l2 * w)
        gap = jnp.sum(l1 * jnp.abs(w) - rest * w) + l2 / 2 * (1 - scale) ** 2 * jnp.sum(w**2)
        if self.term is not None:
            gap += self.term.value(w) + self.term.conjugate(rest, l1)
        return gap.astype(w.dtype)

    def strong_gap(self, w: Array, v: Array) -> Array:
        """`R(w) + R*(v) - v·w` where l2 makes the conjugate finite and accurate; else inf."""
        if not self._term.exact_prox:
            return jnp.array(jnp.inf, w.dtype)
        l1, l2 = self.l1_for(w), self._l2(w)
        step = ratio(1, l2)
        best = step * soft_threshold(v, l1)  # the point at which the conjugate is attained
        gap = jnp.zeros((), w.dtype)
        if self.term is not None:
            best = self.term.prox(best, step)
            gap = self.term.value(w) - self.term.value(best)
        gap += jnp.sum(l1 * (jnp.abs(w) - jnp.abs(best)) + (w - best) * (l2 * (w + best) / 2 - v))
        return jnp.where((l2 > 0) & jnp.isfinite(gap), gap, jnp.inf)

    def check(self, params: Params) -> None:
        """Refuse params whose shape does not fit per-feature strengths, bounds or groups."""
        if not jax.tree.leaves(params):  # the stand-in of `optax.tree.map_params`
            return
        check_per_feature("l1", self.l1, _shape(params))
        self._term.check(_shape(params))

    def fitted(self, params: Params) -> "Penalty":
        """The penalty as a problem with these params holds it, once it is checked."""
        self.check(params)
        if not isinstance(self.term, TreeTerm):
            return self
        return Penalty(self.l1, self.l2, self.term.fitted(penalised(params)))

    def _view(self, params: Tree) -> tuple[Any, Callable[[Any], Tree]]:
        return _as_tree(params) if self.opaque else _as_array(params)

    @property
    def _term(self) -> Term:
        return Box(-np.inf, np.inf) if self.term is None else self.term

    def _l2(self, w: Array) -> Array:
        return jnp.asarray(self.l2, w.dtype)

    def _elastic_net(self, w: Array) -> Array:
        return blocked_sum(jnp.ravel(self.l1_for(w) * jnp.abs(w) + self._l2(w) / 2 * w**2))

    def _prox(self, w: Array, step: Scalar) -> Array:
        step = jnp.asarray(step, w.dtype)
        threshold, kept = step * self.l1_for(w), _kept_share(step * self._l2(w))
        # On the simplex the l1 norm is linear, and a threshold would lose the negative entries.
        w = w - threshold if isinstance(self.term, Simplex) else soft_threshold(w, threshold)
        return w * kept if self.term is None else self.term.prox(w * kept, step * kept)


def _kept_share(decay: Array) -> Array:
    """`1 / (1 + decay)`, to multiply by. A small decay would lose digits by being added to 1."""
    share = 1 / (1 + decay)
    return jnp.where(decay < 0.1, 1 - decay * share, share)


def as_penalty(penalty: Penalty | None) -> Penalty:
    """Read a `penalty` argument, where None stands for no penalty."""
    if penalty is None:
        return Penalty()
    if not isinstance(penalty, Penalty):
        raise TypeError(
            f"penalty must come from vrjax.penalties, such as vrjax.penalties.l1(0.01), "
            f"not {penalty!r}."
        )
    kind = type(penalty)
    if kind.__module__.startswith("vrjax."):
        return penalty
    if kind.prox is not Penalty.prox:
        return Penalty(term=Custom(penalty.value, penalty.prox))
    if kind.value is not Penalty.value:
        raise TypeError(
            f"{kind.__name__} has a value of its own but no prox to go with it. Give both to "
            "vrjax.penalties.custom(value, prox)."
        )
    return Penalty(penalty.l1, penalty.l2, penalty.term)


def finite_strengths(name: str, strengths: Numbers) -> Numbers:
    """Check l1 strengths. Among those for each feature, inf becomes one that no gradient overcomes.

    Its coefficient is then zero after any prox, and `0 * inf` never arises.
    """
    if np.ndim(strengths) and as_array(strengths).dtype.kind == "f":
        strengths = as_array(strengths)
        strengths = array_module(strengths).where(strengths == np.inf, _OVERWHELMING, strengths)
    check_real(name, strengths, scalar=False)
    return strengths


def scaled_strengths(strengths: Numbers, factor: Scalar) -> NDArray:
    """Multiply `finite_strengths`. A feature that they leave out stays out, even at zero."""
    xp = array_module(strengths, factor)
    strengths = xp.asarray(strengths)
    out = strengths >= _OVERWHELMING
    return xp.where(out, strengths, factor * xp.where(out, 0, strengths))


def _may_vanish(l1: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    return (l1.T < _OVERWHELMING) | ((lower.T <= 0) & (upper.T >= 0))


def assemble(
    penalty: Penalty | None, l1: Numbers, l2: Scalar, params: Params, dtype: DType
) -> Penalty:
    """Add a problem's `l1` and `l2` arguments to its `penalty`, as arrays of its dtype."""
    l1 = finite_strengths("l1", l1)
    check_real("l2", l2)
    given = as_penalty(penalty).fitted(params)
    if given.term is not None and not given.term.follows_l1:
        refuse_l1(as_array(l1))
    check_per_feature("l1", l1, _shape(params))
    # Transposed, strengths for each feature line up with strengths for each coefficient.
    strength = (as_array(given.l1, dtype).T + as_array(l1, dtype).T).T
    if isinstance(given.term, Box) and np.ndim(strength):
        message = "An l1 strength of inf holds a coefficient at 0, which its bounds leave out."
        refuse_unless(_may_vanish, message, strength, given.term.lower, given.term.upper)
    total = Penalty(strength, as_array(given.l2, dtype) + as_array(l2, dtype), given.term)

    def typed(leaf: Numbers) -> Array:
        return on_device(leaf, None if np.result_type(leaf).kind == "i" else dtype)

    return jax.tree.map(typed, total)
