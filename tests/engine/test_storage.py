"""Checkpoints at a URL, damaged ones, and ones that move to other devices."""

import os
import pathlib
import uuid

import chex
import fsspec
import jax
import numpy as np
import pytest

import vrjax
from tests import support
from vrjax.engine import storage

PROBLEM = support.logistic_problem()


def run(problem, folder, passes, method="svrg"):
    return vrjax.solve(problem, method, tol=0, max_passes=passes, checkpoint=folder)


def test_a_url_holds_the_checkpoint_and_no_local_folder_does(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    url = f"memory://{uuid.uuid4()}/run"
    run(PROBLEM, url, 9)
    assert [pathlib.Path(name).name for name in fsspec.filesystem("memory").find(url)] == [
        "checkpoint.npz"
    ]
    chex.assert_trees_all_equal(run(PROBLEM, url, 40), run(PROBLEM, None, 40))
    with pytest.raises(ValueError, match="memory://.*another method"):
        run(PROBLEM, url, 40, "saga")
    assert not os.listdir()


@pytest.mark.parametrize(
    "folder, cause", [("nowhere://a/b", "no URL"), (pathlib.Path("memory://a/b"), "lost a slash")]
)
def test_what_is_neither_a_url_nor_a_folder_is_refused(folder, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=cause):
        storage.slot(folder, "file")
    assert not os.listdir()


def test_a_flipped_bit_is_harmless_or_is_called_damage(tmp_path):
    run(PROBLEM, tmp_path, 9)
    file = tmp_path / "checkpoint.npz"
    whole, right = file.read_bytes(), run(PROBLEM, None, 9)
    last, refused = whole.rindex(b"PK\x01\x02"), 0
    for place in [*range(last, last + 46, 2), *range(len(whole) - 22, len(whole), 3), 6, 8, 200]:
        damaged = bytearray(whole)
        damaged[place] ^= 1
        file.write_bytes(damaged)
        try:
            chex.assert_trees_all_equal(run(PROBLEM, tmp_path, 9), right)
        except ValueError as error:
            assert "damaged" in str(error) and file.read_bytes() == damaged
            refused += 1
    assert refused >= 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, before, after", [("svrg", 4, 0), pytest.param("saga", 2, 3, marks=pytest.mark.slow)]
)
def test_a_run_resumes_on_another_number_of_devices(method, before, after, tmp_path):
    def on(count, problem=PROBLEM):
        mesh = count and jax.sharding.Mesh(jax.devices()[:count], ("data",))
        return vrjax.shard(problem, mesh) if count else problem

    first = run(on(before), tmp_path, 12, method)
    with pytest.raises(ValueError, match="another problem"):
        run(on(after, support.logistic_problem(l2=0.06)), tmp_path, 12, method)
    later = vrjax.solve(on(after), method, tol=1e-9, checkpoint=tmp_path)
    np.testing.assert_array_equal(later.trace.objective[:3], first.trace.objective[:3])
    assert np.all(later.trace.objective[3:] < first.trace.objective[1])
    assert np.all(np.diff(later.trace.passes) > 0)
    assert later.objective == pytest.approx(support.logistic_optimum()[1], rel=1e-8)
