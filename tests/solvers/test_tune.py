import functools

import numpy as np
import pytest

import vrjax
from tests import support
from vrjax.solvers.grid import request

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


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, options",
    [
        ("saga", {"batch_size": [1, 16]}),
        (["svrg", "saga"], {"learning_rate": 0.1}),
        ([functools.partial(vrjax.sgd, learning_rate=rate) for rate in (1e-4, 0.1)], {}),
    ],
)
def test_with_no_axis_to_vmap_the_winner_is_the_sweeps(method, options):
    tuned = vrjax.tune(PROBLEM, method, **options, **LIMITS)
    runs = vrjax.sweep(PROBLEM, method, **options, **LIMITS)
    ((name, values),) = runs.axes.items()
    assert tuned.best == {name: values[np.argmin(runs.objective)]}
    np.testing.assert_allclose(tuned.runs.objective, runs.objective)


def test_a_label_leaves_out_the_option_that_the_grid_replaces():
    method = functools.partial(vrjax.svrg, learning_rate=1e-3, batch_size=2)
    common = request.Common(None, 0, 1, None, None, None)
    asked = request.read_request(PROBLEM, [method], {"learning_rate": [0.1, 0.2]}, common)
    assert next(iter(asked.axes)).labels == ("svrg, batch_size=2",)
