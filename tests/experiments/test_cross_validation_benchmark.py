import pytest

from experiments.benchmarks import cross_validation


@pytest.mark.slow
def test_every_solver_is_timed_at_the_same_accuracy(capsys):
    excess = cross_validation.main(["--quick"])
    assert len(excess) == 3 and all(-1e-9 < value <= 1e-6 for value in excess.values())
    assert "| LogisticRegressionCV, lbfgs |" in capsys.readouterr().out
