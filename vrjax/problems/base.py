"""What `solve` asks of every problem, and what the methods ask of a sum over examples."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vrjax._checks import known
from vrjax._tree import like, ratio
from vrjax._types import DType, Numbers, Params, Rows, Scalar, Tree
from vrjax.backend.compiling import at_once
from vrjax.backend.meshes import automatic
from vrjax.backend.strictness import lenient
from vrjax.backend.sums import locate
from vrjax.data.inputs import as_params
from vrjax.penalties.penalty import Penalty


class Evaluation(NamedTuple):
    """One pass over the data. It serves both as a method's snapshot and for the certificate.

    Attributes:
        params: Where it was taken.
        objective: Loss plus penalty.
        gradient: Of the loss term alone.
        margins: For a GLM, `X @ coef + intercept`; else None.
        slopes: For a GLM, each row's derivative in its margin, before weighting; else None.
    """

    params: Params
    objective: Array
    gradient: Params
    margins: Array | None = None
    slopes: Array | None = None


class Certificate(NamedTuple):
    """How good a point is. It has converged when `error <= tol`.

    Attributes:
        objective: The value at the point.
        gap: A bound on `objective - optimum`, or inf.
        error: The relative gap or, where there is none, the relative stationarity.
        resolution: The part of `error` that rounding accounts for.
        baseline: A run that ends far above both this and its start has diverged. It is inf where
            a sound run raises the objective.
        violation: How far the point is from meeting constraints that the objective leaves out.
        infeasible: Whether those constraints are proven impossible to meet.
    """

    objective: Array
    gap: Array
    error: Array
    resolution: Array
    baseline: Array
    violation: Scalar = 0.0
    infeasible: bool | Array = False


@runtime_checkable
class Problem(Protocol):
    """A pytree that `solve` can run a method on. A subclass inherits the methods with a body."""

    @property
    def num_examples(self) -> int:
        """n: one pass is this many example gradients."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """Roughly how many numbers one pass reads."""
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self))

    @property
    def dtype(self) -> DType:
        """The dtype of the objective."""
        raise NotImplementedError

    def initial_params(self) -> Params:
        """The point that `solve` starts from unless told otherwise."""
        raise NotImplementedError

    def evaluate(self, params: Params) -> Evaluation:
        """Take one pass over the data."""
        raise NotImplementedError

    def certify(self, evaluation: Evaluation, dual: Params | None = None) -> Certificate:
        """Bound the error of an evaluated point, with a method's own dual point if it has one."""
        raise NotImplementedError

    def restore(self, params: Tree) -> Tree:
        """Move a point into the objective's domain; one that is inside stays as it is."""
        return params

    @automatic
    @at_once
    def objective(self, params: Params) -> Array:
        """The value that is minimised."""
        return self.evaluate(params).objective

    @automatic
    def gap(self, params: Params) -> Array:
        """A proven bound on `objective(params) - optimum`; inf where the problem has none."""
        return _gap(self, self.as_params(params))

    def params_shape(self) -> Params:
        """The structure, shapes and dtypes of the params."""
        return jax.eval_shape(self.initial_params)

    def as_params(self, params: Params) -> Params:
        """Check a user's params against the problem, and give them its dtypes."""
        model = self.params_shape()
        if isinstance(params, list) and isinstance(model, jax.ShapeDtypeStruct):
            params = np.asarray(params)
        params = self._named(params)
        given, wanted = (jax.tree.map(np.shape, tree) for tree in (params, model))
        structures = {jax.tree.structure(params), jax.tree.structure(model)}
        if len(structures) > 1 or given != wanted:
            raise ValueError(f"params has shape {given}, but this problem's have shape {wanted}.")
        return jax.tree.map(lambda leaf, m: as_params("params", leaf, m.dtype), params, model)

    def _named(self, params: Params) -> Params:
        """A plain `(coef, intercept)` as the named tuple, whose intercept the penalty skips."""
        model = self.params_shape() if type(params) is tuple else None
        if isinstance(model, tuple) and hasattr(model, "_make"):
            return model._make(params) if len(cast(tuple, params)) == len(model) else params
        return params


@at_once
def _gap(problem: Problem, params: Params) -> Array:
    return problem.certify(problem.evaluate(params)).gap


class SumProblem(Problem):
    """`mean_i f_i(params) + penalty(params)`, where f_i is row i's loss times its weight.

    A minibatch is a problem too: see `take`.
    """

    penalty: Penalty
    weights: Array
    """The sample weights, scaled to a mean of 1."""
    heavy_weights: bool = False
    """What `are_heavy` said of them when the problem was built."""

    @property
    def num_examples(self) -> int:
        return self.weights.shape[-1]

    @property
    def dtype(self) -> DType:
        return self.weights.dtype

    @property
    def l1(self) -> Array:
        return cast(Array, self.penalty.l1)

    @property
    def l2(self) -> Array:
        return cast(Array, self.penalty.l2)

    @property
    def smoothness_is_bound(self) -> bool:
        """Whether the smoothness constants hold everywhere, or are estimates near the start."""
        return False

    @property
    def stores_slopes(self) -> bool:
        """Whether an `Evaluation` holds each row's gradient, so that it need not be taken again."""
        return False

    def take(self, indices: Array, scale: Array | None = None) -> "SumProblem":
        """The problem on some rows, each keeping its weight, times `scale` if one is given."""
        raise NotImplementedError

    def loss_value(self, params: Params) -> Array:
        """The objective without the penalty."""
        raise NotImplementedError

    def slopes(self, params: Params) -> Params:
        """Each row's unweighted gradient in its smallest form: for a GLM, one number a row."""
        raise NotImplementedError

    def combine(self, slopes: Params) -> Params:
        """The mean weighted gradient that those slopes stand for. It is linear in them."""
        raise NotImplementedError

    @automatic
    @at_once
    def gradient(self, params: Params, indices: Rows | None = None) -> Params:
        """The mean gradient of the loss term, over the given rows or all of them."""
        rows = self if indices is None else self.take(jnp.asarray(indices))
        return rows.combine(rows.slopes(params))

    def example_smoothness(self) -> Array:
        """L_i, the Lipschitz constant of each f_i's gradient."""
        raise NotImplementedError

    def curvature_product(self, direction: Params) -> Params:
        """Multiply by the matrix whose largest eigenvalue is `smoothness`."""
        raise NotImplementedError

    @lenient
    @at_once
    def smoothness(self, *, rows: int | None = None) -> Array:
        """L, the Lipschitz constant of the whole loss term's gradient, by power iteration.

        With `rows`, a quicker estimate from that many, which tends to be a little too large. They
        are drawn in proportion to L_i, so that an outlying row is not missed.
        """
        problem = self
        if rows is not None and rows < self.num_examples:
            scores = self.example_smoothness() if self.stores_slopes else self.weights
            problem = self.take(*_rows_by_score(scores, rows))
        return top_eigenvalue(problem.curvature_product, self.initial_params()).astype(self.dtype)

    @lenient
    def batch_smoothness(self, batch_size: int, *, sampling: str = "uniform") -> Array:
        """The expected smoothness of the mean of `batch_size` rows drawn with replacement.

        It falls towards L from its value for one row: `max L_i` under "uniform" sampling,
        `mean L_i` under "importance", and twice that if half of the draws are of each ("mixed").
        """
        constants = self.example_smoothness()
        single = jnp.max(constants) if sampling == "uniform" else jnp.mean(constants)
        single = 2 * single if sampling == "mixed" else single
        if batch_size == 1:
            return single
        whole = jnp.minimum(self.smoothness(rows=2048), jnp.mean(constants))
        return single / batch_size + (1 - 1 / batch_size) * whole

    @automatic
    @at_once
    def objective(self, params: Params) -> Array:
        return self.loss_value(params) + self.penalty.value(self._named(params))

    def restore(self, params: Tree) -> Tree:
        return self.penalty.restore(params)

    def prox_step(self, params: Tree, gradient: Params, step: Scalar) -> Tree:
        """`prox(params - step * gradient)`."""
        return self.penalty.prox(optax.tree.add_scale(params, -step, gradient), step)

    @at_once
    def gradient_mapping(self, evaluation: Evaluation, step: Scalar) -> Params:
        """The gradient's counterpart under a penalty, zero exactly at a stationary point.

        If the params are one array, `step` may have an entry for each, as `tied_prox` takes them.
        """
        params, gradient = evaluation.params, evaluation.gradient
        moved = optax.tree.add_scale(params, -step, gradient)
        # Written around the gradient, which a step too small to change the params would lose.
        pull = optax.tree.sub(moved, self.penalty.tied_prox(moved, step))
        return optax.tree.add_scale(gradient, 1 / step, pull)


def are_heavy(weights: Numbers) -> bool:
    """Whether a few weights would set the step under uniform sampling. Traced ones are not."""
    values = known(weights)
    return values is not None and bool(values.max() > 8 * values.mean())


def _rows_by_score(scores: Array, count: int) -> tuple[Array, Array]:
    """A row from each of `count` equal shares of the scores, and the factors that undo the bias."""
    total, marks = jnp.sum(scores), np.arange(count) + np.random.default_rng(0).random(count)
    rows = locate(scores, jnp.asarray(marks / count, scores.dtype) * total)
    return rows, ratio(total / len(scores), scores[rows])


def spread_rows(n: int, count: int) -> Array:
    """A fixed sample of rows, one from each of `count` equal stretches of the data."""
    offsets = np.random.default_rng(0).random(count)
    return jnp.asarray((np.arange(count) + offsets) * (n / count) // 1, jnp.int32)


_Power = tuple[Array, Params, Array, Array]
"""A power iteration's count, its vector, and its last two estimates."""


@lenient
def top_eigenvalue(product: Callable[[Params], Params], model: Params) -> Array:
    """The largest eigenvalue's magnitude for a symmetric operator, to about one percent."""

    def iterate(carry: _Power) -> _Power:
        count, vector, value, _ = carry
        image = product(vector)
        norm = optax.tree.norm(image)
        return like((count + 1, optax.tree.scale(ratio(1, norm), image), norm, value), carry)

    def unsettled(carry: _Power) -> Array:
        count, _, value, previous = carry
        return (count < 8) | ((count < 100) & (jnp.abs(value - previous) * count > 0.01 * value))

    # A start with no structure, so that no symmetry of the data hides the top eigenvector from it.
    start = jax.tree.map(
        lambda leaf: jnp.sin(jnp.arange(1, leaf.size + 1, dtype=leaf.dtype) ** 1.5 + 0.5).reshape(
            leaf.shape
        ),
        model,
    )
    zero = jnp.zeros((), optax.tree.dtype(model, "highest"))
    return jax.lax.while_loop(unsettled, iterate, (jnp.int32(0), start, zero, zero))[2]
