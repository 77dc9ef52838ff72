"""When a lazy form applies, and the three things that its steps do to the columns of a batch.

All that is known of a coefficient lies side by side on the last axis of one array, the ledger, so
that a touch costs one cache line however many features there are.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vrjax._tree import per_row
from vrjax.data.inputs import Design
from vrjax.data.sparse import Block, Sparse
from vrjax.methods.options import check_flag
from vrjax.methods.step_size import LearningRate
from vrjax.problems.glm import GLM
from vrjax.sampling.rows import RowSampler

_UNCHECKED: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def choose_lazy(
    lazy: bool | None,
    rows: RowSampler,
    learning_rate: LearningRate,
    steps: int,
    *,
    price: int,
    obstacle: str | None = None,
) -> bool:
    """Read a `lazy` option, where None asks for the quicker form.

    Args:
        lazy: The option.
        rows: The method's batches, and through them its problem.
        learning_rate: The method's option.
        steps: The most that a stage takes.
        price: How many coefficients a plain step updates in the time of one lazy entry.
        obstacle: What the lazy form needs that the method's other options rule out, if anything.
    """
    if lazy is not None:
        check_flag("lazy", lazy)
    problem = rows.problem
    if not isinstance(problem, GLM):
        obstacle = "a glm problem held in memory"
    elif problem.penalty.term is not None:
        obstacle = "a penalty of l1 and l2 alone"
    elif callable(learning_rate):
        obstacle = "a constant learning_rate"
    elif steps >= 2 ** (jnp.finfo(problem.dtype).nmant + 1):
        obstacle = f"stages short enough to be counted in {problem.dtype}"
    if lazy and obstacle:
        raise ValueError(f"lazy=True needs {obstacle}.")
    if lazy is not None or obstacle:
        return bool(lazy)
    assert isinstance(problem, GLM)
    entries = rows.batch_size * problem.X.size / problem.num_examples
    return isinstance(problem.X, Sparse) and problem.num_features > price * (entries + 8)


def fields(ledger: Array) -> list[Array]:
    """The ledger's arrays, each shaped like the coefficients."""
    return [ledger[..., field] for field in range(ledger.shape[-1])]


def stacked(*arrays: ArrayLike) -> Array:
    """The ledger that holds these arrays. Work that is fused into it is not vectorised."""
    return jnp.stack(jnp.broadcast_arrays(*arrays), axis=-1)


def as_sparse(X: Design) -> Sparse:
    """A batch's design matrix as stored entries; for a dense one, all of them."""
    if isinstance(X, Sparse):
        return X
    columns = jnp.broadcast_to(jnp.arange(X.shape[1], dtype=jnp.int32), X.shape)
    return Sparse(columns, X.to_dense(), None, X.shape[1])


def catch_up(ledger: Array, X: Sparse, rule: Callable[[Array], Array]) -> Array:
    """Apply a rule to the columns that X touches. It must not change what it has returned."""

    def visit(ledger: Array, block: Block) -> Array:
        place = ledger.at[block.columns]
        return place.set(rule(place.get(**_UNCHECKED)), **_UNCHECKED)

    return X.fold(visit, ledger)


def products(ledger: Array, X: Sparse) -> Array:
    """X times the ledger's first field."""

    def visit(total: Array, block: Block) -> Array:
        coef = ledger.at[block.columns].get(**_UNCHECKED)[..., 0]
        sums = jnp.sum(per_row(block.values.astype(coef.dtype), coef) * coef, axis=1)
        return total + sums if block.rows is None else total.at[block.rows].add(sums)

    return X.fold(visit, jnp.zeros(X.shape[:1] + ledger.shape[1:-1], ledger.dtype))


def add(ledger: Array, X: Sparse, factors: Array) -> Array:
    """`ledger + X.T @ factors`, in place."""

    def visit(ledger: Array, block: Block) -> Array:
        own = (factors if block.rows is None else factors[block.rows])[:, None]
        change = per_row(block.values.astype(own.dtype), own) * own
        return ledger.at[block.columns].add(change, **_UNCHECKED)

    return X.fold(visit, ledger)
