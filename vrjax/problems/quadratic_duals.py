"""The duals of the two SVMs and of the enclosing ball: quadratics with one variable a point."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from vrjax import losses
from vrjax._checks import as_array, check_choice, check_real, on_device, refuse_unless
from vrjax._tree import ratio, stored
from vrjax._types import DType, Matrix, NDArray, Numbers, Params, Scalar, Tree
from vrjax.data import inputs, packing
from vrjax.data.dense import Dense
from vrjax.losses.catalogue import as_loss
from vrjax.losses.labels import as_labels
from vrjax.penalties.penalty import Penalty, coefficients
from vrjax.penalties.terms import Box, Simplex, Term
from vrjax.problems.base import Certificate, Evaluation, Problem
from vrjax.problems.glm import GLM


class Ball(NamedTuple):
    """A ball that holds every point."""

    center: Array
    radius: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class QuadraticDual(Problem):
    """`c / 2 |A x|² + sum_i (ridge_i / 2 x_i² + linear_i x_i)` over a box or the simplex.

    Attributes:
        smooth: The first term and the constraint, as a least-squares GLM whose columns are the
            points and whose rows each have the weight c.
        origin: What was taken from each point.
        kind: "hinge", "squared_hinge" or "ball".
    """

    smooth: GLM
    linear: Array
    ridge: Array
    origin: Array
    kind: str = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        d, n = self.smooth.X.shape
        return f"QuadraticDual({self.kind}, {n} points in {d} dimensions, {self.dtype})"

    @property
    def num_examples(self) -> int:
        return self.smooth.num_features

    @property
    def dtype(self) -> DType:
        return self.smooth.dtype

    @property
    def penalty(self) -> Penalty:
        return self.smooth.penalty

    def initial_params(self) -> Array:
        zeros = jnp.zeros(self.num_examples, self.dtype)
        return self.restore(zeros) if self.kind == "hinge" else zeros.at[0].set(1)

    def restore(self, params: Tree) -> Tree:
        return self.smooth.restore(params)

    def evaluate(self, params: Params) -> Evaluation:
        """Take a pass. As for a GLM, the gradient is that of the first term alone."""
        evaluation, x = self.smooth.evaluate(params), coefficients(params)
        rest = jnp.sum((self.linear + self.ridge * x / 2) * x)
        return evaluation._replace(objective=evaluation.objective + rest)

    def certify(self, evaluation: Evaluation, dual: Params | None = None) -> Certificate:
        """Judge a point by its Wolfe gap."""
        x, pull = coefficients(evaluation.params), coefficients(evaluation.gradient)
        objective, term = evaluation.objective, self.penalty.term
        gradient = pull + self.linear + self.ridge * x
        if isinstance(term, Box):
            lower, upper = term.bounds(x)
            wolfe = jnp.sum(gradient * (x - jnp.where(gradient > 0, lower, upper)))
        else:
            wolfe = jnp.sum(x * (gradient - jnp.min(gradient)))
            wolfe += jnp.min(gradient) * (jnp.sum(x) - 1)
        assert evaluation.margins is not None
        spread = self.smooth.weights[0] * jnp.sum(self.smooth.column_squares * x**2)
        crossed = jnp.sqrt(spread * self.smooth.mean(evaluation.margins**2))
        sizes = jnp.abs(pull) + jnp.abs(self.linear) + self.ridge * x
        rounding = 2 * jnp.finfo(self.dtype).eps * (jnp.sum(sizes * x) + crossed)
        gap = jnp.where(jnp.isfinite(objective), jnp.maximum(wolfe, 0) + rounding, jnp.inf)
        error = ratio(gap, jnp.abs(objective), jnp.where(gap == 0, 0, jnp.inf))
        # The start of the ball's dual has the value 0, so rounding there says nothing of the end.
        resolution = ratio(rounding, jnp.abs(objective) + gap)
        return Certificate(objective, gap, error, resolution, jnp.zeros_like(gap))

    def primal(self, params: Params) -> Array | Ball:
        """The model that dual variables stand for: an SVM's coefficients, or a `Ball`."""
        evaluation = self.evaluate(self.as_params(params))
        combined = evaluation.margins
        assert combined is not None
        if self.kind == "ball":
            squares = jnp.sum(combined**2) - coefficients(evaluation.gradient) - self.linear
            center = stored(self.origin + combined)  # far from zero, rounding moves it
            drift = jnp.linalg.norm(center - self.origin - combined)
            return Ball(center, jnp.sqrt(jnp.maximum(jnp.max(squares), 0)) + drift)
        coef = self.smooth.weighted(combined)
        return coef if self.kind == "hinge" else coef / (2 * evaluation.objective)


class Parts(NamedTuple):
    """A GLM or a dual in one form: `glm`, with `linear·w` added and `ridge` in place of its l2."""

    glm: GLM
    linear: Array
    ridge: Array


def parts(problem: GLM | QuadraticDual) -> Parts:
    """See either kind of problem in the same way."""
    if isinstance(problem, QuadraticDual):
        return Parts(problem.smooth, problem.linear, problem.ridge)
    return Parts(problem, np.zeros((), problem.dtype), problem.l2)  # type: ignore[arg-type]


def svm_dual(
    X: Matrix, y: Numbers, loss: str = "hinge", *, l2: Scalar, sample_weight: Numbers | None = None
) -> QuadraticDual:
    """The dual of the SVM `glm(X, y, loss, l2=l2, sample_weight=...)`, which has no intercept.

    There is one variable a_i for each row, nonzero only for a support vector. With p_i the row's
    share of the weights and `v = sum_i a_i y_i x_i`, the problem is to minimise

        "hinge":          |v|² / (2 l2) - sum_i a_i              over 0 <= a_i <= p_i
        "squared_hinge":  |v|² / (2 l2) + sum_i a_i² / (4 p_i)   over the simplex

    The SVM's own optimum is minus the first minimum, or a quarter of the inverse of the second.
    `problem.primal(params)` gives its coefficients. See Raj, Olbrich, Gärtner, Schölkopf and
    Jaggi, "Screening Rules for Convex Problems".

    Args:
        X: n × d, dense or sparse, as for `glm`.
        y: Two classes, the larger being the positive one.
        loss: "hinge" or "squared_hinge".
        l2: The strength of `|w|² / 2`. scikit-learn's C is `1 / (l2 * sum(sample_weight))`.
        sample_weight: n weights, which under "squared_hinge" must be positive.

    Example:
        >>> import numpy as np, vrjax
        >>> problem = vrjax.svm_dual(np.array([[2.0], [-2.0], [5.0]]), [1, 0, 1], l2=0.1)
        >>> problem.primal(vrjax.solve(problem, "coordinate_descent").params).round(3).tolist()
        [0.5]
    """
    check_choice("loss", loss, ("hinge", "squared_hinge"))
    check_real("l2", l2, positive=True)
    design, squares = inputs.as_design(X)
    n, dtype = design.shape[0], squares.dtype
    weights = inputs.as_weights(sample_weight, n, dtype)
    labels = as_labels(y, as_loss(loss), weights, None).y
    points, zeros = _host_or_traced(design, dtype), np.zeros(n, dtype)
    signs, shares = as_array(labels), as_array(weights)
    points, shares = points * signs[:, None], shares / n
    if loss == "hinge":
        return _dual(loss, points, 1 / l2, Box(zeros, shares), zeros - 1, zeros)
    message = "sample_weight must be positive under loss='squared_hinge': drop the row."
    refuse_unless(np.all, message, shares)
    return _dual(loss, points, 1 / l2, Simplex(1.0), zeros, 1 / (2 * shares))


def minimum_enclosing_ball(points: Matrix) -> QuadraticDual:
    """The problem of the smallest ball that holds some points, in its dual form.

    It minimises `|sum_i a_i x_i|² - sum_i a_i |x_i|²` over the simplex, and the minimum is minus
    the squared radius. Only points on the sphere have `a_i > 0`. `problem.primal(params)` gives
    the named tuple `(center, radius)`, whose radius reaches the farthest point.

    Args:
        points: n × d, dense or sparse, one point a row.

    Example:
        >>> import numpy as np, vrjax
        >>> problem = vrjax.minimum_enclosing_ball(np.array([[0.0, 0], [4, 0], [2, 1]]))
        >>> ball = problem.primal(vrjax.solve(problem).params)
        >>> ball.center.tolist(), float(ball.radius)
        ([2.0, 0.0], 2.0)
    """
    design, squares = inputs.as_design(points)
    rows = _host_or_traced(design, squares.dtype)
    origin: Scalar = 0.0
    if isinstance(design, Dense):  # far from the origin, the two terms would cancel
        rows, origin = rows - rows[0], rows[0]
    lengths = (rows * rows).sum(axis=1)
    return _dual("ball", rows, 2.0, Simplex(1.0), -lengths, 0 * lengths, origin)


def _host_or_traced(design: inputs.Design, dtype: DType) -> NDArray:
    if not isinstance(design, Dense):
        return scipy.sparse.csr_array(packing.to_scipy(design))
    return as_array(design.to_dense()).astype(dtype)


def _dual(
    kind: str,
    points: NDArray,
    curvature: Scalar,
    term: Term,
    linear: NDArray,
    ridge: NDArray,
    origin: Scalar = 0.0,
) -> QuadraticDual:
    design, squares = inputs.as_design(points.T)
    d, dtype = design.shape[0], squares.dtype

    arrays = np.zeros(d), np.ones(d) * (d * curvature), Penalty(term=term), (linear, ridge, origin)
    y, weights, penalty, rest = jax.tree.map(lambda leaf: on_device(leaf, dtype), arrays)
    smooth = GLM(design, y, weights, penalty, squares, losses.squared(), False, None)
    return QuadraticDual(smooth, rest[0], rest[1], rest[2], kind)
