"""The speed benchmarks run, and judge as they say. Their times are not tested."""

import json
import pathlib
import subprocess
import sys

import numpy as np
import pytest

from experiments.benchmarks import peers, race, stochastic_race
from experiments.benchmarks.peers import Case


def test_the_ladder_takes_the_loosest_tolerance_that_is_accurate(monkeypatch):
    monkeypatch.setattr(race.time, "sleep", lambda seconds: None)
    # The objective is (w² + 1) / 2, so an error of tol is a relative excess of tol².
    given = Case("", "squared", 0.0, 0.0, 0.5), np.ones((2, 1)), np.array([1.0, -1.0]), lambda: None
    assert race._ladder(lambda *_: np.array([2 * _[-1]]), *given).tol == pytest.approx(1e-4)
    assert race._ladder(lambda *_: np.array([0.1]), *given) is None


@pytest.mark.parametrize("group, outputs", [(0, ()), (3, ()), (1, (2,))])
def test_the_judge_and_vrjax_are_given_one_objective(group, outputs):
    rng = np.random.default_rng(0)
    X, y, coef = (rng.normal(size=shape) for shape in ((9, 6), (9, *outputs), (6, *outputs)))
    case = Case("", "squared", 0.3, 0.1, np.nan, group)
    ours = float(race._posed(case, X, y).objective(coef))
    assert race.objective(case, X, y, coef) == pytest.approx(ours, rel=1e-12)


def test_a_missing_peer_or_data_set_is_skipped_and_named(tmp_path, monkeypatch, capsys):
    case = Case("fashion", "logistic", 0.0, 1e-6, 0.2)
    (tmp_path / "optima.json").write_text(json.dumps({"fashion-l2": case._asdict()}))
    monkeypatch.setattr(race.common, "FASHION", tmp_path)
    monkeypatch.setattr(peers, "PACKAGES", ("sklearn", "no_such_peer"))
    with pytest.raises(SystemExit, match="No case could be run"):
        race.main(["--data", str(tmp_path)])
    printed = capsys.readouterr().out
    assert "no_such_peer: skipped" in printed and "fashion-l2: skipped" in printed


@pytest.mark.slow
@pytest.mark.parametrize(
    "script, words",
    [
        ("race", "| breast-cancer-l2 | proximal_newton |"),
        ("passes", "| dense, 50 to 500 rows |"),
        ("first_solve", "| breast-cancer | auto |"),
    ],
)
def test_the_quick_modes_print_their_tables(script, words):
    command = [sys.executable, "-m", f"experiments.benchmarks.{script}", "--quick"]
    root = pathlib.Path(__file__).parents[2]
    assert words in subprocess.check_output(command, cwd=root, text=True, timeout=600)


@pytest.mark.slow
def test_in_the_stochastic_race_both_sagas_need_a_like_number_of_passes():
    passes = {row[1]: row[2] for row in stochastic_race.main(["--quick"])}
    assert 0.3 < passes["vrjax saga"] / passes["scikit-learn saga"] < 3
