import pytest

from experiments.benchmarks import path, screening
from experiments.papers import approximate_steepest, safe_sampling, screening_rules, steepest_theory


@pytest.fixture
def quick(tmp_path):
    def run(script):
        outcome = script.main(["--quick", "--out", str(tmp_path)])
        assert (tmp_path / f"{script.__name__.rpartition('.')[2]}.png").exists()
        return outcome

    return run


@pytest.mark.slow
def test_ascd_beats_uniform_selection_by_iterations(quick):
    ((uniform, ascd),) = quick(approximate_steepest).values()
    assert ascd[1] < uniform[1] / 2 and ascd[2] < 5


@pytest.mark.slow
def test_safe_sampling_takes_longer_steps_than_fixed_sampling(quick):
    fixed, safe = quick(safe_sampling)["C.2, C.5, C.6: lasso"]
    assert safe[1] < fixed[1] < 1 and safe[2] < fixed[2] == 1


@pytest.mark.slow
def test_the_rules_fix_variables_no_later_than_the_papers(quick):
    rows = quick(screening_rules)
    assert len(rows) == 2 and all(ours <= papers and ours < 100 for _, ours, _, papers in rows)


@pytest.mark.slow
def test_the_simulations_meet_the_theorems_on_steepest_descent(quick):
    *ratios, (_, gain, bound) = quick(steepest_theory)
    assert all(found == pytest.approx(limit, rel=0.1) for _, found, limit in ratios)
    assert 1 < gain <= bound


@pytest.mark.slow
def test_the_path_benchmark_holds_each_solver_to_the_gap():
    rows = path.main(["--quick"])
    assert [row[1] for row in rows] == ["vrjax", "scikit-learn"]
    assert all(gap <= tol for tol, _, gap, *_ in rows)


@pytest.mark.slow
def test_screening_saves_passes_in_the_benchmark():
    rows = screening.main(["--quick"])
    assert len(rows) == 2 and all(screened < plain for _, plain, screened, *_ in rows)
