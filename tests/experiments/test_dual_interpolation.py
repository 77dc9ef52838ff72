import pytest

from experiments.benchmarks.steps import dual_step
from experiments.papers import dual_interpolation

pytestmark = pytest.mark.slow


def test_acceleration_reaches_zero_mistakes_first(tmp_path):
    steps = dual_interpolation.main(["--quick", "--out", str(tmp_path)])
    for figure in dual_interpolation.FIGURES:
        assert steps[figure, "accelerated dual"] < steps[figure, "plain dual"]
        assert steps[figure, "accelerated dual"] < steps[figure, "mirror descent"]
        assert (tmp_path / f"perceptron-{figure}.png").exists()


def test_the_step_benchmark_prints_its_table(capsys):
    assert len(dual_step.main(["--quick"])) == 2
    assert "| dual_coordinate_ascent | update |" in capsys.readouterr().out
