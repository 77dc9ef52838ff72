"""Sums of any differentiable loss, over params that are any pytree."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from vrjax._checks import as_array, check_finite, check_real, on_device
from vrjax._tree import entries, is_traced, like
from vrjax._types import Examples, Key, NDArray, Numbers, Params, Rows, Scalar
from vrjax.backend.compiling import at_once
from vrjax.backend.frozen import Frozen
from vrjax.backend.meshes import automatic, untyped
from vrjax.backend.products import exactly
from vrjax.backend.strictness import lenient
from vrjax.data import inputs
from vrjax.data.sources import is_source
from vrjax.penalties.penalty import Penalty, assemble
from vrjax.problems import example_loss
from vrjax.problems.base import (
    Certificate,
    Evaluation,
    SumProblem,
    are_heavy,
    spread_rows,
    top_eigenvalue,
)
from vrjax.problems.certificates import stationarity
from vrjax.problems.example_loss import ExampleLoss
from vrjax.problems.spread.pieces import PROBES
from vrjax.problems.spread.streamed import stored_examples, stream
from vrjax.problems.wide_integers import narrowed


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FiniteSum(SumProblem):
    """The problem that `finite_sum` returns."""

    data: Examples
    start: Params
    weights: Array
    penalty: Penalty
    smoothness_bound: Array | None
    loss_fn: Callable[[Params, Examples], Scalar] = dataclasses.field(metadata={"static": True})
    heavy_weights: bool = dataclasses.field(default=False, metadata={"static": True})

    def __repr__(self) -> str:
        return f"FiniteSum({self.num_examples} examples, {optax.tree.size(self.start)} params)"

    @property
    def size(self) -> int:
        return super().size + self.num_examples * optax.tree.size(self.start)

    @property
    def smoothness_is_bound(self) -> bool:
        return self.smoothness_bound is not None

    def params_shape(self) -> Params:
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), self.start)

    def initial_params(self) -> Params:
        return self.restore(self.start)

    def take(self, indices: Array, scale: Array | None = None) -> "FiniteSum":
        data, weights = entries((self.data, self.weights), indices)
        weights = weights if scale is None else weights * scale
        return dataclasses.replace(self, data=data, weights=weights)

    @automatic
    @at_once
    def loss_value(self, params: Params) -> Array:
        with jax.default_matmul_precision("highest"):
            losses = jax.vmap(self.loss_fn, (None, 0))(params, self.data)
        return jnp.mean(self.weights * losses).astype(self.dtype)

    def aux(self, params: Params, indices: Rows | None = None) -> object:
        """What `loss_fn` returns beside the loss, stacked over the given examples or all."""
        loss = getattr(self.loss_fn, "function", None)
        if not (isinstance(loss, ExampleLoss) and loss.has_aux):
            raise ValueError("This problem has no aux: build it with has_aux=True.")
        data = self.data if indices is None else entries(self.data, jnp.asarray(indices))
        return jax.vmap(loss.outputs, (None, 0))(params, data)[1]

    def slopes(self, params: Params) -> Params:
        return jax.vmap(jax.grad(self.loss_fn), (None, 0))(params, self.data)

    def combine(self, slopes: Params) -> Params:
        shares = self.weights / self.num_examples

        def total(precision: str) -> Params:
            return jax.tree.map(lambda g: jnp.tensordot(shares, g, 1, precision=precision), slopes)

        return like(exactly(total), self.start)

    @automatic
    @at_once
    def gradient(self, params: Params, indices: Rows | None = None) -> Params:
        rows = self if indices is None else self.take(jnp.asarray(indices))
        return jax.grad(rows.loss_value)(params)

    @at_once
    def evaluate(self, params: Params) -> Evaluation:
        loss, gradient = jax.value_and_grad(self.loss_value)(params)
        return Evaluation(params, loss + self.penalty.value(params), gradient)

    def certify(self, evaluation: Evaluation, dual: Params | None = None) -> Certificate:
        return stationarity.certify_sum(self, self._probes(), self.start, evaluation)

    @lenient
    @at_once
    def example_smoothness(self) -> Array:
        if self.smoothness_bound is not None:
            return self.weights * self.smoothness_bound

        def of_one(example: Examples) -> Array:
            gradient = jax.grad(lambda params: self.loss_fn(params, example))
            return top_eigenvalue(lambda v: jax.jvp(gradient, (self.start,), (v,))[1], self.start)

        n = self.num_examples
        rows = jnp.append(spread_rows(n, min(n, PROBES)), _longest_rows(self.data, n))
        largest = jnp.max(jax.vmap(of_one)(entries(self.data, rows))).astype(self.dtype)
        return self.weights * jnp.where(largest > 0, largest, 1)

    def smoothness(self, *, rows: int | None = None) -> Array:
        if self.smoothness_bound is not None:
            return self.smoothness_bound
        estimate = super().smoothness(rows=rows)
        return jnp.where(estimate > 0, estimate, 1)

    def curvature_product(self, direction: Params) -> Params:
        return jax.jvp(self.gradient, (self.start,), (direction,))[1]

    def _probes(self) -> "FiniteSum":
        return self.take(spread_rows(self.num_examples, min(self.num_examples, PROBES)))


def finite_sum(
    loss_fn: Callable[..., object],
    data: Examples,
    params: Params,
    *,
    l1: Numbers = 0.0,
    l2: Scalar = 0.0,
    penalty: Penalty | None = None,
    sample_weight: Numbers | None = None,
    smoothness: Scalar | None = None,
    has_aux: bool = False,
    batched: bool | int = False,
    key: Key = None,
) -> FiniteSum:
    """Minimise the weighted mean of `loss_fn(params, example)` over the data, plus penalties.

    Args:
        loss_fn: `(params, one_example) -> scalar`, differentiable by JAX. It is traced now, so a
            later change to a global does not reach this problem. Pass the same function object
            each time, or the solver compiles again.
        data: A pytree of arrays that share a leading axis of examples. If one is an
            `np.memmap`, or another object with a length and row access, all are read in blocks.
            Without x64, integers in memory that need over 32 bits become floats, unless the loss
            reads only their last bits.
        params: Any pytree of arrays: the start point.
        l1: The strength of `|params|_1`.
        l2: The strength of `|params|² / 2`.
        penalty: One from `vrjax.penalties`. It adds to `l1` and `l2`.
        sample_weight: One weight for each example.
        smoothness: A bound on the curvature of every example's loss. Without it the curvature is
            estimated at the start point, and default steps shrink when the objective rises.
        has_aux: Whether `loss_fn` returns `(loss, aux)`. `problem.aux(params)` gives the latter.
        batched: True if `loss_fn` takes a batch, and returns its mean loss or each row's. If the
            rows affect one another, as under BatchNorm, give a number instead. The data is cut
            into fixed batches of that size, which are then the problem's examples.
        key: If given, `loss_fn` takes a third argument: its example's own key, which stays the
            same at every point. Typed keys may also be part of `data`.

    Example:
        >>> import jax.numpy as jnp, vrjax
        >>> def loss(params, x):
        ...     return jnp.sum((params["centre"] - x) ** 2)
        >>> problem = vrjax.finite_sum(loss, jnp.array([1.0, 2.0, 6.0]), {"centre": 0.0})
        >>> round(float(vrjax.solve(problem).params["centre"]), 3)
        3.0
    """
    if not callable(loss_fn):
        raise TypeError(f"loss_fn must be a function of (params, example), not {loss_fn!r}.")
    alike = functools.partial(finite_sum, has_aux=has_aux, batched=batched, key=key)
    data = narrowed(data, lambda form: alike(loss_fn, form, params, sample_weight=sample_weight))
    reader = bound = None
    data, generators = example_loss.without_keys(data)
    if any(map(is_source, jax.tree.leaves(data))):
        if key is not None or not isinstance(batched, bool):
            raise ValueError("Data on disk can have neither key= nor fixed batches: load it first.")
        reader, data = stored_examples(data)
    data, n = _as_examples(data)
    loss = ExampleLoss(loss_fn, bool(has_aux), batched, 0, key is not None, generators)
    if not isinstance(batched, bool):
        if sample_weight is not None:
            raise ValueError("A fixed batch has one loss, so put the weights in data and loss_fn.")
        data, sample_weight, rest = example_loss.in_fixed_batches(data, n, batched)
        (data, n), loss = _as_examples(data), dataclasses.replace(loss, rest=rest)
    if key is not None:
        data = data, example_loss.key_words(key, n)
    n = reader.num_rows if reader else n
    params = inputs.as_params("params", params)
    dtype = np.result_type(*(leaf.dtype for leaf in jax.tree.leaves(params)))
    frozen = _checked_loss(loss, params, data)
    if smoothness is not None:
        check_real("smoothness", smoothness, positive=True)
        bound = jnp.asarray(inputs.as_params("smoothness", smoothness, dtype))
    weights = inputs.as_weights(sample_weight, n, dtype)
    penalty = assemble(penalty, l1, l2, params, dtype)
    problem = FiniteSum(data, params, weights, penalty, bound, frozen, are_heavy(weights))
    return stream(problem, reader) if reader else problem


def _checked_loss(loss: ExampleLoss, params: Params, data: Examples) -> Frozen:
    example = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
    try:
        frozen = Frozen(
            loss.function if loss == ExampleLoss(loss.function) else loss, params, example
        )
    except (IndexError, TypeError, ValueError, AssertionError) as error:
        if loss.batched or not _traces(dataclasses.replace(loss, batched=True), params, example):
            raise
        raise ValueError(
            f"loss_fn fails on one example, but works on a batch: pass batched=True. ({error})"
        ) from error
    value = frozen.returns
    if getattr(value, "shape", None) != () or not jnp.issubdtype(value.dtype, jnp.floating):
        hint = " For (loss, aux), pass has_aux=True." * isinstance(value, tuple)
        raise ValueError(f"loss_fn must return one real scalar for one example, not {value}.{hint}")

    def first_rows() -> Examples:
        return jax.tree.map(lambda leaf: leaf[:4], data)

    if loss.batched is True and not loss.keyed:
        example_loss.refuse_interacting_rows(loss, params, first_rows())
    elif isinstance(loss.batched, bool) and frozen.uses("rsqrt", "sqrt"):  # so it may normalise
        example_loss.warn_if_blind(frozen, params, first_rows())
    return frozen


def _traces(loss: ExampleLoss, params: Params, example: Examples) -> bool:
    try:
        jax.eval_shape(loss.outputs, params, example)
    except (IndexError, TypeError, ValueError, AssertionError):
        return False
    return True


def _longest_rows(data: Examples, n: int) -> Array:
    """For each array of real numbers, its row of largest norm, which is often the most curved."""
    arrays = [leaf for leaf in jax.tree.leaves(data) if jnp.issubdtype(leaf.dtype, jnp.floating)]
    squares = (jnp.sum(leaf.reshape(n, -1).astype(jnp.float32) ** 2, axis=1) for leaf in arrays)
    return jnp.array([jnp.argmax(each) for each in squares], jnp.int32)


def _as_examples(data: Examples) -> tuple[Examples, int]:
    arrays = jax.tree.map(lambda leaf: inputs.as_numbers("data", leaf), data)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(arrays)}
    if len(lengths) != 1 or lengths == {()}:
        raise ValueError(
            "The arrays in data must share a leading axis of examples, but their lengths differ: "
            f"the shapes are {jax.tree.map(np.shape, arrays)}."
        )
    ((n,),) = lengths
    if n == 0:
        raise ValueError("data has no rows.")
    for leaf in jax.tree.leaves(arrays):
        with np.errstate(over="ignore"):
            check_finite("data", as_array(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype)))

    def placed(given: Examples, checked: NDArray) -> Array:
        if is_traced(given):
            return on_device(checked)
        spread = isinstance(given, Array) and len(given.devices()) > 1
        return untyped(given) if spread else jax.device_put(checked, may_alias=False)

    return jax.tree.map(placed, data, arrays), n
