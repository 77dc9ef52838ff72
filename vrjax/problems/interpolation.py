"""The least ψ(θ) among the θ that fit every example: `x_i·θ` must lie in a convex set Y_i.

With one multiplier α_i for each example, `v = -mean_i α_i x_i` and σ_i the support function of
Y_i, the dual objective is `G(α) = -mean_i σ_i(α_i) - ψ*(v)`, and never exceeds the optimum. So
`objective - optimum` is at most

    [ψ(θ) + ψ*(v) - v·θ]  +  mean_i [σ_i(α_i) - α_i x_i·θ].

See Raj and Bach, "Explicit Regularization of Stochastic Gradient Methods through Duality".
"""

import dataclasses
import inspect
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from vrjax import losses
from vrjax._checks import array_module, as_array, known, on_device, refuse_unless
from vrjax._tree import entries, per_row, ratio
from vrjax._types import DType, Matrix, Numbers, Params, Scalar, Tree
from vrjax.backend.frozen import Frozen
from vrjax.data import inputs
from vrjax.losses.labels import as_labels
from vrjax.penalties.penalty import coefficients
from vrjax.problems.base import Certificate, Evaluation, Problem
from vrjax.problems.mirror_maps import MirrorMap, MirrorMapLike, as_mirror_map

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Intervals:
    """`lower <= z <= upper`, with the bounds shaped like the margins."""

    lower: Array
    upper: Array

    def project(self, margins: Array) -> Array:
        return jnp.clip(margins, self.lower, self.upper)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OwnSets:
    """The sets that a user's projection stands for, and the number of each one's example."""

    numbers: Array
    projection: Callable[..., Array] = dataclasses.field(metadata=_STATIC)
    numbered: bool = dataclasses.field(metadata=_STATIC)

    def project(self, margins: Array) -> Array:
        arguments = (margins, self.numbers) if self.numbered else (margins,)
        return jax.vmap(self.projection)(*arguments).astype(margins.dtype)


class Multipliers(NamedTuple):
    """What a method hands to `certify`: its α, and whether it has shown that no θ fits."""

    alpha: Array
    refuted: bool | Array = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Interpolation(Problem):
    """The problem that `interpolation` and `perceptron` return.

    Attributes:
        X: The design matrix. An example with k constraints owns k rows, one after another.
        column_squares: The mean square of each column of X.
        block: (k,) if each example owns k rows; else ().
        outputs: (k,) if θ has k columns; else ().
        separates: Whether the constraints are a perceptron's margins.
    """

    X: inputs.Design
    sets: Intervals | OwnSets
    mirror: MirrorMap
    column_squares: Array
    block: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    outputs: tuple[int, ...] = dataclasses.field(metadata=_STATIC)
    separates: bool = dataclasses.field(default=False, metadata=_STATIC)

    def __repr__(self) -> str:
        shape = " x ".join(map(str, (self.num_examples, *self.block, self.X.shape[1])))
        layout = type(self.X).__name__.lower()
        return f"Interpolation({type(self.mirror).__name__} map, {shape} {layout} {self.dtype})"

    @property
    def num_examples(self) -> int:
        return self.X.shape[0] // (self.block or (1,))[0]

    @property
    def dtype(self) -> DType:
        return self.column_squares.dtype

    @property
    def margins_shape(self) -> tuple[int, ...]:
        """The shape of `X @ θ`, and of α."""
        return (self.num_examples, *self.block, *self.outputs)

    def params_shape(self) -> Array:
        return cast(Array, jax.ShapeDtypeStruct((self.X.shape[1], *self.outputs), self.dtype))

    def initial_params(self) -> Array:
        return self.mirror.link(jnp.zeros_like(self.params_shape()))

    def restore(self, params: Tree) -> Tree:
        return cast(Tree, self.mirror.restore(cast(Array, params)))

    def take(self, indices: Array) -> "Interpolation":
        """The problem on some examples."""
        sets = entries(self.sets, indices)
        for k in self.block:
            indices = (k * indices[:, None] + jnp.arange(k, dtype=indices.dtype)).ravel()
        return dataclasses.replace(self, X=self.X.take(indices), sets=sets)

    def margins(self, params: Params) -> Array:
        """`X @ θ`."""
        return self.X.matvec(jnp.asarray(params)).reshape(self.margins_shape)

    def by_row(self, values: Array) -> Array:
        """Values shaped like the margins, laid out along the rows of X."""
        return values.reshape(-1, *self.outputs)

    def combine(self, values: Array) -> Array:
        """`mean_i values_i x_i`."""
        return self.X.rmatvec(self.by_row(values)) / self.num_examples

    def residuals(self, margins: Array) -> Array:
        """Each margin less the nearest point of its set."""
        return margins - self.sets.project(margins)

    def example_smoothness(self) -> Array:
        """L_i = |x_i|² / μ in the norm dual to ψ's. A row of zeros is given the mean."""
        squares = self.mirror.dual_squares(self.X, self.dtype)
        if self.block:
            blocks = self.X.to_dense().astype(self.dtype).reshape(*self.margins_shape, -1)
            spectral = jnp.linalg.norm(blocks, 2, axis=(1, 2)) ** 2
            squares = jnp.minimum(jnp.sum(squares.reshape(self.margins_shape), axis=1), spectral)
        stand_in = jnp.where(jnp.any(squares > 0), jnp.mean(squares), 1)
        return jnp.where(squares > 0, squares, stand_in) / self.mirror.strong_convexity

    def objective(self, params: Params) -> Array:
        return self.mirror.value(jnp.asarray(params))

    def violation(self, params: Params) -> Array:
        """The largest distance from an example's margin to its set."""
        return jnp.max(_lengths(self.residuals(self.margins(params))))

    def evaluate(self, params: Params) -> Evaluation:
        """The gradient and slopes are those of half the mean squared distance to the sets."""
        margins = self.margins(params)
        residuals = self.residuals(margins)
        return Evaluation(
            params, self.objective(params), self.combine(residuals), margins, residuals
        )

    def certify(self, evaluation: Evaluation, dual: Params | None = None) -> Certificate:
        """The error is the larger of the relative gap and the relative violation."""
        theta, objective, margins = (
            coefficients(evaluation.params),
            evaluation.objective,
            evaluation.margins,
        )
        assert margins is not None and evaluation.slopes is not None
        alpha, refuted = (
            Multipliers(jnp.zeros_like(margins)) if dual is None else cast(Multipliers, dual)
        )
        eps, smoothness = jnp.finfo(self.dtype).eps, self.example_smoothness()
        noise = eps * jnp.sqrt(self.X.map(jnp.square).matvec(theta**2)).reshape(margins.shape)

        # One proximal gradient step on G makes each α_i normal to Y_i at a known point. That gives
        # σ_i(α_i), although only the projection onto Y_i is at hand.
        pushed = margins + per_row(smoothness, alpha) * alpha
        touching = self.sets.project(pushed)
        alpha = (pushed - touching) / per_row(smoothness, alpha)
        v = -self.combine(alpha)
        best = self.mirror.link(v)
        bregman = objective - self.mirror.value(best) - jnp.sum(v * (theta - best))
        slackness = jnp.sum(alpha * (touching - margins)) / self.num_examples
        rounding = 3 * eps * jnp.abs(objective) + jnp.linalg.norm(alpha * noise) / self.num_examples
        # A negative slackness is about what the violations have taken off the objective.
        gap = jnp.maximum(bregman, 0) + jnp.abs(slackness) + rounding
        gap = jnp.where(jnp.isnan(gap), jnp.inf, gap)

        distances = _lengths(evaluation.slopes)
        start = _lengths(self.residuals(self.margins(self.initial_params())))
        start = jnp.where(jnp.any(start > 0), start, _lengths(margins))

        def relative(lengths: Array) -> Array:
            """Against the start's violation, with the rows as given and at unit length."""
            sizes = jnp.sqrt(smoothness)
            as_given = _share(jnp.max(lengths), jnp.max(start))
            return jnp.maximum(as_given, _share(jnp.max(lengths / sizes), jnp.max(start / sizes)))

        scale = jnp.abs(objective)
        error = jnp.maximum(_share(gap, scale), relative(distances))
        active = _lengths(alpha) > 0
        resolution = jnp.maximum(ratio(rounding, scale), relative(active * _lengths(noise)))
        floor = objective - bregman - slackness
        beyond = floor - self.mirror.ceiling > 64 * rounding + eps**0.5 * (1 + jnp.max(jnp.abs(v)))
        baseline = jnp.full_like(objective, jnp.inf)
        violation = jnp.max(distances)
        return Certificate(objective, gap, error, resolution, baseline, violation, refuted | beyond)


def _lengths(values: Array) -> Array:
    """The Euclidean length of each example's values."""
    return jnp.abs(values) if values.ndim == 1 else jnp.linalg.norm(values, axis=1)


def _share(part: Array, whole: Array) -> Array:
    return ratio(part, whole, jnp.where(part == 0, 0, jnp.inf))


def interpolation(
    X: Matrix,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
    p: Scalar | str = 2.0,
    *,
    projection: Callable[..., Array] | None = None,
    mirror_map: MirrorMapLike | None = None,
    strong_convexity: Scalar | None = None,
) -> Interpolation:
    """Minimise `|θ|_p² / 2` subject to `lower <= X @ θ <= upper`.

    A run has converged when both its gap and its `violation` are small. If no θ meets the
    constraints, its status is `Status.INFEASIBLE`.

    Args:
        X: An n × d matrix, dense or sparse, as for `glm`; or a dense n × k × d array, for examples
            that each put k margins in a set.
        lower: One bound, or an array shaped like `X @ θ`. It may hold -inf, and None is -inf.
            With an n × d matrix, n × k bounds make θ a d × k matrix.
        upper: Likewise. Where it equals `lower` the constraint is an equality.
        p: Above 1 and at most 2; or "sparse", for 1 + 1 / log d.
        projection: In place of the bounds, `(z, i) ->` the point of example i's closed convex set
            that is nearest to z. If every example has the same set, it may take z alone.
        mirror_map: In place of p, another regulariser: "entropy", for `sum θ log θ` on the
            simplex; or a pair of functions, your own ψ and the gradient of its conjugate.
        strong_convexity: That of your own ψ, in the Euclidean norm.

    Example:
        >>> import numpy as np, vrjax
        >>> problem = vrjax.interpolation(np.array([[1.0, 1.0], [1.0, 0.0]]), [4, 3], [4, np.inf])
        >>> vrjax.solve(problem).params.round(3).tolist()
        [3.0, 1.0]
    """
    block: tuple[int, ...] = ()
    if not scipy.sparse.issparse(X) and type(X).__name__ not in ("BCOO", "BCSR"):
        array = inputs.as_numbers("X", X)
        if array.ndim == 3:
            block, X = array.shape[1:2], array.reshape(len(array) * array.shape[1], array.shape[2])
    design, column_squares = inputs.as_design(X)
    shape, dtype = (design.shape[0] // (block or (1,))[0], *block), column_squares.dtype

    sets: Intervals | OwnSets
    outputs: tuple[int, ...] = ()
    if projection is None:
        sets = _intervals(lower, upper, shape, dtype)
        outputs = sets.lower.shape[len(shape) :]
    elif lower is None and upper is None:
        sets = _own_sets(projection, shape, dtype)
    else:
        raise ValueError("Give lower and upper, or a projection, but not both.")
    params = jax.ShapeDtypeStruct((design.shape[1], *outputs), dtype)
    mirror = as_mirror_map(mirror_map, p, strong_convexity, params)
    return Interpolation(design, sets, mirror, column_squares, block, outputs)


def perceptron(X: Matrix, y: Numbers, p: Scalar | str = 2.0) -> Interpolation:
    """Minimise `|θ|_p² / 2` subject to `y_i x_i·θ >= 1`. At p = 2 it is the hard-margin SVM.

    Args:
        X: An n × d matrix, dense or sparse. There is no bias: for one, add a column of ones.
        y: n labels with two values, the larger being the positive class.
        p: Above 1 and at most 2; or "sparse", for 1 + 1 / log d.

    Example:
        >>> import numpy as np, vrjax
        >>> problem = vrjax.perceptron(np.array([[1.0, 0.0], [0.0, 2.0]]), ["yes", "no"])
        >>> float(problem.violation(np.array([1.0, -0.5])))
        0.0
    """
    design, column_squares = inputs.as_design(X)
    (n, d), dtype = design.shape, column_squares.dtype
    labels = known(y)
    classes = set() if labels is None else set(labels.ravel().tolist())
    if len(classes) > 2 and all(label == label for label in classes):  # NaN is refused below
        raise ValueError(f"y has {len(classes)} classes, but a perceptron separates two.")
    signs = as_array(as_labels(y, losses.hinge(), inputs.as_weights(None, n, dtype), None)[0])
    where = array_module(signs).where
    bounds = where(signs < 0, -np.inf, signs), where(signs > 0, np.inf, signs)
    sets = Intervals(*(on_device(bound, dtype) for bound in bounds))
    mirror = as_mirror_map(None, p, None, jax.ShapeDtypeStruct((d,), dtype))
    return Interpolation(design, sets, mirror, column_squares, (), (), separates=True)


def _intervals(
    lower: Numbers | None, upper: Numbers | None, shape: tuple[int, ...], dtype: DType
) -> Intervals:
    if lower is None and upper is None:
        raise ValueError("interpolation needs constraints: give lower, upper or a projection.")
    given = {
        "lower": inputs.as_numbers("lower", -np.inf if lower is None else lower),
        "upper": inputs.as_numbers("upper", np.inf if upper is None else upper),
    }
    if len(shape) == 1:
        shape += max((bound.shape[1:2] for bound in given.values()), key=len)
    bounds = []
    for name, bound in given.items():
        if bound.shape != shape[: bound.ndim]:
            raise ValueError(
                f"{name} has shape {bound.shape}, but X @ params has shape {shape}: give one "
                "bound in all, or one for each row."
            )
        message = f"{name} holds NaN. For no bound, use an infinite one."
        refuse_unless(lambda bound: ~np.isnan(bound), message, bound)
        bounds.append(array_module(bound).broadcast_to(bound.T, shape[::-1]).T.astype(dtype))
    low, high = bounds

    def crossed(low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return (low > high) | (low == np.inf) | (high == -np.inf)

    def complaint() -> str:
        where = np.argwhere(crossed(low, high))[0]
        return (
            f"No number lies between lower and upper at index {where.tolist()}: they are "
            f"{low[tuple(where)]:g} and {high[tuple(where)]:g}."
        )

    refuse_unless(lambda *bounds: ~crossed(*bounds), complaint, low, high)
    # Traced bounds that cross cannot be refused; as NaN they keep the run from converging.
    low = array_module(low, high).where(low > high, np.nan, low)
    return Intervals(jax.device_put(low), jax.device_put(high))


def _own_sets(projection: Callable[..., Array], shape: tuple[int, ...], dtype: DType) -> OwnSets:
    if not callable(projection):
        raise TypeError(f"projection must be a function of (z, i), not {projection!r}.")
    parameters = inspect.signature(projection).parameters.values()
    required = sum(p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters)
    arguments = [jax.ShapeDtypeStruct(shape[1:], dtype), jax.ShapeDtypeStruct((), np.int32)]
    frozen = Frozen(projection, *arguments[: 1 + (required > 1)])
    returned = frozen.returns
    if getattr(returned, "shape", None) != shape[1:]:
        raise ValueError(
            f"projection must return a point shaped like its z, {shape[1:]}, not {returned}."
        )
    return OwnSets(jax.device_put(np.arange(shape[0], dtype=np.int32)), frozen, required > 1)
