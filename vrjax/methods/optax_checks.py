"""The checks that optax applies to its own optimisers, for any that needs no problem.

Each takes a `Subject`, and raises if it fails. Those in `TRACED` compile nothing of the method's.
"""

import dataclasses
import tempfile
from collections.abc import Callable
from typing import TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import AxisType, PartitionSpec

from vrjax._types import NDArray, Params, Scalar
from vrjax.methods.reporting import eval_params

_Optimiser: TypeAlias = optax.GradientTransformation
_Carry: TypeAlias = tuple[optax.OptState, Params]

_STEPS = 6
NUM_BATCHES = 2
"""The batches that the checks visit in turn, for a link that must be told their number."""


def _default_params() -> Params:
    wave = np.sin(np.arange(1, 11, dtype=np.float32))
    return {"kernel": wave[:8].reshape(4, 2), "bias": wave[8:]}


@dataclasses.dataclass(frozen=True)
class Subject:
    """A transformation under test.

    Attributes:
        make: Builds it from one real option, such as its learning rate.
        value: A value of that option that suits a function of curvature 1.
        params: A start point in float32. The default holds 10 numbers in two leaves.
    """

    make: Callable[..., _Optimiser]
    value: float = 0.25
    params: Params = dataclasses.field(default_factory=_default_params)

    @property
    def built(self) -> _Optimiser:
        return self.make(self.value)

    @property
    def start(self) -> Params:
        return jax.tree.map(jnp.array, self.params)


def _step(opt: _Optimiser, carry: _Carry, count: NDArray, spoil: Scalar = 0.0) -> _Carry:
    """One update on a quadratic, with every extra argument that a link may want."""
    (state, params), index = carry, count % NUM_BATCHES

    def loss(point: Params) -> Array:
        errors = (w - (1 + index).astype(w.dtype) for w in jax.tree.leaves(point))
        return jnp.asarray(sum(jnp.sum(jnp.abs(error) ** 2) for error in errors)) / 2

    value, grads = jax.value_and_grad(loss)(params)
    grads = jax.tree.map(lambda g: g.conj() + jnp.asarray(spoil, g.dtype), grads)
    extra = {"value": value, "value_fn": loss, "batch_index": index}
    updates, state = optax.with_extra_args_support(opt).update(grads, state, params, **extra)
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
    return state, optax.apply_updates(params, updates)


def _run(
    opt: _Optimiser, params: Params, spoils: tuple[float, ...] = (0.0,)
) -> tuple[Params, optax.OptState]:
    """The reported point and the state after a few steps, each made of one call for each spoil."""

    def call(carry: _Carry, given: tuple[NDArray, NDArray]) -> tuple[_Carry, None]:
        return _step(opt, carry, *given), None

    calls = np.repeat(np.arange(_STEPS), len(spoils)), np.tile(spoils, _STEPS)
    state, params = jax.jit(lambda p: jax.lax.scan(call, (opt.init(p), p), calls)[0])(params)
    return eval_params(state, params), state


def _assert_unchanged(subject: Subject, found: Params) -> None:
    bare = _run(subject.built, subject.start)[0]
    chex.assert_tree_all_finite(bare)
    chex.assert_trees_all_close(found, bare, rtol=1e-4, atol=1e-5)


def stable_dtypes(subject: Subject) -> None:
    """An update keeps the state's structure, dtypes and weak types, in any precision."""
    opt = subject.built

    def check(params: Params) -> None:
        before = opt.init(params), params
        after = _step(opt, before, jnp.int32(0))
        chex.assert_trees_all_equal_structs(after, before)
        for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
            assert jax.typeof(old) == jax.typeof(new), f"{jax.typeof(old)} became {jax.typeof(new)}"
        chex.assert_trees_all_equal_shapes_and_dtypes(eval_params(*after), params)

    for dtype in (jnp.float32, jnp.bfloat16):
        jax.eval_shape(check, optax.tree.cast(subject.start, dtype))


def abstract_init(subject: Subject) -> None:
    """`init` takes shapes in the place of arrays."""
    opt, shapes = subject.built, jax.eval_shape(lambda: subject.start)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        opt.init(shapes), jax.eval_shape(opt.init, shapes)
    )


def map_params(subject: Subject) -> None:
    """`optax.tree.map_params` visits only leaves that have the shape of their param."""
    opt = optax.chain(subject.built, optax.adam(0.1))

    def same_shape(leaf: Array, param: Array) -> Array:
        assert leaf.shape == param.shape, f"{leaf.shape} is taken for a copy of {param.shape}"
        return leaf

    def check(params: Params) -> None:
        state = opt.init(params)
        found = optax.tree.map_params(opt, same_shape, state, params)
        chex.assert_trees_all_equal_structs(found, state)

    jax.eval_shape(check, subject.start)


def tree_get(subject: Subject) -> None:
    """`optax.tree.get` and `set` find an injected option, and keep the state's classes."""
    opt = optax.inject_hyperparams(lambda option: subject.make(option))(subject.value)
    state = jax.eval_shape(opt.init, subject.start)
    changed = optax.tree.set(state, option=0.125)
    assert optax.tree.get(changed, "option") == 0.125
    chex.assert_trees_all_equal_structs(changed, state)


def complex_params(subject: Subject) -> None:
    """Complex params are refused with a TypeError, or their imaginary parts count."""
    opt, params = subject.built, jax.tree.map(lambda w: w * (1 + 1j), subject.start)
    try:
        jax.eval_shape(opt.init, params)
    except TypeError:
        return
    found, mirrored = (_run(opt, p)[0] for p in (params, jax.tree.map(jnp.conj, params)))
    chex.assert_trees_all_close(found, jax.tree.map(jnp.conj, mirrored), rtol=1e-4, atol=1e-5)
    assert any(np.any(np.imag(leaf)) for leaf in jax.tree.leaves(found))


def inject_hyperparams(subject: Subject) -> None:
    """An option that is injected, and so traced, gives the same iterates."""
    opt = optax.inject_hyperparams(lambda option: subject.make(option))(subject.value)
    _assert_unchanged(subject, _run(opt, subject.start)[0])


def masked(subject: Subject) -> None:
    """Under a mask, its own leaves get the same iterates."""
    opt = optax.masked(subject.built, {"own": True, "other": False})
    _assert_unchanged(subject, _run(opt, {"own": subject.start, "other": jnp.ones(3)})[0]["own"])  # type: ignore[index,call-overload]


def partition(subject: Subject) -> None:
    """The same as one part of a partition, whose other part is left to its own optimiser."""
    opt = optax.partition({"a": subject.built, "b": optax.set_to_zero()}, ("a", "b"))
    own, other = _run(opt, (subject.start, jnp.ones(3)))[0]  # type: ignore[misc]
    _assert_unchanged(subject, own)
    np.testing.assert_array_equal(other, 1)


def multi_steps(subject: Subject) -> None:
    """Two gradients that are accumulated count as their mean."""
    opt = optax.MultiSteps(subject.built, 2)
    pair = optax.GradientTransformationExtraArgs(opt.init, opt.update)  # type: ignore[arg-type]
    _assert_unchanged(subject, _run(pair, subject.start, (0.5, -0.5))[0])


def apply_if_finite(subject: Subject) -> None:
    """A gradient of NaN leaves no trace."""
    opt = optax.apply_if_finite(subject.built, 3)
    _assert_unchanged(subject, _run(opt, subject.start, (np.nan, 0.0))[0])


def donation(subject: Subject) -> None:
    """A fresh state shares no buffer with itself or the params, so that all can be donated."""
    opt, params = subject.built, subject.start
    step = jax.jit(
        lambda carry: _step(opt, carry, jnp.int32(0)), donate_argnums=0, keep_unused=True
    )
    chex.assert_tree_all_finite(step(step((opt.init(params), params)))[1])
    chex.assert_tree_all_finite(step((opt.init(subject.start), subject.start))[1])


def orbax_round_trip(subject: Subject) -> None:
    """Orbax restores a state from its shapes alone. This passes if Orbax is not installed."""
    try:
        import orbax.checkpoint
    except ImportError:
        return
    state = _run(subject.built, subject.start)[1]
    blank = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=leaf.sharding), state
    )
    with tempfile.TemporaryDirectory() as folder, orbax.checkpoint.StandardCheckpointer() as store:
        store.save(f"{folder}/state", {"state": state, "step": _STEPS})
        store.wait_until_finished()
        found = store.restore(f"{folder}/state", {"state": blank, "step": 0})["state"]
    chex.assert_trees_all_equal_structs(found, state)
    chex.assert_trees_all_equal(found, state)


def sharded_params(subject: Subject) -> None:
    """On a mesh's explicit axes the iterates are the same, and the state follows the params."""
    devices = min(jax.device_count(), 2)
    mesh, opt = jax.make_mesh((devices,), ("model",), (AxisType.Explicit,)), subject.built

    def shard(leaf: Array) -> Array:
        split = leaf.ndim and leaf.shape[-1] % devices == 0
        spec = PartitionSpec(*[None] * (leaf.ndim - 1), "model") if split else PartitionSpec()
        return jax.device_put(leaf, jax.NamedSharding(mesh, spec))

    def follows(leaf: Array, param: Array) -> None:
        assert jax.typeof(leaf).sharding.spec == jax.typeof(param).sharding.spec

    params = jax.tree.map(shard, subject.start)
    with jax.set_mesh(mesh):
        found, state = _run(opt, params)
        jax.tree.map(follows, found, params)
        for held in (state, opt.init(params)):
            optax.tree.map_params(opt, follows, held, params)
    _assert_unchanged(subject, jax.device_get(found))


TRACED = (stable_dtypes, map_params, tree_get, complex_params)
_RUN = (
    abstract_init,
    inject_hyperparams,
    masked,
    partition,
    multi_steps,
    apply_if_finite,
    donation,
    orbax_round_trip,
    sharded_params,
)
CHECKS: dict[str, Callable[[Subject], None]] = {check.__name__: check for check in TRACED + _RUN}
