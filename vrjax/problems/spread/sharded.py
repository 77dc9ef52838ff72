"""A problem whose rows are spread over devices, and the operations that keep them there."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vrjax._tree import entries, per_row
from vrjax._types import Examples, Params, Tree
from vrjax.data.inputs import Design
from vrjax.problems.spread.pieces import Outputs, Pieces, Terms, Visit

AXIS = "devices"
SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
"""An array is either split along its first axis, or whole on every device."""

_Layout: TypeAlias = "PartitionSpec | Sharded | tuple[_Layout, ...]"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Sharded(Pieces):
    """What `shard` returns. Device k holds the k-th of equal stretches of the rows.

    Rows never move. After a `take` of arbitrary rows, each device therefore has a slot for every
    one of them, and counts only those that it owns.

    Attributes:
        rows: Each device's design matrix or examples, with their arrays joined end to end.
        owners: After such a `take`, the device that has each row; `y` and `weights` are then whole.
    """

    rows: Examples
    owners: Array | None
    mesh: Mesh = dataclasses.field(metadata={"static": True})

    def __repr__(self) -> str:
        return f"Sharded({self.describe()} {self.dtype}, on {self.mesh.size} devices)"

    @property
    def shares(self) -> int:
        """How many stretches the rows are cut into. Any other axis of the mesh has copies."""
        return self.mesh.shape[AXIS]

    @property
    def split(self) -> bool:
        """Whether each device has an equal stretch of these rows."""
        return self.owners is None

    def each_device(
        self, function: Callable[..., Tree], inputs: _Layout, outputs: _Layout
    ) -> Callable[..., Tree]:
        """Run a function on every device's part of its arguments, given their layouts."""

        def run(*arguments: object) -> Tree:
            with jax.sharding.use_abstract_mesh(self.mesh.abstract_mesh):  # and not the user's
                return jax.shard_map(
                    function, mesh=self.mesh, in_specs=inputs, out_specs=outputs, check_vma=False
                )(*arguments)

        return run

    def over_pieces(
        self, visit: Visit[Tree, Terms, Outputs], argument: Tree, *, cut: bool = False
    ) -> tuple[Terms, Outputs]:
        def local(own: Sharded, argument: Tree) -> tuple[Terms, Outputs]:
            if self.split:
                piece = own.piece(own.rows, own.y, own.weights / self.shares)
                terms, outputs = visit(piece, argument)
                return _add_up(terms), outputs
            mine = jnp.asarray(own.owners == jax.lax.axis_index(AXIS))
            piece = own.piece(own.rows, own.y, own.weights * mine)
            terms, outputs = visit(piece, _only(mine, argument) if cut else argument)
            return _add_up(terms), _add_up(_only(mine, outputs))

        by_row = SPLIT if self.split else WHOLE
        inputs = self._layout(), by_row if cut else WHOLE
        return self.each_device(local, inputs, (WHOLE, by_row))(self, argument)

    def locally(self, function: Callable[..., Tree], shared: Params, columns: Params) -> Tree:
        """Have each device compute `function(its piece, shared, its entries of the columns)`."""

        def local(own: Sharded, shared: Params, columns: Params) -> Tree:
            return function(own.piece(own.rows, own.y, own.weights), shared, columns)

        return self.each_device(local, (self._layout(), WHOLE, SPLIT), SPLIT)(self, shared, columns)

    def take(self, indices: Array, scale: Array | None = None) -> "Sharded":
        indices = jnp.clip(indices, 0, self.num_examples - 1)
        if self.owners is None:
            owners, places = jnp.divmod(indices, self.num_examples // self.shares)
            y, weights = self.read((self.y, self.weights), indices, own=False)
        else:
            places = indices
            y, weights, owners = entries((self.y, self.weights, self.owners), indices)
        rows = self.each_device(self._take_rows, (SPLIT, WHOLE), SPLIT)(self.rows, places)
        weights = weights if scale is None else weights * scale
        return dataclasses.replace(self, rows=rows, y=y, weights=weights, owners=owners)

    def take_own(self, indices: Array, scale: Array | None = None) -> "Sharded":
        """`take` with no communication, where device k has the k-th stretch of the indices."""
        places = indices % (self.num_examples // self.shares)
        rows = self.each_device(self._take_rows, SPLIT, SPLIT)(self.rows, places)
        y, weights = self.read((self.y, self.weights), indices, own=True)
        weights = weights if scale is None else weights * scale
        return dataclasses.replace(self, rows=rows, y=y, weights=weights)

    def read(self, columns: Tree, indices: Array, *, own: bool) -> Tree:
        """Some entries of per-example arrays. `own` says that the indices are as for `take_own`."""

        def local(columns: Tree, indices: Array) -> Tree:
            places, mine = _locate(columns, indices)
            found = entries(columns, places)
            return found if own else _add_up(_only(mine, found))

        layout = SPLIT if own else WHOLE
        return self.each_device(local, (SPLIT, layout), layout)(columns, indices)

    def write(self, columns: Tree, indices: Array, values: Tree, *, own: bool) -> Tree:
        """Set some entries of per-example arrays, with no communication."""

        def local(columns: Tree, indices: Array, values: Tree) -> Tree:
            places, _ = _locate(columns, indices)
            return jax.tree.map(lambda c, v: c.at[places].set(v, mode="drop"), columns, values)

        layout = SPLIT if own else WHOLE
        return self.each_device(local, (SPLIT, layout, layout), SPLIT)(columns, indices, values)

    def batch_smoothness(self, batch_size: int, *, sampling: str = "uniform") -> Array:
        expected = super().batch_smoothness(batch_size, sampling=sampling)
        if sampling == "uniform" or not self.split:
            return expected
        # Each device weighs only its own rows, so the one with the largest mean sets the variance.
        means = jnp.mean(self.example_smoothness().reshape(self.shares, -1), axis=1)
        return expected + (jnp.max(means) - jnp.mean(means)) / batch_size

    def _layout(self) -> "Sharded":
        by_row = SPLIT if self.split else WHOLE
        fields: Any = WHOLE, by_row, by_row, WHOLE, SPLIT, WHOLE, self.mesh
        return Sharded(*fields)

    def _take_rows(self, rows: Examples, places: Array) -> Examples:
        return rows.take(places) if isinstance(rows, Design) else entries(rows, places)


def lay_out(problem: object, tree: Tree, *, per_example: bool = True) -> Tree:
    """On a sharded problem's devices, split the per-example arrays and keep the others whole.

    Left alone, XLA would put a whole copy of a table of zeros on every device.
    """
    if not isinstance(problem, Sharded):
        return tree

    def place(leaf: Array) -> Array:
        split = per_example and jnp.shape(leaf)[:1] == (problem.num_examples,)
        layout = NamedSharding(problem.mesh, SPLIT if split else WHOLE)
        return jax.lax.with_sharding_constraint(leaf, layout)

    with jax.sharding.use_abstract_mesh(problem.mesh.abstract_mesh):
        return jax.tree.map(place, tree)


def _add_up(terms: Tree) -> Tree:
    """Sum over the devices, with one all-reduce for a tree of one dtype."""
    if len({leaf.dtype for leaf in jax.tree.leaves(terms)}) != 1:
        return jax.tree.map(lambda leaf: jax.lax.psum(leaf, AXIS).astype(leaf.dtype), terms)
    flat, unravel = ravel_pytree(terms)
    return unravel(jax.lax.psum(flat, AXIS).astype(flat.dtype))


def _only(mine: Array, columns: Tree) -> Tree:
    return jax.tree.map(lambda c: jnp.where(per_row(mine, c), c, jnp.zeros_like(c)), columns)


def _locate(columns: Tree, indices: Array) -> tuple[Array, Array]:
    """Each row's place in this device's part (past the end if it has none), and which have one."""
    size = len(jax.tree.leaves(columns)[0])
    places = indices - size * jax.lax.axis_index(AXIS)
    mine = (places >= 0) & (places < size)
    return jnp.where(mine, places, size), mine
