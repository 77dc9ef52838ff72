"""What a release has pickled must open in every later one, and its documented paths must stay.

The archives in `stored/` are frozen. If a move breaks these tests, add a line to `vrjax/_moved.py`.
"""

import importlib
import json
import pathlib
import pickle
import zipfile

import numpy as np
import pytest

import vrjax
from tests.stored.make_pickles import describe

ARCHIVE = zipfile.Path(pathlib.Path(__file__).with_name("stored") / "c1bda62.zip")
EXPECTED = json.loads((ARCHIVE / "expected.json").read_text())


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@pytest.mark.parametrize("name", EXPECTED)
def test_a_pickle_opens_whole_and_behaves_as_it_did(name):
    thing = pickle.loads((ARCHIVE / f"{name}.pickle").read_bytes())
    found = describe(thing)
    assert repr(thing) and found.keys() >= EXPECTED[name].keys()
    for field, value in EXPECTED[name].items():
        if np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(found[field], value, rtol=1e-12, atol=1e-14, err_msg=field)
        else:
            assert found[field] == value, field


@pytest.mark.parametrize(
    "path",
    [
        "vrjax.methods.record.require",
        "vrjax.methods.stages.Stages",
        "vrjax.methods.step_size.step_size",
        "vrjax.sampling.rows.row_sampler",
    ],
)
def test_a_documented_path_leads_to_what_extend_holds(path):
    module, _, name = path.rpartition(".")
    assert getattr(importlib.import_module(module), name) is getattr(vrjax.extend, name)
