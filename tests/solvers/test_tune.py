import numpy as np
import pytest

import vrjax
from tests import support

PROBLEM = support.logistic_problem(l1=0.0, l2=1e-3)
RATES, LIMITS = np.geomspace(1e-3, 100, 32), {"tol": 0, "max_passes": 20}

pytestmark = pytest.mark.filterwarnings("ignore:In .* diverged")


def test_the_winner_beats_its_neighbours_and_is_a_solve_and_most_lanes_are_dropped():
    tuned = vrjax.tune(PROBLEM, "svrg", learning_rate=RATES, **LIMITS)
    place = RATES.tolist().index(tuned.best["learning_rate"])
    alone = [
        vrjax.solve(PROBLEM, "svrg", learning_rate=r, **LIMITS) for r in RATES[place - 1 :][:3]
    ]
    assert np.argmin([run.objective for run in alone]) == 1
    np.testing.assert_allclose(tuned.result.params, alone[1].params, atol=1e-10)
    assert np.sum(tuned.runs.status == vrjax.Status.UNFINISHED) >= 8
    assert tuned.runs.passes.sum() < 0.7 * 32 * 20


@pytest.mark.slow
def test_a_grid_of_its_own_is_widened_until_the_best_is_inside():
    def timid(problem, learning_rate=1e-2):
        return vrjax.gradient_descent(problem, learning_rate=learning_rate)

    tuned = vrjax.tune(PROBLEM, timid, **LIMITS)
    tried = tuned.runs.axes["learning_rate"]
    assert 1 < tuned.best["learning_rate"] < tried.max() and len(tried) > 16


def test_a_strength_cannot_be_tuned_by_the_objective():
    with pytest.raises(ValueError, match="optimum of its own"):
        vrjax.tune(PROBLEM, "svrg", l2=[0.1, 1.0])
