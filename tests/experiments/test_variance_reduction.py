import numpy as np
import pytest

import vrjax
from experiments.benchmarks import default_passes
from experiments.benchmarks.steps import lazy_step, scsg_stage, step_cost
from experiments.benchmarks.sweeps import seed_sweep
from experiments.papers import comparison, dasvrda, k_svrg, s2gd, scsg


def quickly(script, folder):
    found = script.main(["--quick", "--out", str(folder)])
    assert (folder / f"{script.__name__.split('.')[-1]}.png").exists()
    return found


@pytest.mark.slow
def test_tuning_passes_over_a_slow_step_and_one_that_diverges():
    problem = vrjax.glm(np.eye(2), np.array([1.0, 3.0]), l2=0.5)
    with comparison.fixed_budgets():
        runs = comparison.tuned(problem, "svrg", [0.01, 0.75, 1e3], max_passes=80)
    assert runs.shape == (5,) and runs.settings["learning_rate"].tolist() == [0.5] * 5
    assert comparison.error_at(runs, 1.25, 0) == pytest.approx(1)
    assert comparison.error_at(runs, 1.25, 80) < 1e-9


@pytest.mark.slow
def test_s2gd_beats_its_bound(tmp_path):
    found = quickly(s2gd, tmp_path)
    errors, bounds = found["theory"]
    assert errors["ν = mu"][-1] < bounds["ν = mu"] < 1e-2
    assert found["breast cancer"]["S2GD"][-1] < 1e-6


@pytest.mark.slow
def test_scsg_leads_sgd_with_the_same_batch_at_equal_cost(tmp_path):
    squares = quickly(scsg, tmp_path)[0.25]
    assert np.all(np.less(squares["SCSG fixed, batch"][1:], squares["SGD, B rows"][1:]))


@pytest.mark.slow
def test_dasvrda_leads_svrg_at_large_batches(tmp_path):
    (errors,) = quickly(dasvrda, tmp_path).values()
    assert errors["DASVRDA, restarted"][-1] < errors["SVRG"][-1]


@pytest.mark.slow
def test_k_svrg_reads_a_row_for_every_two_gradients_and_keeps_its_bound(tmp_path):
    found = quickly(k_svrg, tmp_path)
    by_reads, by_passes = (np.log10(found[work]["k2, k = 10"]) for work in ("reads", "passes"))
    np.testing.assert_allclose(by_reads, by_passes, atol=0.7)
    assert by_reads[-1] < -3 and 0 < found["not convex"] < 1


@pytest.mark.slow
def test_the_table_of_passes_fails_when_a_method_misses(monkeypatch, capsys):
    assert default_passes.main(["--quick"]) == 0
    monkeypatch.setattr(default_passes, "BUDGET", 2)
    assert default_passes.main(["--quick"]) == 1
    assert "Missed: svrg; sag" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("script", [lazy_step, scsg_stage, seed_sweep, step_cost])
def test_a_benchmark_prints_its_rows(script, capsys):
    rows = script.main(["--quick"])
    out = capsys.readouterr().out
    assert rows and all(f"| {row[0]} |" in out for row in rows)
