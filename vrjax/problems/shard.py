"""Spread a problem's rows over devices, in one process or many."""

import dataclasses
import operator
import zlib
from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.sharding import Mesh, NamedSharding

from vrjax._checks import check_choice, check_real, refuse_traced
from vrjax._types import Examples, NDArray, Tree
from vrjax.backend.frozen import Frozen
from vrjax.data.dense import Dense
from vrjax.data.packing import from_scipy, round_up, to_scipy
from vrjax.data.sparse import Sparse, Tail
from vrjax.problems.base import SumProblem
from vrjax.problems.finite_sum import FiniteSum
from vrjax.problems.glm import GLM
from vrjax.problems.spread.pieces import model_of, probe_rows
from vrjax.problems.spread.sharded import AXIS, SPLIT, WHOLE, Sharded
from vrjax.problems.spread.streamed import Streamed

_Whole = GLM | FiniteSum | Streamed
_Gather = Callable[[Any], Any]


def shard(
    problem: SumProblem,
    mesh: Mesh | None = None,
    *,
    axis: str | None = None,
    total_weight: float | None = None,
) -> Sharded:
    """Spread a problem's rows over devices. `solve` then works on it as before.

    Each device draws its share of a minibatch from its own rows and keeps their part of any
    per-example state, so a step needs one all-reduce of the params' size. `methods(sharded)` lists
    the methods that can run. Rows of weight zero are added at the end, to make the shares equal.

    If the mesh spans several processes, each calls this with a problem on its own rows, and gets
    the problem on all of them.

    Args:
        problem: A `glm` or `finite_sum`, dense, sparse or memory-mapped.
        mesh: Where the rows go. The default is every device.
        axis: The one axis of the mesh along which to cut them; by default they are cut along all.
            The devices along the others hold copies, and `sweep` spreads its lanes over those.
        total_weight: The sum of this process's `sample_weight`, which a problem does not keep.
            It is needed only for weighted rows in several processes.

    Example:
        >>> import numpy as np, vrjax
        >>> X, y = np.array([[1.0, 0.0], [0.0, 2.0], [1.0, 1.0]]), np.array([0, 1, 1])
        >>> problem = vrjax.shard(vrjax.glm(X, y, loss="logistic", l2=0.1))
        >>> round(float(problem.objective(np.zeros(2))), 3)
        0.693
    """
    mesh = flat_mesh(mesh) if axis is None else _mesh_along(mesh, axis)
    if isinstance(problem, Sharded) and problem.mesh == mesh:
        return problem
    problem = _checked(problem)
    if total_weight is not None:
        check_real("total_weight", total_weight, positive=True)
    model, n, weights = _model(problem), problem.num_examples, np.asarray(problem.weights)
    gather = _gatherer(mesh)
    _check_agreement(problem, model, gather)
    if gather(
        np.int32(mesh.is_multi_process and total_weight is None and np.ptp(weights) > 0)
    ).any():
        raise ValueError(
            "With sample weights in several processes, each must pass "
            "total_weight=sample_weight.sum() for its own rows."
        )

    shares, own = mesh.shape[AXIS], _own_shares(mesh)
    stretch = int(gather(np.int32(-(-n // len(own)))).max())
    if stretch * shares >= 2**31:
        raise ValueError("problem has too many rows: a sharded one must have fewer than 2³¹.")
    total = np.asarray(n if total_weight is None else total_weight, problem.dtype)
    scale = float(total) / n * stretch * shares / gather(total).sum(dtype=float)
    starts, labels = stretch * np.arange(len(own)), _labels(problem)

    def columns(start: int) -> tuple[np.ndarray | None, np.ndarray]:
        places = start + np.arange(stretch)
        y = None if labels is None else np.asarray(labels).take(places, axis=0, mode="clip")
        kept = np.where(places < n, scale * weights.take(places, mode="clip"), 0)
        return y, kept.astype(weights.dtype)

    y, scaled = _join(mesh, columns, starts)
    rows = _join(mesh, _cutter(problem, starts, stretch, gather), starts)
    model, penalty = replicate(mesh, (_common_model(model, n, gather), problem.penalty))
    return Sharded(model, cast("Array | None", y), cast(Array, scaled), penalty, rows, None, mesh)


def gathered(problem: Sharded) -> GLM:
    """Undo `shard` for a linear model in one process. The rows of weight zero stay."""
    model, y, weights, penalty, rows = jax.device_get(
        (problem.model, problem.y, problem.weights, problem.penalty, problem.rows)
    )
    if isinstance(rows, Sparse):
        by_share = jax.tree.map(lambda a: a.reshape(problem.shares, -1, *a.shape[1:]), rows)
        shares = (jax.tree.map(operator.itemgetter(k), by_share) for k in range(problem.shares))
        rows = from_scipy(scipy.sparse.vstack([*map(to_scipy, shares)], "csr"), problem.dtype)
    return jax.device_put(dataclasses.replace(model, X=rows, y=y, weights=weights, penalty=penalty))


def flat_mesh(mesh: Mesh | None) -> Mesh:
    """Read a `mesh` argument, and put its devices along one axis."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            "mesh must be a jax.sharding.Mesh, such as jax.make_mesh((4,), ('data',)), "
            f"not {mesh!r}."
        )
    return Mesh(np.ravel(jax.devices() if mesh is None else mesh.devices), (AXIS,))


def _mesh_along(mesh: Mesh | None, axis: str) -> Mesh:
    """The user's devices in the same order, with that axis under our name for the rows."""
    flat = flat_mesh(mesh)
    if mesh is None:
        raise ValueError(f"axis={axis!r} names an axis of a mesh: pass the mesh too.")
    check_choice("axis", axis, mesh.axis_names)
    if mesh.shape[axis] == mesh.size:
        return flat
    names = [AXIS if name == axis else f"copies_{i}" for i, name in enumerate(mesh.axis_names)]
    along = Mesh(mesh.devices, tuple(names))
    if any(len(held) * mesh.shape[axis] != mesh.size for held in _own_shares(along)):
        raise ValueError(f"With axis={axis!r}, all the copies of a row must be in one process.")
    return along


def _own_shares(mesh: Mesh) -> list[list[jax.Device]]:
    """For each stretch of rows that this process holds, in order, its devices that do."""
    by_share = np.moveaxis(mesh.devices, mesh.axis_names.index(AXIS), 0)
    local = ([d for d in np.ravel(share) if d in mesh.local_devices] for share in by_share)
    return [devices for devices in local if devices]


def replicate(mesh: Mesh, tree: Tree) -> Tree:
    """Put a copy of each array on every device of the mesh."""

    def place(leaf: NDArray) -> Array:
        leaf = np.asarray(leaf)
        return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, WHOLE), lambda _: leaf)

    return jax.tree.map(place, tree)


def _checked(problem: SumProblem) -> _Whole:
    if isinstance(problem, Sharded):
        raise ValueError("problem is already sharded over another mesh: shard the original.")
    if not isinstance(problem, _Whole):
        raise TypeError(
            f"problem must be a glm or finite_sum to be sharded, not {type(problem).__name__}."
        )
    message = "A traced problem cannot be sharded: shard it outside jit, and pass it in."
    refuse_traced(problem, message)
    if isinstance(problem, GLM) and not problem.loss.differentiable:
        raise ValueError(
            f"A problem with loss={problem.loss.name!r} cannot be sharded, since the methods that "
            "suit it work on one device. Use loss='smooth_hinge'."
        )
    return problem


def _labels(problem: _Whole) -> Array | None:
    return None if isinstance(problem, FiniteSum) else problem.y


def _gatherer(mesh: Mesh) -> _Gather:
    """A function that stacks each process's arrays, along a new first axis."""
    if not mesh.is_multi_process:
        return lambda tree: jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)
    if len({device.process_index for device in mesh.devices.flat}) < jax.process_count():
        raise ValueError("mesh must hold devices of one process, or of every process.")
    from jax.experimental.multihost_utils import process_allgather

    return lambda tree: process_allgather(jax.tree.map(np.asarray, tree))


def _model(problem: _Whole) -> SumProblem:
    if isinstance(problem, Streamed):
        return problem.model
    if isinstance(problem, GLM):
        return model_of(problem)
    rows = probe_rows(problem.num_examples)
    return model_of(problem, jax.tree.map(lambda leaf: np.asarray(leaf)[rows], problem.data))


def _check_agreement(problem: _Whole, model: SumProblem, gather: _Gather) -> None:
    """Refuse, in every process, problems that are not parts of one."""
    layout = type(getattr(problem, "X", None)) is Sparse
    shapes = [(leaf.shape, str(leaf.dtype)) for leaf in jax.tree.leaves(model)]
    loss = Frozen(type(model).loss_value, model, model.params_shape()).digest
    term = type(problem.penalty.term).__name__
    penalty = [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(problem.penalty)]
    summary = repr((layout, shapes, loss, term, penalty))
    if np.ptp(gather(np.uint32(zlib.crc32(summary.encode())))):
        raise ValueError(
            "The processes' problems differ in more than their rows. Each needs the same loss, "
            "penalty, dtype, layout, columns and classes (pass num_classes=K to glm)."
        )


def _common_model(model: SumProblem, n: int, gather: _Gather) -> SumProblem:
    """The model that all processes share: the first one's, with every row's column squares."""
    if not isinstance(model, GLM):
        return jax.tree.map(lambda stack: stack[0], gather(model))
    squares, counts = gather((model.column_squares, np.int32(n)))
    mean = np.average(squares, axis=0, weights=counts).astype(squares.dtype)
    return dataclasses.replace(model, column_squares=cast(Array, mean))


def _cutter(
    problem: _Whole, starts: np.ndarray, stretch: int, gather: _Gather
) -> Callable[[int], Examples]:
    """A function that gives, on the host, the stretch of rows from a start on."""
    if isinstance(problem, GLM) and isinstance(problem.X, Sparse):
        return _sparse_cutter(jax.device_get(problem.X), starts, stretch, gather)

    def places(start: int) -> np.ndarray:
        return np.minimum(start + np.arange(stretch), problem.num_examples - 1)

    if isinstance(problem, Streamed):
        read = problem.reader.read
        if problem.linear:
            return lambda start: Dense(cast(Array, read(places(start))))
        return lambda start: read(places(start))
    rows = jax.device_get(problem.data if isinstance(problem, FiniteSum) else problem.X)
    return lambda start: jax.tree.map(lambda leaf: leaf[places(start)], rows)


def _sparse_cutter(
    X: Sparse, starts: np.ndarray, stretch: int, gather: _Gather
) -> Callable[[int], Sparse]:
    """Each device gets a matrix with its own tail, padded to the shape of the largest."""
    n, tail = X.shape[0], X.tail
    counts = np.zeros(n, np.int32) if tail is None else np.asarray(tail.counts)
    ends = np.concatenate([[0], np.cumsum(counts)])
    longest = np.max(ends.take(starts + stretch, mode="clip") - ends.take(starts, mode="clip"))
    width, length = gather(np.array([X.values.shape[1], longest], np.int32)).max(axis=0)

    def padded(array: NDArray, *shape: int) -> Array:
        widths = [(0, want - has) for want, has in zip(shape, array.shape, strict=True)]
        return cast(Array, np.pad(array, widths))  # `_join` puts it on its device

    def cut(start: int) -> Sparse:
        rows = slice(start, start + stretch)
        columns, values = (padded(array[rows], stretch, width) for array in (X.columns, X.values))
        if not length:
            return Sparse(columns, values, None, X.num_columns)
        own, size = padded(counts[rows], stretch), round_up(length)
        pieces, source = slice(*ends.take([rows.start, rows.stop], mode="clip")), tail or X
        rest = (
            *(padded(array[pieces], size, width) for array in (source.columns, source.values)),
            padded(np.cumsum(own, dtype=np.int32) - own, stretch),
            own,
            padded(np.repeat(np.arange(stretch, dtype=np.int32), own), size),
        )
        return Sparse(columns, values, Tail(*rest), X.num_columns)

    return cut


def _join(mesh: Mesh, cut: Callable[[int], Tree], starts: np.ndarray) -> Tree:
    """Send this process's devices their parts, one at a time, and view them all as one array."""
    parts = []
    for start, devices in zip(starts, _own_shares(mesh), strict=True):
        part = cut(start)
        parts += [jax.device_put(part, device) for device in devices]

    def join(*arrays: Array) -> Array:
        shape = (len(arrays[0]) * mesh.shape[AXIS], *arrays[0].shape[1:])
        layout = NamedSharding(mesh, SPLIT)
        return jax.make_array_from_single_device_arrays(shape, layout, list(arrays))

    return jax.tree.map(join, *parts)
