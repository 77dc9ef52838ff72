"""What a release has stored must resume in every later one.

The files in `stored/` are frozen. If a change breaks these tests, raise the format's version and
migrate the old one on reading. Only a new method may add a line to `entries-v1.json`.
"""

import json
import pathlib
import re
import shutil

import jax
import numpy as np
import pytest
import scipy.sparse

import vrjax
from tests.cases import case_for
from vrjax.engine import checkpoint, job, rounds

STORED = pathlib.Path(__file__).with_name("stored")


def problem(method):
    """Exact numbers from no generator, so that the data's hash is the same everywhere."""
    X = (np.arange(160).reshape(40, 4) ** 2 % 11 - 4) / 4
    X = scipy.sparse.csr_array(X) if method == "saga" else X
    return vrjax.glm(X, np.arange(40) % 3 == 0, "logistic", l1=2**-7, l2=2**-6, fit_intercept=True)


def entries(name):
    """The names and shapes of the arrays that differ from one method to another."""
    case = case_for(name)
    run = jax.eval_shape(job.start.plain, job.make_job(case.problem(), name, case.options))
    own = checkpoint._named(run._replace(monitor=run.monitor.trace.extras))
    return " ".join(f"{entry}{list(leaf.shape)}" for entry, leaf in own.items())


@pytest.mark.parametrize("method", ["svrg", "saga", "proximal_newton"])
def test_a_format_1_file_resumes_to_the_optimum(method, tmp_path, monkeypatch):
    shutil.copy(STORED / f"{method}-v1.npz", tmp_path / "checkpoint.npz")
    saved, starts, resume = np.load(tmp_path / "checkpoint.npz")["params.coef"], [], rounds.resume
    monkeypatch.setattr(
        rounds, "resume", lambda job, run, until: starts.append(run) or resume(job, run, until)
    )
    result = vrjax.solve(problem(method), method, tol=1e-10, checkpoint=tmp_path)
    assert saved.any() and result.converged
    np.testing.assert_array_equal(starts[0].params.coef, saved)


@pytest.mark.slow
@pytest.mark.parametrize("name", vrjax.methods())
def test_every_method_keeps_the_entries_of_format_1(name):
    stored = json.loads((STORED / "entries-v1.json").read_text())[name]
    assert set(re.findall(r".+?\] ?", stored + " ")) <= set(
        re.findall(r".+?\] ?", entries(name) + " ")
    )


def test_entries_that_a_file_lacks_start_as_in_a_fresh_run(tmp_path):
    saved = dict(np.load(STORED / "svrg-v1.npz"))
    kept = {name: array for name, array in saved.items() if not name.startswith("state.guard")}
    np.savez(tmp_path / "checkpoint.npz", **kept)
    assert len(kept) < len(saved)
    assert vrjax.solve(problem("svrg"), "svrg", tol=1e-10, checkpoint=tmp_path).converged
