import types

import numpy as np
import pytest
import scipy.sparse

import vrjax
from vrjax.engine.job import make_job
from vrjax.solvers.automatic.attempt import Found
from vrjax.solvers.automatic.trial import after_trial, with_trial

RNG = np.random.default_rng(0)
X = scipy.sparse.random_array((800, 400), density=0.05, rng=0).tocsr()
y = RNG.normal(size=800)


def ridge(X, l2):
    A = X.toarray()
    return np.linalg.solve(A.T @ A / len(A) + l2 * np.eye(A.shape[1]), A.T @ y / len(A))


def test_a_trial_that_converges_is_the_answer():
    result = vrjax.solve(vrjax.glm(X, y, l2=1e-3), tol=1e-10)
    assert result.method == "newton_cg"
    np.testing.assert_allclose(result.params, ridge(X, 1e-3), atol=1e-3)


@pytest.mark.slow
def test_collinear_columns_fall_back_on_the_hessian_and_pay_for_the_trial():
    steps = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[0, -1, -2], shape=(800, 400))
    problem = vrjax.glm(steps, y, l2=1e-12)
    result, direct = vrjax.solve(problem), vrjax.solve(problem, "proximal_newton")
    assert result.converged and result.method == "proximal_newton"
    np.testing.assert_array_equal(result.params, direct.params)
    assert 500 <= result.passes - direct.passes <= 601  # half of the budget, and its last step
    assert result.trace.passes[-1] == result.passes


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("options", [{"max_passes": 100}, {"batch_size": 800}])
def test_a_small_budget_or_an_option_leaves_no_room_for_a_trial(options):
    assert vrjax.solve(vrjax.glm(X, y, l2=1e-3), **options).method == "proximal_newton"


@pytest.mark.parametrize(
    "shape, loss, first",
    [
        ((2000, 100), "multinomial", "newton_cg"),
        ((1800, 64), "multinomial", "proximal_newton"),
        ((500, 1000), "logistic", "newton_cg"),
        ((500, 1000), "squared", "newton_cg"),
        ((2000, 1000), "squared", "proximal_newton"),
        ((8000, 800), "logistic", "proximal_newton"),
    ],
)
def test_dense_data_gets_a_trial_where_its_hessians_are_dear(shape, loss, first):
    labels = np.arange(shape[0]) % (10 if loss == "multinomial" else 2)
    job = make_job(vrjax.glm(np.ones(shape), labels, loss, l2=1.0), "auto", {})

    def run(job):
        raise LookupError(job.plan.name)

    with pytest.raises(LookupError, match=first):
        with_trial(run, job, 500)


def test_a_second_attempt_pays_for_one_failed_trial_only():
    problem, budgets = vrjax.glm(X, y, l2=1e-3), []

    def dear(problem, start, tol, passes):
        budgets.append(passes)
        return Found(start, 0.0, vrjax.Status.CONVERGED, 7.0)

    def spent(job):
        numbers = {"gap": 1.0, "passes": job.limits.max_passes, "status": vrjax.Status.BUDGET}
        return types.SimpleNamespace(params=None, method=job.plan.name, **numbers)

    solve = after_trial(spent, None, dear)
    assert [solve(problem, None, 1e-6, 900).passes for _ in range(2)] == [307, 7]
    assert budgets == [600, 900]
