"""Fix what a user's function means, so that no compiled program outlives it.

JAX knows a function by its identity. If a global or a closure changes, the function is the same
object, and the program that was traced with the old value runs again. So a problem traces its
function when it is built, and holds the trace.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, Generic, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np

from vrjax._closures import latest, made_alike
from vrjax._tree import is_traced
from vrjax._types import NDArray
from vrjax.backend.meshes import without_mesh
from vrjax.backend.products import exactly
from vrjax.backend.traces import at_default_precision

Output = TypeVar("Output")

_UNREADABLE = b""
"""Stands in a digest for Python code, which has nothing to hash."""


class Frozen(Generic[Output]):
    """A function as it was when this was made.

    Two are equal if they compute the same, with the same derivative, by the same code. So a cell of
    a notebook may define its function again. The code counts, since other shapes go to it.

    Args:
        function: What to trace. Arguments of other shapes or dtypes than the examples go to it.
        *examples: Pytrees of arrays, or of their shapes and dtypes.

    Attributes:
        returns: The shapes and dtypes of its output.
        digest: A hash of its operations and constants, which other processes find too.
    """

    def __init__(self, function: Callable[..., Output], *examples: object) -> None:
        self.function, self._signature = function, _signature(examples)
        self.__name__ = getattr(function, "__name__", "custom")
        try:
            with without_mesh():  # so that the trace serves in any mesh, and on each device alone
                self._program, self.returns = self._trace()
        except (RuntimeError, ValueError):  # it may name the axes of the user's
            self._program, self.returns = self._trace()
        self.digest = digest(self._program)
        self._constants = [*map(_kept, self._program.consts)]
        self._derivative = self._derivative_digest()

    def __call__(self, *arguments: object) -> Output:
        if _signature(arguments) != self._signature:
            return self.function(*arguments)

        def run(precision: str) -> list[jax.Array]:
            trace = self._program.jaxpr if precision == "highest" else self._unasked
            return jax.core.eval_jaxpr(trace, self._constants, *jax.tree.leaves(arguments))

        leaves = exactly(run) if self._is_linear_model else run("highest")
        return jax.tree.unflatten(jax.tree.structure(self.returns), leaves)

    def uses(self, *primitives: str) -> bool:
        """Whether the trace holds an operation of one of those names."""
        wanted = {f"{name!r};".encode() for name in primitives}
        return any(part in wanted for part in _parts(self._program.jaxpr))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Frozen) or self.digest != other.digest:
            return False
        if self._derivative != other._derivative:
            return False
        # A module's `==` may compare its arrays, which JAX cannot do while it searches a cache.
        if self.function is other.function or self.function == other.function:
            return True
        known = self._derivative is not None and self._is_readable
        return known and made_alike(self.function, other.function)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return _unpickled, (type(self), latest(self.function), *self._examples())

    def __deepcopy__(self, memo: object) -> "Frozen[Output]":
        return self

    def __repr__(self) -> str:
        return repr(self.function)

    @functools.cached_property
    def _is_readable(self) -> bool:
        """Whether the digest covers all that the trace does."""
        fixed = all(hasattr(constant, "__array__") for constant in self._constants)
        return fixed and _UNREADABLE not in _parts(self._program.jaxpr)

    @functools.cached_property
    def _is_linear_model(self) -> bool:
        """A network multiplies matrices, as fast at any precision, and is slow to trace twice."""
        return 0 < [*_parts(self._program.jaxpr)].count(b"'dot_general';") <= 2

    @functools.cached_property
    def _unasked(self) -> jax.extend.core.Jaxpr:
        return at_default_precision(self._program.jaxpr)

    def _trace(self) -> tuple[jax.extend.core.ClosedJaxpr, Any]:
        with jax.default_matmul_precision("highest"):  # a new lambda, of which JAX keeps no trace
            trace = jax.make_jaxpr(lambda *given: self.function(*given), return_shape=True)
            return trace(*self._examples())

    def _derivative_digest(self) -> str | None:
        """The digest knows nothing of custom rules, such as `relu` has. None if they fail."""
        if not self.uses("custom_jvp_call", "custom_vjp_call"):
            return ""

        def pulled_back(*leaves: jax.Array) -> object:
            run = functools.partial(jax.core.eval_jaxpr, self._program.jaxpr, self._constants)
            outputs, pull = jax.vjp(run, *leaves)
            return pull(outputs)

        try:
            with without_mesh():
                return digest(jax.make_jaxpr(pulled_back)(*jax.tree.leaves(self._examples())))
        except Exception:  # whatever needs the derivative will raise this again
            return None

    def _examples(self) -> tuple[object, ...]:
        structure, leaves = self._signature
        return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])


class FrozenValues(Frozen[Output]):
    """The same, where no derivative is wanted. Any code that computes alike is then equal."""

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, FrozenValues) and self.digest == other.digest
        return same and (self._is_readable or super().__eq__(other))

    __hash__ = Frozen.__hash__

    def _derivative_digest(self) -> str:
        return ""


def _unpickled(kind: type[Frozen], function: Callable[..., object], *examples: object) -> object:
    """Trace it again, unless it is a method of an object that is itself still being loaded.

    Pickles refer to this function by its name.
    """
    try:
        return kind(function, *examples)
    except AttributeError:
        return function


def _kept(constant: Any) -> NDArray:
    """Copy what its owner may change in place, and what is tied to a mesh without need."""
    if not hasattr(constant, "__array__"):  # a `jax.Ref` is meant to be read when the program runs
        return constant
    if not isinstance(constant, jax.Array):
        return np.array(constant)
    plain = not is_traced(constant) and not jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
    tied = plain and constant.is_fully_replicated and len(constant.devices()) > 1
    return np.array(constant) if tied else constant


def _signature(tree: object) -> tuple[jax.tree_util.PyTreeDef, list[tuple[Any, ...]]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, [(np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]


def digest(program: jax.extend.core.ClosedJaxpr) -> str:
    """Hash a trace: its operations, and every number that it holds."""
    running = hashlib.sha256()
    for part in _parts(program):
        running.update(part)
    return running.hexdigest()


def calls_back(program: jax.extend.core.ClosedJaxpr) -> bool:
    """Whether a trace runs Python code, which its digest cannot tell from any other."""
    return any(part.endswith(b"callback';") for part in _parts(program.jaxpr))


@functools.singledispatch
def _parts(value: object) -> Iterator[bytes]:
    if hasattr(value, "consts") and getattr(value, "jaxpr", value) is not value:
        yield from _parts((value.consts, value.jaxpr))  # type: ignore[attr-defined]
    elif isinstance(value, jax.extend.core.Jaxpr):
        places = {variable: i for i, variable in enumerate([*value.constvars, *value.invars])}

        def named(atom: Any) -> object:
            return atom.val if isinstance(atom, jax.extend.core.Literal) else f"%{places[atom]}"

        yield from _parts((getattr(value, "consts", ()), [str(v.aval) for v in places]))
        for step in value.eqns:
            name, params = step.primitive.name, step.params
            if name in ("custom_jvp_call", "custom_vjp_call"):
                params = params.get("call_jaxpr", params)
            if name.startswith("random_") and "impl" in params:  # a generator, made of functions
                params = params | {"impl": params["impl"].name}
            if "callback" in name:
                yield _UNREADABLE
            yield from _parts((name, [*map(named, step.invars)], params))
            places.update({v: len(places) + i for i, v in enumerate(step.outvars)})
        yield from _parts([*map(named, value.outvars)])
    elif isinstance(value, jax.core.Tracer):
        yield b"traced %d" % id(value)
    elif isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _parts(jax.random.key_data(value))
    elif hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        yield from (f"{array.dtype}{array.shape}".encode(), array.tobytes())
    else:
        yield _UNREADABLE if " at 0x" in (text := repr(value)) else text.encode() + b";"


@_parts.register(tuple)
@_parts.register(list)
def _parts_of_sequence(values: tuple[object, ...]) -> Iterator[bytes]:
    for value in values:
        yield from _parts(value)
    yield b")"


@_parts.register(dict)
def _parts_of_mapping(values: dict[str, object]) -> Iterator[bytes]:
    yield from _parts(sorted(values.items()))
