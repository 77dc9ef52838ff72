"""The scripts about scale run in their quick modes."""

import pytest

from experiments.benchmarks import compiler_account, larger_than_memory, sweep_cost

pytestmark = pytest.mark.slow


def test_scsg_gets_near_in_under_a_pass_and_the_file_is_deleted(tmp_path):
    rough, exact = larger_than_memory.main(["--quick", "--scratch", str(tmp_path)])
    assert rough[1] < 1 and exact[2] < 2e-4 < rough[2] < 0.2
    assert not list(tmp_path.iterdir())


def test_the_compilers_account_counts_collectives_only_on_several_devices():
    found = {(row[1], row[2]): row[5] for row in compiler_account.main(["--quick"])}
    assert found[1, "auto"] == found[1, "svrg"] == 0
    assert 0 < 10 * found[4, "auto"] < found[4, "svrg"]


def test_the_sweep_benchmark_prints_its_ratio(capsys):
    sweep_cost.main(["--quick"])
    *_, ratio, target, _ = capsys.readouterr().out.splitlines()[-1].split("|")
    assert float(ratio) > 0 and target.strip() == "at most 8"
