"""Save a run between two checks, and take it up again.

Format 1 is one NumPy archive, `checkpoint.npz`. Its entry `header` is JSON text, with the format's
number and the run's `identity`. Every other entry is one array of the `Run`, named by its path.
The file is written under another name and then renamed, so it is always a whole one.
"""

import contextlib
import dataclasses
import json
import re
import time
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from vrjax.data.files import arrays_in
from vrjax.engine.identity import difference, has_moved, identify
from vrjax.engine.job import Job, start
from vrjax.engine.loop import Run, budget_is_spent
from vrjax.engine.metrics import measure
from vrjax.engine.monitor import RUNNING, unproven
from vrjax.engine.processes import agreed, spans_processes, stack_over_processes, to_host
from vrjax.engine.storage import Folder, slot
from vrjax.problems.base import Problem

ROUND = "round-{}"
"""The subfolder in which a screened run keeps a round."""

FORMAT = 1
FILE = "checkpoint.npz"

_EXTRA = re.compile(r"monitor\.\w+\.extras\[")
"""The entries that hold a metric, on which no step depends."""

_SPACING = 10
"""Saves are this many times their own duration apart, which bounds their share of the time."""


class Checkpoint:
    """A folder that holds the latest saved state of one job.

    Only a run that its limits have not yet touched is saved. A later call may therefore have a
    larger budget or a smaller tolerance, and still take the steps of a run that never stopped.

    With `sequel`, the job follows from one whose checkpoint was accepted. Other limits may have
    changed where that one ended, so a saved run that does not match is replaced, and not refused.
    """

    def __init__(self, folder: Folder, job: Job[Problem], sequel: bool = False) -> None:
        self._file, self._sequel = slot(folder, FILE), sequel
        self._job, self._identity = job, identify(job)
        self._shared = spans_processes(job.problem)
        self._unsaved: Run | None = None
        self._due = 0.0

    def open(self, fresh: Run) -> Run:
        """The saved run. If there is none, `fresh`, which is saved at once."""
        found = self._file.read()
        run = self._read(found, fresh) if found else fresh
        if self._shared and np.ptp(stack_over_processes(int(run.monitor.checks) if found else -1)):
            raise ValueError("checkpoint must be one folder that every process can read.")
        if not found:
            self._write(run)
        return run

    def offer(self, run: Run) -> None:
        """Take note of the run after a check, and save it if the time has come."""
        passes = np.asarray(run.state.passes) + np.asarray(run.overhead)
        if int(run.monitor.status) == RUNNING and not budget_is_spent(passes, self._job.limits):
            self._unsaved = run
            if agreed(self._job.problem, time.monotonic() >= self._due):
                self.flush()

    def flush(self) -> None:
        """Save the last run that could be saved, if it has not been."""
        if self._unsaved is not None:
            began, run, self._unsaved = time.monotonic(), self._unsaved, None
            self._write(run)
            self._due = time.monotonic() + _SPACING * (time.monotonic() - began)

    def _write(self, run: Run) -> None:
        arrays: dict[str, Any] = {name: to_host(_raw(leaf)) for name, leaf in _named(run).items()}
        if not self._shared or jax.process_index() == 0:
            header = json.dumps({"format": FORMAT, "identity": self._identity})
            self._file.write(lambda file: np.savez(file, header=header, **arrays))
        agreed(self._job.problem, 0)  # no process may read before the first has written

    def _read(self, file: BinaryIO, fresh: Run) -> Run:
        def damaged(error: Exception) -> ValueError:
            return self._refusal(f"is damaged, or is not a checkpoint ({error})")

        with arrays_in(file, damaged) as archive:
            header = json.loads(archive["header"].item())
            version, identity = header["format"], dict(header["identity"])
            arrays = {name: archive[name] for name in archive if name != "header"}
        if version != FORMAT:
            raise self._refusal(f"has format version {version}, but this vrjax reads {FORMAT}")
        other = difference(identity, self._identity, self._job.problem.dtype)
        if other and self._sequel:
            return fresh
        if other:
            raise self._refusal(f"is from {other}")
        wanted = _named(fresh)
        fitting = {
            n: a for n, a in arrays.items() if n in wanted and a.shape == _raw(wanted[n]).shape
        }
        progress = {name for name in wanted if name.startswith(("params", "monitor.last.params"))}
        moved = has_moved(identity, self._identity)
        strange = [name for name in arrays.keys() - wanted.keys() if not _EXTRA.match(name)]
        # A later release may keep more, or keep more room. Those entries start as in a fresh run.
        if not progress <= fitting.keys() or (strange and not moved):
            raise self._refusal(f"holds a state that {self._job.plan.name} does not have")
        run = _filled(fresh, fitting)
        run = _filled(run, self._unmeasured(run, fitting))
        return self._restarted(run) if moved else run

    def _unmeasured(self, saved: Run, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """NaN for the past of each metric that is new, or is now plainly another function."""
        blanks: dict[str, np.ndarray] = {}
        for name, now in measure(self._job.metrics, saved.monitor.last.params).items():
            paths = [f"monitor.{part}.extras[{name!r}]" for part in ("last", "best", "trace")]
            last, _, past = (arrays.get(path, np.array(np.nan)) for path in paths)
            size = np.max(np.abs(past), initial=0, where=np.isfinite(past))
            if paths[0] not in arrays or abs(float(now) - float(last)) > 0.01 * size:
                blanks |= {path: np.full(_named(saved)[path].shape, np.nan) for path in paths}
        return blanks

    def _restarted(self, saved: Run) -> Run:
        """On other devices the batches differ, so the method begins again at the last point.

        No hash has shown that the rows are the same, so nothing that was proven of them is kept.
        """
        point = saved.monitor.last.params if int(saved.monitor.checks) else saved.params
        run = start(dataclasses.replace(self._job, params=point))
        state = run.state._replace(passes=run.state.passes + saved.state.passes)
        return run._replace(state=state, overhead=saved.overhead, monitor=unproven(saved.monitor))

    def _refusal(self, why: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self._file} {why}. It was left as it is: delete it, or name another "
            "folder, to start afresh."
        )


def saved_method(folder: Folder) -> str | None:
    """The name of the method whose run a folder holds; None if none can be read there."""
    with contextlib.suppress(Exception):  # `Checkpoint` says what is wrong
        if file := slot(folder, FILE).read() or slot(folder, f"{ROUND.format(0)}/{FILE}").read():
            with file, np.lib.npyio.NpzFile(file) as archive:
                return json.loads(archive["header"].item())["identity"]["method"]
    return None


def _named(run: Run) -> dict[str, jax.Array]:
    return {jax.tree_util.keystr(path)[1:]: leaf for path, leaf in jax.tree.leaves_with_path(run)}


def _filled(fresh: Run, arrays: dict[str, np.ndarray]) -> Run:
    """A run with those arrays in place of its own."""
    leaves = [
        _placed_like(arrays[name], leaf) if name in arrays else leaf
        for name, leaf in _named(fresh).items()
    ]
    return jax.tree.unflatten(jax.tree.structure(fresh), leaves)


def _is_key(leaf: jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _raw(leaf: jax.Array) -> jax.Array:
    return jax.random.key_data(leaf) if _is_key(leaf) else leaf


def _placed_like(array: np.ndarray, model: jax.Array) -> jax.Array:
    if _is_key(model):
        words = _placed_like(array, _raw(model))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(model))
    # NumPy stores bfloat16 as plain bytes.
    array = array.view(model.dtype) if array.dtype.kind == "V" else array.astype(model.dtype)
    if not model.committed:
        return jax.device_put(array)
    return jax.make_array_from_callback(array.shape, model.sharding, lambda index: array[index])
