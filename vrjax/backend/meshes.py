"""Work inside the user's mesh, whatever the types of its axes.

On the explicit axes that `jax.make_mesh` gives, each gather and each sum over a sharded axis must
name its result's layout. vrjax leaves that to the compiler: it treats the axes as automatic, and
gives its results their types on the way out.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ParamSpec

import jax
import numpy as np
from jax import Array
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec

from vrjax._types import Tree
from vrjax.backend.releases import on_host
from vrjax.backend.strictness import lenient

Arguments = ParamSpec("Arguments")

NO_MESH = Mesh(np.empty((), object), ())
_NO_LAYOUT = NamedSharding(AbstractMesh((), ()), PartitionSpec())


@contextlib.contextmanager
def set_mesh(mesh: Mesh) -> Iterator[None]:
    """`jax.set_mesh` for work on the host, which JAX's own refuses under `grad` or `vmap` too."""
    with contextlib.ExitStack() as stack:
        with jax.core.eval_context():
            stack.enter_context(jax.set_mesh(mesh))
        yield


def automatically(function: Callable[..., Tree], *arguments: object, like: object = ()) -> Tree:
    """Call a function with the mesh's axes made automatic, if any array is spread over them.

    Args:
        function: What to call.
        *arguments: Pytrees, of which any leaf may be an array.
        like: Each result takes the layout of an array in here that has its shape, or else is whole.
            It must also hold the arrays that the function closes over.
    """
    if not is_spread((arguments, like)):
        return function(*arguments)
    leaves, structure = jax.tree.flatten(arguments)
    typed = {place: leaf for place, leaf in enumerate(leaves) if _is_explicit(_layout(leaf).mesh)}
    if not (typed or _is_explicit(jax.sharding.get_abstract_mesh())):
        return function(*arguments)
    specs = {a.shape: _layout(a).spec for a in jax.tree.leaves(like) if any(_layout(a).spec)}

    def layouts(result: object) -> Any:
        return jax.tree.map(lambda leaf: specs.get(np.shape(leaf), PartitionSpec()), result)

    inside = not jax.sharding.get_abstract_mesh().empty
    some: Any = next(iter(typed.values()), None)
    if on_host(arguments, like):
        with set_mesh(NO_MESH):
            result = function(*jax.tree.map(untyped, arguments))
        with contextlib.nullcontext() if inside else set_mesh(some.sharding.mesh):
            return jax.device_put(result, layouts(result))

    results = []

    def call(typed: dict[int, Array]) -> tuple[()]:
        given = [typed.get(place, leaf) for place, leaf in enumerate(leaves)]
        results.append(function(*jax.tree.unflatten(structure, given)))
        return ()

    mesh = jax.sharding.get_abstract_mesh() if inside else _layout(some).mesh.abstract_mesh
    with jax.sharding.use_abstract_mesh(mesh):
        # `auto_axes` wants the results' layouts before it has seen them, so it is used twice.
        jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(typed)
        return jax.sharding.auto_axes(results.pop, out_sharding=layouts(results[0]))()


def automatic(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """`automatically` as a decorator. The results are whole on every device."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Tree:
        return automatically(_regrouped(function, named), arguments, [*named.values()])

    return lenient(call)


def in_any_mesh(door: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """Like `automatic`, for a function that the host drives when it can.

    What it then makes of spread arrays is tied to no mesh, so that it mixes with any other array.
    """

    @functools.wraps(door)
    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Tree:
        run, given = _regrouped(door, named), (arguments, [*named.values()])
        if not is_spread(given):
            return run(*given)
        if not on_host(given):
            return automatically(run, *given)
        with set_mesh(NO_MESH):
            return jax.device_put(jax.device_get(run(*jax.tree.map(untyped, given))))

    return lenient(call)


def _regrouped(function: Callable[..., Tree], names: Iterable[str]) -> Callable[..., Tree]:
    """Take the named arguments as a list, since a pytree would sort a dict of them."""
    return lambda arguments, values: function(*arguments, **dict(zip(names, values, strict=True)))


def overwritten(array: Array, entries: Array, first: Array) -> Array:
    """The array with one row, or several, replaced from that place on.

    Inside an explicit mesh, JAX refuses this if only one of the two was made there.
    """
    if _is_explicit(jax.sharding.get_abstract_mesh()):
        array, entries = (jax.sharding.reshard(a, _layout(a).spec) for a in (array, entries))
    return jax.lax.dynamic_update_index_in_dim(array, entries, first, 0)


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """A context in which what is traced belongs to no mesh."""
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def is_spread(tree: object) -> bool:
    """Whether any array is split along an explicit axis, or lies on a mesh of automatic ones."""
    layouts = map(_layout, jax.tree.leaves(tree))
    return any(any(one.spec) or AxisType.Auto in (one.mesh.axis_types or ()) for one in layouts)


def _layout(leaf: object) -> NamedSharding:
    return jax.typeof(leaf).sharding if isinstance(leaf, Array) else _NO_LAYOUT


def _is_explicit(mesh: Mesh | AbstractMesh) -> bool:
    return AxisType.Explicit in (mesh.axis_types or ())


def untyped(array: Any) -> Any:
    """A concrete array where it lies, with its explicit axes made automatic. Nothing is copied."""
    if not isinstance(array, Array) or not _is_explicit(_layout(array).mesh):
        return array
    layout: Any = array.sharding
    mesh = Mesh(layout.mesh.devices, layout.mesh.axis_names)
    parts = [shard.data for shard in array.addressable_shards]
    return jax.make_array_from_single_device_arrays(
        array.shape, NamedSharding(mesh, layout.spec), parts
    )
