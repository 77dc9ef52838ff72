"""The scripts about scale run in their quick modes."""

import pytest

from experiments.benchmarks import compiler_account, larger_than_memory
from experiments.benchmarks.loops import link_cost, link_gain
from experiments.benchmarks.sweeps import sweep_cost, tuning

pytestmark = pytest.mark.slow


def test_scsg_gets_near_in_under_a_pass_and_the_file_is_deleted(tmp_path):
    rough, exact = larger_than_memory.main(["--quick", "--scratch", str(tmp_path)])
    assert rough[1] < 1 and exact[2] < 2e-4 < rough[2] < 0.2
    assert not list(tmp_path.iterdir())


def test_the_compilers_account_counts_collectives_only_on_several_devices():
    found = {(row[1], row[2]): row[5] for row in compiler_account.main(["--quick"])}
    assert found[1, "auto"] == found[1, "svrg"] == 0
    assert 0 < 10 * found[4, "auto"] < found[4, "svrg"]


def test_the_sweep_benchmark_compares_runs_that_agree():
    (case, ours, theirs, ratio), _ = sweep_cost.main(["--quick"])
    assert "batches of 32" in case and ratio == ours / theirs


def test_the_tuning_benchmark_finds_the_sweeps_winner_in_fewer_passes():
    ((*_, work, apart),) = tuning.main(["--quick"])
    assert work < 1 and apart <= 2


def test_the_benchmarks_of_the_links_run(tmp_path):
    assert [row[2:4] for row in link_cost.main(["--quick"])] == [["saga", 1], ["storm", 2]]
    rows = link_gain.main(["--quick", "--out", str(tmp_path)])
    assert len(rows) == 4 and all(0 < row[5] < 0.5 for row in rows)
