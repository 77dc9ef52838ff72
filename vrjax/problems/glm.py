"""Generalised linear models."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import entries, per_row
from vrjax._types import Matrix, Numbers, Params, Scalar
from vrjax.backend.compiling import at_once
from vrjax.backend.meshes import automatic
from vrjax.backend.strictness import lenient
from vrjax.backend.sums import blocked_sum
from vrjax.data import inputs
from vrjax.data.sources import is_source
from vrjax.losses.catalogue import LossLike, as_loss
from vrjax.losses.labels import as_labels
from vrjax.losses.loss import Loss
from vrjax.penalties.penalty import LinearModel, LinearParams, Penalty, assemble
from vrjax.problems.base import Certificate, Evaluation, Problem, SumProblem, are_heavy
from vrjax.problems.certificates import duality
from vrjax.problems.spread.pieces import Pieces
from vrjax.problems.spread.streamed import stored_design, stream

_STATIC = {"static": True}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class GLM(SumProblem):
    """The problem that `glm` returns.

    Attributes:
        X: The design matrix, `Dense` or `Sparse`.
        y: The labels, in the form that `loss.labels` names, with any offset: see `loss.split`.
        column_squares: The weighted mean square of each column, which sets the scale of rounding.
        num_classes: The margins in a row, for classes or for targets; None if there is one.
    """

    X: inputs.Design
    y: Array
    weights: Array
    penalty: Penalty
    column_squares: Array
    loss: Loss = dataclasses.field(metadata=_STATIC)
    fit_intercept: bool = dataclasses.field(metadata=_STATIC)
    num_classes: int | None = dataclasses.field(metadata=_STATIC)
    heavy_weights: bool = dataclasses.field(default=False, metadata=_STATIC)

    def __repr__(self) -> str:
        n, d = self.X.shape
        layout, intercept = type(self.X).__name__.lower(), ", intercept" * self.fit_intercept
        return f"GLM({self.loss.name} loss, {n} x {d} {layout} {self.dtype}{intercept})"

    @property
    def num_features(self) -> int:
        return self.X.shape[1]

    @property
    def size(self) -> int:
        return self.X.size * (self.num_classes or 1)

    @property
    def smoothness_is_bound(self) -> bool:
        return self.loss.smoothness is not None

    @property
    def stores_slopes(self) -> bool:
        return True

    def params_shape(self) -> Params:
        classes = () if self.num_classes is None else (self.num_classes,)
        shapes = (self.num_features, *classes), classes
        return self.pack(*(cast(Array, jax.ShapeDtypeStruct(s, self.dtype)) for s in shapes))

    def initial_params(self) -> LinearParams:
        return self.restore(jax.tree.map(jnp.zeros_like, self.params_shape()))

    def pack(self, coef: Array, intercept: Scalar) -> LinearParams:
        """Put params together, leaving out the intercept if the model has none."""
        return LinearModel(coef, cast(Array, intercept)) if self.fit_intercept else coef

    def intercept(self, params: Params) -> Array | float:
        """The intercept, which is 0 if the model has none."""
        return cast(LinearModel, params)[1] if self.fit_intercept else 0

    @lenient
    def margins(self, params: Params) -> Array:
        """`X @ coef + intercept`."""
        coef = cast(LinearModel, params)[0] if self.fit_intercept else params
        return self.X.matvec(jnp.asarray(coef)) + self.intercept(params)

    def weighted(self, values: Array) -> Array:
        """Scale each row's values by its share of the mean."""
        return _weighted(self.weights, values) / self.num_examples

    def mean(self, values: Array) -> Array:
        """The weighted mean over the rows."""
        terms = _weighted(self.weights, values)
        if not isinstance(self.X, inputs.Design):  # blocks would straddle a sharded one's devices
            return jnp.mean(terms, axis=0)
        return blocked_sum(terms) / self.num_examples

    def take(self, indices: Array, scale: Array | None = None) -> "GLM":
        y, weights = entries((self.y, self.weights), indices)
        weights = weights if scale is None else weights * scale
        return dataclasses.replace(self, X=self.X.take(indices), y=y, weights=weights)

    @automatic
    @at_once
    def loss_value(self, params: Params) -> Array:
        return self.mean(self.loss.value(self.y, self.margins(params)))

    def slopes(self, params: Params) -> Array:
        return self.loss.slope(self.y, self.margins(params))

    def combine(self, slopes: Params) -> LinearParams:
        slopes = cast(Array, slopes)
        return self.pack(self.X.rmatvec(self.weighted(slopes)), self.mean(slopes))

    @at_once
    def evaluate(self, params: Params) -> Evaluation:
        return self.evaluate_from(params, self.margins(params))

    def evaluate_from(self, params: Params, margins: Array) -> Evaluation:
        """The rest of a pass, where the margins are known."""
        objective, slopes = self.objective_from(params, margins), self.loss.slope(self.y, margins)
        return Evaluation(params, objective, self.combine(slopes), margins, slopes)

    def objective_from(self, params: Params, margins: Array) -> Array:
        """The objective, where the margins are known."""
        return self.mean(self.loss.value(self.y, margins)) + self.penalty.value(params)

    def differs_from(self, at: Evaluation) -> Array:
        """Whether a kept evaluation is of another problem, as when a loop changes the penalty."""
        assert at.margins is not None
        change = jnp.abs(self.objective_from(at.params, at.margins) - at.objective)
        return change > duality.rounding_noise(self, at).value

    def certify(
        self, evaluation: Evaluation, dual: Params | None = None, *, coercive: bool = False
    ) -> Certificate:
        """With `coercive`, the caller knows that there is a gap, and no other test is compiled."""
        return duality.certify(self, evaluation, cast("Array | None", dual), coercive=coercive)

    def curvature_bounds(self) -> Array:
        """For each row, a bound on its loss's second derivative, or an estimate if none exists."""
        if self.loss.smoothness is not None:
            return jnp.full(self.num_examples, self.loss.smoothness, self.dtype)
        loss, y = self.loss.plain, self.loss.split(self.y)[0]
        if loss.labels == "counts":  # at a good fit the curvature exp(z) is near the count
            return jnp.maximum(y, 1)
        if loss.labels == "sizes":  # and here it is a size over its mean
            return jnp.full(self.num_examples, 2, self.dtype)
        zero = jnp.zeros_like(y)
        probes = jnp.stack([zero, zero + 1, zero - 1, jnp.clip(y, -5, 5), y])
        curvatures = jnp.abs(loss.curvature(y, probes))
        near = jnp.max(jnp.nan_to_num(curvatures[:3], posinf=0), axis=0)
        # At its label a residual loss is most curved, but a log-link loss is absurdly so.
        at_label = jnp.max(jnp.where(curvatures[3:] < 1e3, curvatures[3:], 0), axis=0)
        estimate = jnp.max(jnp.maximum(near, at_label).reshape(len(y), -1), axis=1)
        return jnp.where(jnp.any(estimate > 0), estimate, 1)

    @lenient
    @at_once
    def example_smoothness(self) -> Array:
        squares = self.X.row_squares(self.dtype) + self.fit_intercept
        return _weighted(self.weights, self.curvature_bounds() * squares)

    def curvature_product(self, direction: Params) -> LinearParams:
        margins = self.margins(direction)
        return self.combine(per_row(self.curvature_bounds(), margins) * margins)


def _weighted(weights: Array, values: Array) -> Array:
    """Multiply by the weights, so that a row of weight zero is gone even if its value is inf."""
    weights = per_row(weights, values)
    return weights * jnp.where((weights == 0) & ~jnp.isfinite(values), 0, values)


@lenient
def glm(
    X: Matrix,
    y: Numbers,
    loss: LossLike = "squared",
    *,
    l1: Numbers = 0.0,
    l2: Scalar = 0.0,
    penalty: Penalty | None = None,
    fit_intercept: bool = False,
    sample_weight: Numbers | None = None,
    num_classes: int | None = None,
    offset: Numbers | None = None,
) -> GLM:
    """A linear model's fit: minimise `sum_i s_i loss(y_i, x_i·w + b) / sum_i s_i` plus penalties.

    The params are the coefficients, of shape `(d,)` or `(d, K)`; with an intercept, the named
    tuple `(coef, intercept)`. The problem is a pytree, and can be built under `jit` and `vmap`
    from dense arrays.

    Args:
        X: An n × d NumPy or JAX array, SciPy sparse matrix, BCOO, BCSR or numeric DataFrame. Its
            dtype sets the problem's, as far as JAX's x64 setting allows. An `np.memmap`, or any
            other object with a length and row access, is not loaded but read in blocks.
        y: n labels. Two classes may be any two values, the larger being the positive one. Under
            "multinomial", the columns of the params follow the sorted labels. "logistic" also
            takes proportions, if there are more than two distinct ones. As an n × K matrix: rows
            of probabilities for "multinomial", or K targets whose regression losses are added.
        loss: "squared", "logistic", "multinomial", "squared_hinge", "smooth_hinge", "hinge",
            "huber", "poisson", "gamma", one from `vrjax.losses`, or your own function of `(y, z)`.
        l1: The strength of `|w|_1`: one number, or one for each feature, where inf leaves it out.
        l2: The strength of `|w|² / 2`.
        penalty: One from `vrjax.penalties`. It adds to `l1` and `l2`.
        fit_intercept: Whether to fit `b`, which is never penalised.
        sample_weight: n weights `s_i`. An integer repeats a row, and zero drops it.
        num_classes: K, where `y` holds 0 to K - 1. Needed only if `y` is traced or lacks a class.
        offset: Known numbers that are added to the margins, such as the log of each row's exposure.

    Example:
        >>> import numpy as np, vrjax
        >>> X, y = np.array([[1.0, 0.0], [0.0, 2.0], [1.0, 1.0]]), np.array(["no", "yes", "yes"])
        >>> bool(vrjax.solve(vrjax.glm(X, y, loss="logistic", l2=0.1)).converged)
        True
    """
    if fit_intercept not in (True, False):
        raise TypeError(f"fit_intercept must be True or False, not {fit_intercept!r}.")
    loss = as_loss(loss)
    design, column_squares = (
        stored_design(X) if is_source(X) else inputs.as_design(X, sample_weight)
    )
    weights = inputs.as_weights(sample_weight, design.shape[0], column_squares.dtype)
    y, loss, num_classes = as_labels(y, loss, weights, num_classes, offset)
    bare = GLM(
        design,
        cast(Array, y),
        weights,
        Penalty(),
        column_squares,
        loss,
        bool(fit_intercept),
        num_classes,
    )
    penalty = assemble(penalty, l1, l2, bare.params_shape(), bare.dtype)
    problem = dataclasses.replace(bare, penalty=penalty, heavy_weights=are_heavy(weights))
    return stream(problem) if is_source(X) else problem


def linear_model(problem: Problem) -> GLM | None:
    """A linear problem as a `GLM`, wherever its rows are. None for any other."""
    if isinstance(problem, Pieces):
        return problem.as_glm() if problem.linear else None
    return problem if isinstance(problem, GLM) else None
