"""The scripts about scale run in their quick modes."""

import pytest

from experiments.benchmarks import larger_than_memory, scaling_estimate, sweep_cost

pytestmark = pytest.mark.slow


def test_scsg_gets_near_in_under_a_pass_and_the_file_is_deleted(tmp_path):
    rough, exact = larger_than_memory.main(["--quick", "--scratch", str(tmp_path)])
    assert rough[1] < 1 and exact[2] < 2e-4 < rough[2] < 0.2
    assert not list(tmp_path.iterdir())


def test_the_estimate_counts_at_least_the_two_products_with_the_data():
    (column,) = scaling_estimate.main(["--quick"]).values()
    entries = column["rows in a step, on each"] * scaling_estimate.FEATURES
    assert 4 * entries <= column["step: million operations"] * 1e6 < 40 * entries
    assert column["snapshot and gap: GB moved"] > column["data on each (GB)"]


def test_the_sweep_benchmark_prints_its_ratio(capsys):
    sweep_cost.main(["--quick"])
    *_, ratio, target, _ = capsys.readouterr().out.splitlines()[-1].split("|")
    assert float(ratio) > 0 and target.strip() == "at most 8"
