"""A run that is stopped, however rudely, resumes to the result of one that was not."""

import io
import json
import os
import pathlib
import signal
import subprocess
import sys

import chex
import jax
import numpy as np
import optax
import pytest

import vrjax
from tests import support
from tests.cases import case_for
from vrjax.engine import checkpoint, rounds

PROBLEM = support.logistic_problem()
LIMITS = {"tol": 0, "max_passes": 40}


@pytest.fixture
def cycles(monkeypatch):
    """The passes at which each compiled round began."""
    seen, resume = [], rounds.resume

    def watched(job, run, until):
        seen.append(float(run.state.passes))
        return resume(job, run, until)

    monkeypatch.setattr(rounds, "resume", watched)
    return seen


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("method", ["svrg", "saga"])
@pytest.mark.parametrize("budget", [0.5, 7.3, 9, 40])
def test_a_larger_budget_goes_on_as_if_the_run_had_never_stopped(method, budget, tmp_path, cycles):
    vrjax.solve(PROBLEM, method, tol=0, max_passes=budget, checkpoint=tmp_path / "new" / "folder")
    cycles.clear()
    resumed = vrjax.solve(PROBLEM, method, checkpoint=tmp_path / "new" / "folder", **LIMITS)
    assert cycles[0] >= 0.8 * budget - 3
    chex.assert_trees_all_equal(resumed, vrjax.solve(PROBLEM, method, **LIMITS))


def test_a_finished_run_gives_its_result_again_after_one_check(tmp_path, cycles):
    first = vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path)
    cycles.clear()
    chex.assert_trees_all_equal(vrjax.solve(PROBLEM, "svrg", checkpoint=str(tmp_path)), first)
    assert len(cycles) == 1 and first.converged


@pytest.mark.parametrize("fatal", [1, 2, 6])
def test_a_write_that_is_cut_short_loses_nothing(fatal, tmp_path, monkeypatch, cycles):
    savez, writes = np.savez, []

    def failing(file, **arrays):
        writes.append(file)
        savez(file, **arrays)
        if len(writes) == fatal:
            file.truncate(1000)
            raise OSError("No space left on device")

    monkeypatch.setattr(checkpoint, "_SPACING", 0)
    monkeypatch.setattr(np, "savez", failing)
    with pytest.raises(OSError, match="No space"):
        vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path, **LIMITS)
    cycles.clear()
    resumed = vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path, **LIMITS)
    assert cycles[0] == 3 * max(fatal - 2, 0)
    chex.assert_trees_all_equal(resumed, vrjax.solve(PROBLEM, "svrg", **LIMITS))
    assert os.listdir(tmp_path) == ["checkpoint.npz"]


def test_an_interrupt_saves_the_last_check(tmp_path, monkeypatch, cycles):
    resume = rounds.resume

    def interrupted(*arguments):
        outcome = resume(*arguments)
        if len(cycles) == 5:
            raise KeyboardInterrupt
        return outcome

    monkeypatch.setattr(checkpoint, "_SPACING", 1e9)
    monkeypatch.setattr(rounds, "resume", interrupted)
    with pytest.raises(KeyboardInterrupt):
        vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path, **LIMITS)
    vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path, **LIMITS)
    assert cycles[5] == cycles[4] > 0


KILLED = """
import os, signal, sys, jax, numpy as np, vrjax
from tests import support
from vrjax.engine import checkpoint
jax.config.update("jax_enable_x64", True)
checkpoint._SPACING, writes, write = 0, [], np.lib.format.write_array

def dying(file, array, **options):
    writes.append(array.dtype.kind)
    if writes.count("U") == 4 and writes[-9] == "U":
        os.kill(os.getpid(), signal.SIGKILL)
    write(file, array, **options)

np.lib.format.write_array = dying
vrjax.solve(support.logistic_problem(), "svrg", tol=0, max_passes=40, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs POSIX signals")
def test_a_process_killed_in_mid_write_resumes_to_the_same_result(tmp_path, cycles):
    root = pathlib.Path(vrjax.__file__).parents[1]
    died = subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=root, timeout=600)
    assert died.returncode == -signal.SIGKILL and (tmp_path / "checkpoint.partial").exists()
    resumed = vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path, **LIMITS)
    assert cycles[0] == 6
    chex.assert_trees_all_equal(resumed, vrjax.solve(PROBLEM, "svrg", **LIMITS))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sharded", "streamed"])
def test_sharded_and_streamed_runs_resume(kind, tmp_path, cycles):
    X, y = support.data()
    np.save(tmp_path / "X.npy", X)
    problem = vrjax.glm(np.load(tmp_path / "X.npy", mmap_mode="r"), y, "logistic", l2=0.01)
    problem = vrjax.shard(problem) if kind == "sharded" else problem
    whole = vrjax.solve(problem, "saga", **LIMITS)
    vrjax.solve(problem, "saga", tol=0, max_passes=9, checkpoint=tmp_path)
    cycles.clear()
    chex.assert_trees_all_equal(vrjax.solve(problem, "saga", checkpoint=tmp_path, **LIMITS), whole)
    assert cycles[0] > 0


def changed_rows():
    X, y = support.data()
    X = X.copy()
    X[0] = np.nextafter(X[0], 9)
    return vrjax.glm(X, y, loss="logistic", l1=support.L1, l2=support.L2)


@pytest.mark.parametrize(
    "change, words",
    [
        ({"problem": changed_rows()}, "another problem"),
        ({"problem": support.logistic_problem(l2=0.06)}, "another problem"),
        ({"method": "saga"}, "another method, svrg"),
        ({"learning_rate": 0.1}, "other options"),
        ({"key": 1}, "another key"),
        ({"params": np.ones(support.D)}, "other starting params"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(change, words, tmp_path):
    call = {"problem": PROBLEM, "method": "svrg", "checkpoint": tmp_path} | LIMITS
    vrjax.solve(**call)
    before = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(ValueError, match=words):
        vrjax.solve(**call | change)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before


@pytest.mark.slow
def test_functions_are_told_apart_by_what_they_compute(tmp_path):
    def run(delta, rate):
        problem = vrjax.glm(*support.data(), vrjax.losses.huber(delta=delta))
        optimiser = optax.chain(optax.add_noise(0.01, 0.5, key=0), optax.adam(rate))
        return vrjax.solve(problem, optimiser, checkpoint=tmp_path, **LIMITS).params

    chex.assert_trees_all_equal(run(1.0, 0.01), run(1.0, 0.01))
    with pytest.raises(ValueError, match="another problem"):
        run(2.0, 0.01)
    with pytest.raises(ValueError, match="another method"):
        run(1.0, 0.02)


@pytest.mark.slow
def test_on_other_devices_a_large_column_hides_no_change(tmp_path, float32):
    X, y = support.data()
    X = np.float32(X * np.r_[np.ones(support.D - 1), 1e6])
    call = {"method": "proximal_newton", "checkpoint": tmp_path, "tol": 0, "max_passes": 20}
    vrjax.solve(vrjax.glm(X, y, l2=1.0), **call)
    with pytest.raises(ValueError, match="another problem"):
        vrjax.solve(vrjax.shard(vrjax.glm(X, y, l2=0.01)), **call)

    # The probes cannot see this change, which lowers the optimum far below the saved bound.
    X[:, 0] = y
    result = vrjax.solve(vrjax.shard(vrjax.glm(X, y, l2=1.0)), **call)
    assert result.objective - result.gap <= vrjax.solve(vrjax.glm(X, y, l2=1.0)).objective


def test_a_damaged_file_and_a_later_format_are_refused(tmp_path):
    vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path)
    path = tmp_path / "checkpoint.npz"
    whole = path.read_bytes()
    arrays = dict(np.load(io.BytesIO(whole)))
    header = json.loads(arrays["header"].item())
    assert header["format"] == 1 and arrays["params"].shape == (support.D,)

    np.savez(path, **arrays | {"header": json.dumps(header | {"format": 2})})
    with pytest.raises(ValueError, match="format version 2"):
        vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path)
    flipped = whole.replace(arrays["params"].tobytes(), (arrays["params"] + 1).tobytes())
    for damaged in (b"", whole[: len(whole) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path)


def test_a_lack_of_memory_is_not_called_damage(tmp_path, monkeypatch):
    def full(*_, **__):
        raise MemoryError

    vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path)
    monkeypatch.setattr(np.lib.npyio.NpzFile, "__getitem__", full)
    with pytest.raises(MemoryError):
        vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path)


def test_bad_arguments_are_refused(tmp_path):
    (tmp_path / "file").write_text("kept")
    with pytest.raises(ValueError, match="must be a folder"):
        vrjax.solve(PROBLEM, "svrg", checkpoint=tmp_path / "file")
    with pytest.raises(TypeError, match="path or URL of a folder"):
        vrjax.solve(PROBLEM, "svrg", checkpoint=True)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda problem: vrjax.solve(problem, "svrg", checkpoint=tmp_path))(PROBLEM)


@pytest.mark.slow
def test_every_state_round_trips_through_orbax(tmp_path):
    orbax = pytest.importorskip("orbax.checkpoint")
    rng, shapes = np.random.default_rng(0), {}
    for name, record in vrjax.methods().items():
        case = case_for(name)
        problem = case.problem()
        shapes[name] = jax.eval_shape(
            record.build(problem, **case.options).init, problem.params_shape()
        )
    states = jax.tree.map(lambda s: np.asarray(rng.uniform(0, 9, s.shape), s.dtype), shapes)
    with orbax.StandardCheckpointer() as saver:
        saver.save(tmp_path / "states", states)
        saver.wait_until_finished()
        restored = saver.restore(tmp_path / "states", jax.tree.map(np.zeros_like, states))
    assert jax.tree.structure(restored) == jax.tree.structure(states)
    chex.assert_trees_all_equal(restored, states)


@pytest.mark.slow
def test_another_weight_decay_is_another_method(tmp_path, float32):
    problem = support.logistic_problem()
    vrjax.solve(problem, optax.adamw(0.01), checkpoint=tmp_path, tol=0, max_passes=3)
    with pytest.raises(ValueError, match="another method"):
        vrjax.solve(problem, optax.adamw(0.01, weight_decay=0.01), checkpoint=tmp_path, **LIMITS)


@pytest.mark.slow
def test_metrics_may_come_change_and_go_and_no_past_value_is_made_up(tmp_path):
    def run(passes, folder=tmp_path, **metrics):
        limits = {"tol": 0, "max_passes": passes, "checkpoint": folder}
        return vrjax.solve(PROBLEM, "svrg", metrics=metrics, **limits)

    run(10, kept=np.sum, changed=np.sum, dropped=np.sum)
    metrics = {"kept": np.sum, "changed": lambda w: w.sum() + 100, "new": np.max}
    resumed, whole = run(20, **metrics).trace.extras, run(20, None, **metrics).trace.extras
    np.testing.assert_allclose(resumed["kept"], whole["kept"], rtol=1e-12)
    for name in ("changed", "new"):
        known = ~np.isnan(resumed[name])
        assert not known[0] and known[-3:].all()
        np.testing.assert_allclose(resumed[name][known], whole[name][known], rtol=1e-12)


def test_looking_for_a_saved_method_leaves_nothing_behind(tmp_path):
    fsspec = pytest.importorskip("fsspec")
    for folder in tmp_path, "memory://looked-at":
        assert checkpoint.saved_method(folder) is None
        files, path = fsspec.core.url_to_fs(str(folder))
        assert not files.ls(path)
