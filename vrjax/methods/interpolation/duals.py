"""The two duals that the coordinate methods climb, behind one interface.

Both problems are `mean_i s_i φ_i(x_i·θ) + ψ(θ)` with ψ strongly convex: φ_i is a loss in a GLM, and
the indicator of a set in an interpolation problem. With `v = -mean_i s_i α_i x_i`, the dual is

    G(α) = -mean_i s_i φ_i*(α_i) - ψ*(v),    and the primal point is θ(α) = ∇ψ*(v).
"""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeAlias

import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import per_row, ratio
from vrjax._types import Params, Scalar
from vrjax.data.inputs import Design
from vrjax.data.sparse import Block, Sparse
from vrjax.methods.interpolation import conjugates
from vrjax.methods.interpolation.probe import Probe, new_probe, watch
from vrjax.methods.interpolation.strata import Posed, Strata
from vrjax.methods.lazy import columns
from vrjax.methods.stages import Point, Tick
from vrjax.penalties.penalty import Penalty, coefficients
from vrjax.penalties.terms import soft_threshold
from vrjax.problems.base import top_eigenvalue
from vrjax.problems.glm import GLM
from vrjax.problems.interpolation import Interpolation, Multipliers
from vrjax.problems.mirror_maps import Euclidean

Mixture: TypeAlias = Sequence[tuple[Scalar, Point]]
"""A vector v, as weights and the vectors that they multiply."""


class Constants(NamedTuple):
    """What is computed once.

    Attributes:
        curvatures: For each row, L_i / n: a safe bound on how far its margin moves with its α.
        give: How far a GLM's intercept moves with its entry of v.
        coherence: σ, the top eigenvalue of the cosines between rows. Only batches need it.
    """

    curvatures: Array
    give: Array | None = None
    coherence: Array | None = None


class Dual(Generic[Posed, Point]):
    """What a coordinate method needs of a dual problem."""

    convexity: float = 0.0
    """The strong convexity of each φ_i*."""
    has_bounds: bool = True
    """Whether a multiplier can come to rest on a bound."""

    def __init__(self, rows: Strata[Posed]) -> None:
        self.rows, self.problem = rows, rows.problem

    def prepare(self) -> Constants:
        raise NotImplementedError

    def crowding(self, period: Array | int, constants: Constants) -> Array | int:
        """The factor by which rows that move together must shorten their steps.

        If each is drawn with probability `p = 1 / period`, one from each stratum, then
        `E |sum_{i in batch} h_i x_i|² <= p (1 + p σ) sum_i h_i² |x_i|²`.
        """
        if self.rows.batch_size == 1:
            return 1
        assert constants.coherence is not None
        return jnp.minimum(1 + constants.coherence / period, self.rows.batch_size)

    def zeros(self) -> Array:
        """α = 0."""
        raise NotImplementedError

    def link(self, v: Point, constants: Constants) -> Point:
        """θ = ∇ψ*(v)."""
        raise NotImplementedError

    def margins(self, rows: Posed, v: Mixture[Point], constants: Constants) -> Array:
        """`x_i·θ` for some rows."""
        raise NotImplementedError

    def respond(self, rows: Posed, alpha: Array, margins: Array, curvatures: Array) -> Array:
        """For each row, the u that minimises `φ*(u) - u margin + curvature (u - α)² / 2`."""
        raise NotImplementedError

    def shifted(self, v: Point, rows: Posed, change: Array) -> Point:
        """v after the multipliers of some rows have changed."""
        raise NotImplementedError

    def recentred(self, v: Point, alpha: Array) -> Point:
        """v for the next of a series of dual problems, where one does not suffice."""
        return v

    def new_probe(self) -> Probe | None:
        """A test of feasibility, where that is in doubt."""
        return None

    def watch(self, probe: Probe | None, alpha: Array, v: Point, tick: Tick) -> Probe | None:
        """Advance that test between two stages."""
        return None

    def witness(self, alpha: Array, probe: Probe | None) -> Array | Multipliers:
        """The dual point, as the problem's `certify` takes it."""
        raise NotImplementedError


class InterpolationDual(Dual[Interpolation, Array]):
    """The dual (H.4) of an interpolation problem."""

    def prepare(self) -> Constants:
        return Constants(self.problem.example_smoothness() / self.problem.num_examples)

    def zeros(self) -> Array:
        return jnp.zeros(self.problem.margins_shape, self.problem.dtype)

    def link(self, v: Array, constants: Constants) -> Array:
        return self.problem.mirror.link(v)

    def margins(self, rows: Interpolation, v: Mixture[Array], constants: Constants) -> Array:
        if isinstance(self.problem.mirror, Euclidean) and isinstance(rows.X, Sparse):
            return _total([(weight, rows.margins(part)) for weight, part in v])
        return rows.margins(self.link(_total(v), constants))

    def respond(
        self, rows: Interpolation, alpha: Array, margins: Array, curvatures: Array
    ) -> Array:
        curvatures = per_row(curvatures, alpha)
        pushed = margins + curvatures * alpha
        nearest = rows.sets.project(pushed)
        # This is `(pushed - nearest) / curvatures`, in a form that keeps a small change's digits.
        return jnp.where(nearest == pushed, 0, alpha + (margins - nearest) / curvatures)

    def shifted(self, v: Array, rows: Interpolation, change: Array) -> Array:
        factors = rows.by_row(change) / -self.problem.num_examples
        return _add_rows(v, rows.X, factors)

    def new_probe(self) -> Probe | None:
        # On a bounded domain, `certify` sees the dual objective pass every value that ψ takes.
        return new_probe(self.problem) if self.problem.mirror.ceiling == jnp.inf else None

    def watch(self, probe: Probe | None, alpha: Array, v: Array, tick: Tick) -> Probe | None:
        if probe is None:
            return None
        smoothness = tick.constants.curvatures * self.problem.num_examples
        return watch(self.problem, probe, alpha, v, smoothness, tick.stage)

    def witness(self, alpha: Array, probe: Probe | None) -> Multipliers:
        return Multipliers(alpha, False if probe is None else probe.refuted)


class GlmDual(Dual[GLM, Params]):
    """The dual (H.29) of a GLM whose penalty has an l2 part.

    A free intercept b would tie the multipliers together by `mean_i s_i α_i = 0`. That constraint
    is met by the method of multipliers: b is given the penalty `(b - centre)² / (2 give)`, and
    `recentred` moves the centre to b. The intercept's entry of v includes `centre / give`.
    """

    def __init__(self, rows: Strata[GLM]) -> None:
        super().__init__(rows)
        self.convexity = conjugates.conjugate_convexity(self.problem.loss)
        self.has_bounds = conjugates.has_bounds(self.problem.loss)

    def prepare(self) -> Constants:
        problem, n = self.problem, self.problem.num_examples
        reach = problem.X.row_squares(problem.dtype) / problem.l2
        # The first term outweighs the features that could stand in for the intercept. The second
        # is all but free, and keeps the intercept moving under a heavy penalty.
        give = problem.mean(reach) / 4 + max(n / 8, 8) if problem.fit_intercept else None
        reach += 0 if give is None else give
        curvatures = problem.weights * reach / n
        least = jnp.finfo(problem.dtype).eps * jnp.max(curvatures)
        curvatures = jnp.maximum(curvatures, jnp.where(least > 0, least, 1e-6))
        coherence = self._coherence(reach, give) if self.rows.batch_size > 1 else None
        return Constants(curvatures, give, coherence)

    def _coherence(self, reach: Array, give: Array | None) -> Array:
        problem = self.problem
        units = jnp.where(problem.weights > 0, ratio(1, jnp.sqrt(reach)), 0)

        def cosines(h: Any) -> Array:
            image = problem.X.matvec(problem.X.rmatvec(units * h)) / problem.l2
            return units * (image + (0 if give is None else give * jnp.sum(units * h)))

        return 1.05 * top_eigenvalue(cosines, units)

    def zeros(self) -> Array:
        problem = self.problem
        classes = () if problem.num_classes is None else (problem.num_classes,)
        return jnp.zeros((problem.num_examples, *classes), problem.dtype)

    def link(self, v: Params, constants: Constants) -> Params:
        problem, penalty = self.problem, self.problem.penalty
        rest = Penalty(penalty.l1, 0.0, penalty.term)
        coef = rest.prox(coefficients(v) / penalty.l2, 1 / penalty.l2)
        return problem.pack(
            coef, 0.0 if constants.give is None else problem.intercept(v) * constants.give
        )

    def margins(self, rows: GLM, v: Mixture[Params], constants: Constants) -> Array:
        penalty = self.problem.penalty
        if not isinstance(rows.X, Sparse) or penalty.term is not None:
            return rows.margins(self.link(_total(v), constants))

        def visit(margins: Array, block: Block) -> Array:
            entries = _total([(weight, _at(coefficients(part), block)) for weight, part in v])
            l1 = per_row(_at(rows.l1, block), entries) if jnp.ndim(penalty.l1) else penalty.l1
            sums = jnp.sum(per_row(block.values, entries) * soft_threshold(entries, l1), axis=1)
            return margins + sums if block.rows is None else margins.at[block.rows].add(sums)

        zeros = jnp.zeros(rows.weights.shape + coefficients(v[0][1]).shape[1:], rows.dtype)
        margins = rows.X.fold(visit, zeros) / penalty.l2
        if constants.give is not None:
            margins += constants.give * _total(
                [(weight, rows.intercept(part)) for weight, part in v]
            )
        return margins

    def respond(self, rows: GLM, alpha: Array, margins: Array, curvatures: Array) -> Array:
        return conjugates.conjugate_step(rows.loss, rows.y, alpha, margins, curvatures)

    def shifted(self, v: Params, rows: GLM, change: Array) -> Params:
        problem = self.problem
        factors = per_row(rows.weights / -problem.num_examples, change) * change
        coef = _add_rows(coefficients(v), rows.X, factors)
        return problem.pack(coef, problem.intercept(v) + jnp.sum(factors, axis=0))

    def recentred(self, v: Params, alpha: Array) -> Params:
        if not self.problem.fit_intercept:
            return v
        return self.problem.pack(
            coefficients(v), self.problem.intercept(v) - self.problem.mean(alpha)
        )

    def witness(self, alpha: Array, probe: Probe | None) -> Array:
        return conjugates.into_domain(self.problem.loss, self.problem.y, alpha)


def _total(mixture: Mixture[Point]) -> Point:
    (weight, first), *others = mixture
    total = optax.tree.scale(weight, first)
    for weight, part in others:
        total = optax.tree.add_scale(total, weight, part)
    return total


def _at(vector: Array, block: Block) -> Array:
    return vector.at[block.columns].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _add_rows(v: Array, X: Design, factors: Array) -> Array:
    """`v + X.T @ factors`, in time that follows the nonzeros of a sparse X."""
    return columns.add(v, X, factors) if isinstance(X, Sparse) else v + X.rmatvec(factors)
