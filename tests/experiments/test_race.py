"""The speed benchmarks run, and judge as they say. Their times are not tested."""

import pathlib
import subprocess
import sys

import numpy as np
import pytest

from experiments.benchmarks import race
from experiments.benchmarks.peers import Case


def test_the_ladder_takes_the_loosest_tolerance_that_is_accurate(monkeypatch):
    monkeypatch.setattr(race.time, "sleep", lambda seconds: None)
    # The objective is (w² + 1) / 2, so an error of tol is a relative excess of tol².
    given = Case("", "squared", 0.0, 0.0, 0.5), np.ones((2, 1)), np.array([1.0, -1.0]), lambda: None
    assert race._ladder(lambda *_: np.array([2 * _[-1]]), *given).tol == pytest.approx(1e-4)
    assert race._ladder(lambda *_: np.array([0.1]), *given) is None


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
