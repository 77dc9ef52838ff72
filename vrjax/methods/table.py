"""The table of each row's last gradient, which SAGA and its relatives keep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from vrjax._tree import entries, per_row
from vrjax._types import Params
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.sampling.rows import Minibatch


class Table(NamedTuple):
    """Each row's slopes when it was last drawn, and the mean gradient that they stand for.

    XLA copies an array that one step both reads and then writes, which would make a step cost n.
    So a step's new slopes wait in `pending`, and the next step writes them before it reads.
    """

    slopes: Params
    mean: Params
    pending_rows: Array
    pending: Params

    def flush(self) -> Params:
        """The slopes with the pending ones written in."""
        rows = self.pending_rows
        return jax.tree.map(lambda column, new: column.at[rows].set(new), self.slopes, self.pending)

    def exchange(self, batch: Minibatch, params: Params) -> tuple["Table", Params]:
        """Store a batch's slopes at `params`. Return its new mean gradient less its old one."""
        slopes, indices = batch.write(self.slopes, self.pending_rows, self.pending), batch.indices
        old, new = batch.read(slopes), batch.rows.slopes(params)
        change = optax.tree.sub(new, old)
        difference = distinct = batch.rows.combine(change)
        change = batch.unscaled(change)
        if len(indices) > 1:  # a row drawn twice enters the table once
            first = batch.compare(first_occurrences)
            distinct = batch.rows.combine(jax.tree.map(lambda c: c * per_row(first, c), change))
        elif batch.scale is not None:
            distinct = batch.rows.combine(change)
        if batch.grads is not None:
            difference = batch.gradient_less(params, old)
        share = len(indices) / len(jax.tree.leaves(slopes)[0])
        mean = optax.tree.add_scale(self.mean, share, distinct)
        if indices.shape == self.pending_rows.shape and not batch.scattered:
            return Table(slopes, mean, indices, new), difference
        slopes = batch.write(slopes, indices, new)  # the caller chose a batch of another size
        return Table(
            slopes, mean, self.pending_rows, entries(slopes, self.pending_rows)
        ), difference

    def refilled(self, problem: SumProblem, at: Evaluation) -> "Table":
        """The table in which every row was last drawn at an evaluated point."""
        slopes = problem.slopes(at.params) if at.slopes is None else at.slopes
        return Table(slopes, at.gradient, self.pending_rows, entries(slopes, self.pending_rows))


def empty_table(problem: SumProblem, params: Params, batch_size: int) -> Table:
    """A table of zeros, which costs no pass and leaves SAGA's estimate unbiased."""
    slopes = jax.tree.map(jnp.zeros_like, jax.eval_shape(problem.slopes, params))
    rows = jnp.zeros(batch_size, jnp.int32)
    return Table(slopes, optax.tree.zeros_like(params), rows, entries(slopes, rows))


def first_occurrences(indices: Array) -> Array:
    """Mark the entries that no earlier entry equals."""
    if len(indices) <= 256:
        return ~jnp.any(jnp.tril(indices[:, None] == indices, -1), axis=1)
    order = jnp.argsort(indices, stable=True)
    return jnp.zeros(len(indices), bool).at[order].set(jnp.diff(indices[order], prepend=-1) != 0)
