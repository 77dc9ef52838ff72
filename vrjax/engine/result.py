"""What a run returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from vrjax._checks import warn
from vrjax._tree import is_traced
from vrjax._types import DType, Scalar
from vrjax.methods.registry import methods


class Status(enum.IntEnum):
    """Why a run stopped. `Result.status` holds these as integers, so that it can be vmapped."""

    CONVERGED = 0
    BUDGET = 1
    """`max_passes` was used up."""
    STALLED = 2
    """The dtype cannot certify the tolerance."""
    DIVERGED = 3
    INFEASIBLE = 4
    """No point meets the problem's constraints."""
    UNFINISHED = 5
    """A lane of a sweep was interrupted, or was dropped by `tune`."""
    SEPARABLE = 6
    """No penalty holds the coefficients and the classes can be parted, so there is no optimum."""


class ConvergenceWarning(UserWarning):
    """A run stopped without converging."""


class Trace(NamedTuple):
    """The passes, objective and gap at each check, along the last axis.

    A long run keeps evenly spaced checks and its last one. Under `jit`, and where lanes differ in
    length, the last entry is repeated to fill the axis.

    Attributes:
        extras: Whatever else the method reports, by name.
    """

    passes: Array
    objective: Array
    gap: Array
    extras: dict[str, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `solve`; from `sweep` or `path`, many of them along leading axes.

    Attributes:
        params: The answer. For a diverged run, its best finite iterate.
        objective: The value at `params`.
        gap: A proven bound on `objective - optimum`; inf where the problem has none.
        converged: Whether the tolerance was met.
        status: A `Status`.
        passes: The example gradients computed, over n.
        trace: The history of the run.
        violation: For a problem with constraints on the data, how far they are from being met.
        method: The name of the method that ran, which for "auto" is the one it chose.
        tol: The tolerance that the run was held to, which with none given depends on the dtype.
            None in a result that an earlier release stored.
    """

    params: Any  # its type follows from the problem's values, which no annotation can see
    objective: Array
    gap: Array
    converged: Array
    status: Array
    passes: Array
    trace: Trace
    violation: Array
    method: str = dataclasses.field(metadata={"static": True})
    tol: Array | None = None

    def __repr__(self) -> str:
        if not can_show(self, self.status):
            return f"Result({self.method}, status={self.status})"
        status, objective = np.asarray(self.status), np.asarray(self.objective)
        if status.ndim:
            counts = [f"{n} {_WORDS[s]}" for s in Status if (n := np.sum(status == s))]
            best = np.min(objective, initial=np.inf, where=np.isfinite(objective))
            shape = " x ".join(map(str, status.shape))
            runs = f"{shape} runs: {', '.join(counts)}"
            return f"Result({self.method}, {runs}; best objective {best:.9g})"
        violation = f", violation {float(self.violation):.2g}" if self.violation else ""
        return (
            f"Result({self.method}, {_WORDS[Status(int(status))]} after {float(self.passes):.4g} "
            f"passes: objective {float(objective):.9g}, gap {float(self.gap):.2g}{violation})"
        )


def can_show(tree: object, leaf: object) -> bool:
    """Whether a pytree holds numbers. JAX also fills one with tracers, shapes or axis numbers."""
    return isinstance(leaf, jax.Array | np.ndarray) and not is_traced(tree)


_WORDS = {
    Status.CONVERGED: "converged",
    Status.BUDGET: "out of budget",
    Status.STALLED: "stalled",
    Status.DIVERGED: "diverged",
    Status.INFEASIBLE: "infeasible",
    Status.UNFINISHED: "unfinished",
    Status.SEPARABLE: "found no optimum",
}


def advice(status: Status, dtype: DType, method: str) -> str:
    """Say what happened to a run that did not converge, and what to change."""
    if status == Status.BUDGET:
        return (
            "used up its budget. Raise max_passes or tol, scale the features, or try another "
            "method."
        )
    if status == Status.DIVERGED:
        return (
            "diverged, and its best iterate is returned. Lower learning_rate if you set one, or "
            "try another method."
        )
    if status == Status.INFEASIBLE:
        return "found that no point meets the constraints. Widen the bounds, or add features."
    if status == Status.SEPARABLE:
        return (
            "found that the classes are separable, so the loss has no minimum: it falls for ever "
            "as the coefficients grow. Add a penalty, such as a small l2."
        )
    if (record := methods().get(method)) and record.noisy:
        return "stalled, since its gradients' noise never fades. Raise tol, or try svrg or saga."
    stalled = f"stalled at the precision of {np.dtype(dtype)}. Raise tol"
    if np.dtype(dtype) == np.float64:
        return f"{stalled}, or centre and scale the features."
    return (
        f"{stalled}, or use float64: call jax.config.update('jax_enable_x64', True) at start-up "
        "(or set JAX_ENABLE_X64=1), and pass float64 data. If the gap is wide, centre and scale "
        "the features, or try another method."
    )


def warn_unless_converged(result: Result, tol: Scalar | None) -> None:
    """Warn about a concrete run that did not converge; about a stack, once for each cause.

    `tol=0` asks for the whole budget, so using it up is no failure.
    """
    status = np.asarray(result.status)
    for cause in Status:
        count = np.sum(status == cause)
        wanted = cause in (Status.CONVERGED, Status.UNFINISHED)
        if wanted or not count or (cause == Status.BUDGET and tol == 0):
            continue
        what = advice(cause, result.objective.dtype, result.method)
        if status.ndim:
            message = f"In {count} of {status.size} runs, {result.method} {what}"
        else:
            message = (
                f"{result.method} {what} After {float(result.passes):.4g} passes the objective is "
                f"{float(result.objective):.9g} and the gap {float(result.gap):.2g}; tol is "
                f"{float(np.asarray(result.tol)):g}."
            )
        warn(message, ConvergenceWarning)
