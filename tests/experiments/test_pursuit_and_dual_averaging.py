import pytest

from experiments.benchmarks import batched_pursuit
from experiments.benchmarks.steps import optax_update
from experiments.papers import matching_pursuit, optimistic_dual_averaging


@pytest.mark.slow
def test_the_pursuit_experiment_codes_image_patches(tmp_path):
    patches = matching_pursuit.main(["--quick", "--out", str(tmp_path)])
    assert (
        patches["accelerated matching, default"][-1] < patches["accelerated matching, default"][0]
    )
    assert (tmp_path / "matching_pursuit.png").exists()


@pytest.mark.slow
def test_every_plotted_rate_stays_under_its_bound(tmp_path):
    rows = optimistic_dual_averaging.main(["--quick", "--out", str(tmp_path)])
    assert len(rows) == 8 and all(held for *_, held in rows)
    assert (tmp_path / "optimistic_dual_averaging.png").exists()


@pytest.mark.slow
def test_the_pursuit_benchmark_compares_equal_codes():
    assert batched_pursuit.main(["--quick"])[0][1] > 0.9


def test_the_update_benchmark_compares_each_case_with_adam():
    rows = optax_update.main(["--quick"])
    assert len(rows) == 3 and all(row[4] == pytest.approx(row[2] / row[3]) for row in rows)
