"""A sum whose rows are never all in one place: they are on several devices, or on disk.

Each piece of such a problem is an ordinary `glm` or `finite_sum` on some of the rows, so every
formula is written once. A subclass says only how to visit the pieces. It is no `GLM` itself, which
is how the methods that need the whole matrix know to refuse it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vrjax._types import DType, Examples, Params, Rows, Tree
from vrjax.backend.meshes import automatic
from vrjax.data.dense import Dense
from vrjax.penalties.penalty import Penalty
from vrjax.problems.base import Certificate, Evaluation, SumProblem

Terms = TypeVar("Terms")
Outputs = TypeVar("Outputs")
Visit: TypeAlias = Callable[[Any, Tree], tuple[Terms, Outputs]]
"""`(piece, argument) -> (terms to add up, per-row outputs)`. A piece is of the model's type."""

PROBES = 32
"""How many rows a `finite_sum`'s estimates look at. Each costs one copy of the params."""


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Pieces(SumProblem):
    """What sharded and streamed problems share.

    Attributes:
        model: The problem on a few rows and with no penalty. It holds all that is not per row.
        y: The labels of a GLM; None for a `finite_sum`.
    """

    model: Any
    y: Array | None
    weights: Array
    penalty: Penalty

    def over_pieces(
        self, visit: Visit[Tree, Terms, Outputs], argument: Tree, *, cut: bool = False
    ) -> tuple[Terms, Outputs]:
        """Visit each piece, with its weights scaled so that the pieces' means add up to the mean.

        Each is given the whole argument, or with `cut`, the entries for its own rows.
        """
        raise NotImplementedError

    def row_squares(self) -> Array:
        """The squared norm of each row of a GLM's matrix."""
        return self.over_pieces(lambda piece, _: (None, piece.X.row_squares(self.dtype)), None)[1]

    @property
    def linear(self) -> bool:
        """Whether the pieces are GLMs."""
        return self.y is not None

    def piece(self, rows: "Examples | _Matrix", y: Array | None, weights: Array) -> Any:
        """The ordinary problem on a design matrix or on examples, with no penalty."""
        fields = {"X": rows, "y": y} if self.linear else {"data": rows}
        return dataclasses.replace(self.model, weights=weights, **fields)

    def describe(self) -> str:
        """The loss and the shape, for messages."""
        if not self.linear:
            return f"{self.num_examples} examples"
        return f"{self.model.loss.name} loss, {self.num_examples} x {self.model.num_features}"

    @property
    def smoothness_is_bound(self) -> bool:
        return self.model.smoothness_is_bound

    @property
    def stores_slopes(self) -> bool:
        return self.model.stores_slopes

    def params_shape(self) -> Params:
        return self.model.params_shape()

    def initial_params(self) -> Params:
        return self.restore(self.model.initial_params())

    # These are jitted so that a call from outside `jit` compiles once, not each time.

    @automatic
    @jax.jit
    def loss_value(self, params: Params) -> Array:
        return self.over_pieces(lambda piece, x: (piece.loss_value(x), None), params)[0]

    @automatic
    @jax.jit
    def slopes(self, params: Params) -> Params:
        return self.over_pieces(lambda piece, x: (None, piece.slopes(x)), params)[1]

    @automatic
    @jax.jit
    def combine(self, slopes: Params) -> Params:
        return self.over_pieces(lambda piece, u: (piece.combine(u), None), slopes, cut=True)[0]

    @automatic
    @jax.jit
    def gradient(self, params: Params, indices: Rows | None = None) -> Params:
        if indices is not None:
            return self.take(jnp.asarray(indices)).gradient(params)
        return self.over_pieces(lambda piece, x: (piece.gradient(x), None), params)[0]

    @automatic
    @jax.jit
    def evaluate(self, params: Params) -> Evaluation:
        def visit(piece: SumProblem, x: Params) -> tuple[Params, tuple[Array | None, ...]]:
            found = piece.evaluate(x)
            return (found.objective, found.gradient), (found.margins, found.slopes)

        terms, per_row = self.over_pieces(visit, params)
        loss, gradient = cast(tuple[Array, Params], terms)
        return Evaluation(params, loss + self.penalty.value(params), gradient, *per_row)

    @automatic
    @jax.jit
    def certify(self, evaluation: Evaluation, dual: Params | None = None) -> Certificate:
        if self.linear:
            return self.as_glm().certify(evaluation, dual)
        return dataclasses.replace(self.model, penalty=self.penalty).certify(evaluation, dual)

    @automatic
    @jax.jit
    def margins(self, params: Params) -> Array:
        """As for a `GLM`, if the pieces are such."""
        return self.as_glm().margins(params)

    def mean(self, values: Array) -> Array:
        """Likewise."""
        return self.as_glm().mean(values)

    def curvature_product(self, direction: Params) -> Params:
        return self.over_pieces(lambda piece, v: (piece.curvature_product(v), None), direction)[0]

    def example_smoothness(self) -> Array:
        if self.linear:
            return self.as_glm().example_smoothness()
        unweighted = dataclasses.replace(self.model, weights=jnp.ones_like(self.model.weights))
        return self.weights * jnp.max(unweighted.example_smoothness())

    def smoothness(self, *, rows: int | None = None) -> Array:
        if self.linear:
            return super().smoothness(rows=rows)
        if self.smoothness_is_bound:
            return self.model.smoothness()
        estimate = super().smoothness(rows=rows)
        return jnp.where(estimate > 0, estimate, 1)

    def as_glm(self) -> Any:
        """The same problem as a `GLM` whose matrix offers products, and nothing else."""
        whole = self.piece(_Matrix(self), self.y, self.weights)
        return dataclasses.replace(whole, penalty=self.penalty)


def sum_over_pieces(problem: Any, term: Callable[[Any, Tree], Terms], per_row: Tree) -> Terms:
    """Add up `term(piece, its entries of per_row)`. A GLM that is in one place is its own piece."""
    if not isinstance(problem.X, _Matrix):
        return term(problem, per_row)
    pieces = problem.X.problem
    return pieces.over_pieces(lambda piece, own: (term(piece, own), None), per_row, cut=True)[0]


class _Matrix(NamedTuple):
    """As much of a design matrix as the gap, the smoothness and Newton's methods use."""

    problem: Pieces

    @property
    def shape(self) -> tuple[int, int]:
        return self.problem.num_examples, self.problem.model.num_features

    @property
    def size(self) -> int:
        return self.problem.size

    def matvec(self, w: Array) -> Array:
        return self.problem.over_pieces(lambda piece, w: (None, piece.X.matvec(w)), w)[1]

    def rmatvec(self, u: Array) -> Array:
        return self.problem.over_pieces(lambda piece, u: (piece.X.rmatvec(u), None), u, cut=True)[0]

    def squares_matvec(self, w: Array) -> Array:
        return self.problem.over_pieces(lambda piece, w: (None, piece.X.squares_matvec(w)), w)[1]

    def row_squares(self, dtype: DType) -> Array:
        return self.problem.row_squares()


def probe_rows(n: int) -> np.ndarray:
    """The rows that a `finite_sum`'s model keeps. They repeat if the data has fewer."""
    return ((np.arange(PROBES) + 0.5) * n / PROBES).astype(np.int64)


def model_of(problem: Any, probes: Examples | None = None) -> SumProblem:
    """Strip a GLM of its rows, or reduce a `finite_sum` to the examples at `probe_rows`."""
    weights, zero = np.asarray(problem.weights), np.zeros((), problem.dtype)
    if probes is not None:
        rows = {"data": probes, "weights": weights[probe_rows(len(weights))]}
    else:
        X = cast(Array, np.zeros((1, problem.num_features), problem.dtype))
        y = np.ones((1, *problem.y.shape[1:]), problem.y.dtype)
        rows = {"X": Dense(X), "y": y, "weights": zero[None]}
    return dataclasses.replace(problem, penalty=Penalty(zero, zero), **rows)
