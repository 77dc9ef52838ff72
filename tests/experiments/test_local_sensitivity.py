import pytest

from experiments.benchmarks import leverage
from experiments.papers import local_sensitivity

pytestmark = pytest.mark.slow


def test_only_the_corrected_method_reaches_the_optimum(tmp_path):
    errors = local_sensitivity.main(["--quick", "--out", str(tmp_path)])
    assert errors["synthetic", "corrected, 10% of rows"] < 1e-8
    assert errors["synthetic", "local, 100 rows"] > 1e-5
    assert (tmp_path / "local-sensitivity-G.2.png").exists()


def test_the_sketchs_memory_is_linear_in_the_rows():
    (memory,) = (row for row in leverage.main(["--quick"]) if row[1] == "MB")
    assert memory[4] <= 12  # for ten times the rows
