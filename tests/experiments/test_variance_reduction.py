import numpy as np
import pytest

import vrjax
from experiments.benchmarks import default_passes, seed_sweep
from experiments.benchmarks.steps import lazy_step, scsg_stage, step_cost
from experiments.papers import comparison, dasvrda, k_svrg, s2gd, scsg


def quickly(script, folder):
    found = script.main(["--quick", "--out", str(folder)])
    assert (folder / f"{script.__name__.split('.')[-1]}.png").exists()
    return found


def test_tuning_passes_over_a_slow_step_and_one_that_diverges():
    problem = vrjax.glm(np.eye(2), np.array([1.0, 3.0]), l2=0.5)
    with comparison.fixed_budgets():
        curve = comparison.tune(problem, "gradient_descent", [0.01, 1, 1e3], 1.25, max_passes=40)
    assert curve.describe_step() == "1" and curve.at(0) == pytest.approx(1) and curve.at(40) < 1e-9
    assert curve._replace(step=0.01).describe_step() == "0.01*"


@pytest.mark.slow
def test_s2gd_beats_its_bound(tmp_path):
    found = quickly(s2gd, tmp_path)
    assert found["theory"]["ν = mu"].at(40) < found["theory"]["ν = mu, bound"].at(40) < 1e-2
    assert found["breast cancer"]["S2GD"].at(30) < 1e-6


@pytest.mark.slow
def test_scsg_leads_sgd_with_the_same_batch(tmp_path):
    curves = quickly(scsg, tmp_path)[0.25]
    ours = curves["SCSG fixed, batch (default)"]
    assert ours.at(0.5) < ours.at(0) / 2 and ours.at(5) < curves["SGD, B rows"].at(1)


@pytest.mark.slow
def test_dasvrda_leads_svrg_at_large_batches(tmp_path):
    (curves,) = quickly(dasvrda, tmp_path).values()
    assert curves["DASVRDA, restarted"].at(60) < curves["SVRG"].at(60)


@pytest.mark.slow
def test_k_svrg_reads_a_row_for_every_two_gradients(tmp_path):
    by_reads, by_passes = (curves["k2, k = 10"] for curves in quickly(k_svrg, tmp_path))
    assert by_reads.work[-1] == pytest.approx(by_passes.work[-1] / 2, rel=0.05)
    assert by_reads.at(20) < 1e-3


@pytest.mark.slow
def test_the_table_of_passes_fails_when_a_method_misses(monkeypatch, capsys):
    assert default_passes.main(["--quick"]) == 0
    monkeypatch.setattr(default_passes, "BUDGET", 2)
    assert default_passes.main(["--quick"]) == 1
    assert "Missed: svrg; sag" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("script", [lazy_step, scsg_stage, seed_sweep, step_cost])
def test_a_benchmark_prints_its_rows_beside_a_target(script, capsys):
    rows = script.main(["--quick"])
    out = capsys.readouterr().out
    assert rows and "target" in out and all(f"| {row[0]} |" in out for row in rows)
