"""Penalties and constraints, for `glm(penalty=)` and for the methods that take `penalty=`."""

from collections.abc import Callable, Collection, Hashable, Mapping, Set
from typing import Any

import jax
import numpy as np

from vrjax._checks import (
    as_array,
    check_real,
    check_shape,
    refuse_traced,
    refuse_unless,
)
from vrjax._types import NDArray, Numbers, Params, Scalar
from vrjax.data.boxes import unboxed
from vrjax.data.inputs import as_numbers
from vrjax.penalties.elastic_ball import elastic_net_ball
from vrjax.penalties.leaves import LeafL1, Masked, as_flags
from vrjax.penalties.penalty import Penalty, as_penalty, finite_strengths, scaled_strengths
from vrjax.penalties.terms import Box, Groups, L1Ball, L2Ball, Simplex, as_floats
from vrjax.penalties.user_defined import Custom

__all__ = [
    "Penalty",
    "box",
    "custom",
    "elastic_net",
    "elastic_net_ball",
    "group_lasso",
    "l1",
    "l1_ball",
    "l2",
    "l2_ball",
    "masked",
    "nonnegative",
    "simplex",
]


_Groups = Collection[Hashable] | Collection[Collection[int]] | NDArray


def l1(strength: Numbers, *, weights: Numbers | Params | None = None) -> Penalty:
    """`strength * sum_j weights[j] |w_j|`. A weight of zero frees a feature, and inf leaves it out.

    For params that are a pytree, `weights` may be one too, with a number or an array for each leaf.
    """
    return elastic_net(strength, 0.0, weights=weights)


def l2(strength: Scalar) -> Penalty:
    """`strength / 2 * |w|²`."""
    return elastic_net(0.0, strength)


def elastic_net(l1: Numbers, l2: Scalar, *, weights: Numbers | Params | None = None) -> Penalty:
    """`l1 * sum_j weights[j] |w_j| + l2 / 2 * |w|²`."""
    l1 = finite_strengths("The l1 strength", l1)
    check_real("The l2 strength", l2)
    if weights is None:
        return Penalty(as_floats(l1), as_floats(l2))

    def strengths(weights: Any) -> Scalar:
        weights = as_array(weights) + 0 if as_array(weights).dtype == bool else weights
        own = as_floats(finite_strengths("weights", weights))
        return scaled_strengths(own, as_floats(l1)) if np.ndim(own) else as_floats(l1) * own

    if _is_tree(weights):
        return Penalty(0.0, as_floats(l2), LeafL1(jax.tree.map(strengths, unboxed(weights))))
    return Penalty(strengths(weights), as_floats(l2))


def group_lasso(strength: Scalar, groups: _Groups, *, weights: Numbers | None = None) -> Penalty:
    """`strength * sum_g weights[g] |w_g|_2`, over groups of features that do not overlap.

    Args:
        strength: The common factor.
        groups: A label for each feature, or a list of lists of feature indices that holds each
            feature once. A dict stands for its values. With several classes, a feature brings
            its whole row of coefficients.
        weights: One for each group, in the order of the sorted labels or of the list. Default: 1.
    """
    check_real("strength", strength)
    labels = _group_labels(groups)
    count = int(labels.max()) + 1
    weights = np.ones(count) if weights is None else weights
    check_real("weights", weights, scalar=False)
    message = f"weights has shape {np.shape(weights)}, but there are {count} groups."
    check_shape(as_array(weights), (count,), message)
    return Penalty(term=Groups(as_array(as_floats(strength) * as_floats(weights)), labels))


def nonnegative() -> Penalty:
    """The constraint `w >= 0`. It is unbounded: add `l1` or `l2` to get a duality gap."""
    return box(0.0, np.inf)


def box(lower: Numbers | None, upper: Numbers | None) -> Penalty:
    """The constraint `lower <= w <= upper`, with one bound in all or one for each feature.

    A side with no bound is infinite, or None.
    """
    low = -np.inf if lower is None else as_floats(as_numbers("lower", lower))
    high = np.inf if upper is None else as_floats(as_numbers("upper", upper))
    lengths = np.shape(low)[:1] + np.shape(high)[:1]
    if len(set(lengths)) > 1:
        raise ValueError(f"lower has length {lengths[0]}, but upper has length {lengths[1]}.")
    message = "The box is empty: lower must be at most upper, and neither NaN."
    refuse_unless(lambda a, b: (a.T <= b.T) & (np.inf > a.T) & (-np.inf < b.T), message, low, high)
    return Penalty(term=Box(low, high))


def simplex(radius: Scalar = 1.0) -> Penalty:
    """The constraint `w >= 0` and `sum(w) = radius`."""
    return Penalty(term=Simplex(_radius(radius)))


def l1_ball(radius: Scalar = 1.0) -> Penalty:
    """The constraint `|w|_1 <= radius`."""
    return Penalty(term=L1Ball(_radius(radius)))


def l2_ball(radius: Scalar = 1.0) -> Penalty:
    """The constraint `|w|_2 <= radius`."""
    return Penalty(term=L2Ball(_radius(radius)))


def masked(penalty: Penalty, mask: Params | Callable[..., object]) -> Penalty:
    """A penalty on some leaves of a pytree, which leaves the others, such as biases, alone.

    Args:
        penalty: Any penalty. If the mask keeps one leaf, it acts on that array. Otherwise it acts
            on the pytree, with None for each leaf that is left out.
        mask: As for `optax.masked`: True for each leaf or subtree that is penalised, or a function
            that makes such a pytree from the params.

    Example:
        >>> import jax, jax.numpy as jnp, vrjax
        >>> matrices = lambda params: jax.tree.map(lambda leaf: leaf.ndim > 1, params)
        >>> penalty = vrjax.penalties.masked(vrjax.penalties.l1(1.0), matrices)
        >>> float(penalty.value({"kernel": jnp.ones((2, 3)), "bias": jnp.ones(3)}))
        6.0
    """
    # An Equinox module of booleans can be called too.
    function = callable(mask) and all(map(callable, jax.tree.leaves(mask)))
    return Penalty(term=Masked(as_penalty(penalty), mask if function else as_flags(mask)))  # type: ignore[arg-type]


def custom(value: Callable[..., Scalar], prox: Callable[..., Params]) -> Penalty:
    """Your own penalty or constraint.

    A problem with it has no duality gap, so `solve` tests for stationarity. `l2` may be added to
    it, but not `l1`. Both functions see the whole pytree, or a GLM's coefficients.

    Args:
        value: `params -> scalar`, and inf outside a constraint.
        prox: `(params, step) ->` the minimiser of `step * value(x) + |x - params|² / 2`, where the
            step is one number.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> def shrink(w, step):
        ...     u, s, vt = jnp.linalg.svd(w, full_matrices=False)
        ...     return u * jnp.maximum(s - step, 0) @ vt
        >>> nuclear = vrjax.penalties.custom(lambda w: jnp.linalg.norm(w, "nuc"), shrink)
        >>> abs(nuclear.prox(jnp.diag(jnp.array([3.0, 1.0])), 2.0)).round(3).tolist()
        [[1.0, 0.0], [0.0, 0.0]]
    """
    for name, function in {"value": value, "prox": prox}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")
    return Penalty(term=Custom(value, prox))


def _is_tree(weights: Any) -> bool:
    """Nested lists are an array if they are all of one shape."""
    if type(weights) in (list, tuple):
        return any(map(_is_tree, weights)) or len({as_array(w).shape for w in weights}) > 1
    return not jax.tree_util.all_leaves([weights])


def _radius(radius: Scalar) -> Scalar:
    check_real("radius", radius, positive=True)
    return as_floats(radius)


def _group_labels(groups: Any) -> np.ndarray:
    """Number the groups from 0, and give each feature its group's number."""
    message = (
        "groups must be a label for each feature, or a list of lists of feature indices, "
        "known before compilation."
    )
    refuse_traced(groups, message)
    if not hasattr(groups, "__len__") or len(groups) == 0:
        raise TypeError(message)
    groups = list(groups.values()) if isinstance(groups, Mapping) else groups
    if isinstance(next(iter(groups)), Set):
        groups = [sorted(group) for group in groups]
    if np.ndim(next(iter(groups))) == 0:
        return np.unique(np.asarray(groups), return_inverse=True)[1].astype(np.int32)
    members = np.concatenate([np.asarray(group) for group in groups])
    if not np.array_equal(np.sort(members), np.arange(len(members))):
        raise ValueError("groups must hold each feature exactly once, with no overlap or gap.")
    numbers = np.repeat(np.arange(len(groups), dtype=np.int32), [len(group) for group in groups])
    return numbers[np.argsort(members)]
