import jax
import numpy as np
import optax
import pytest

import vrjax
from tests.convex import Instance
from tests.support import data
from vrjax.penalties.penalty import penalised
from vrjax.screening.restriction import restrict
from vrjax.screening.working_set import ColumnSource
from vrjax.solvers.shrinking import search

slow = pytest.mark.slow
LASSO = Instance("l1", size=2.0, d=150, intercept=True)


@pytest.fixture
def widths(monkeypatch):
    """The number of features in each problem that a method is run on."""
    seen, run_job = [], search.run_job

    def spy(job, **options):
        seen.append(len(penalised(job.params)))
        return run_job(job, **options)

    monkeypatch.setattr(search, "run_job", spy)
    return seen


def assert_solves(result, problem, instance):
    assert result.converged and penalised(result.params).shape == instance.solution[0].shape
    np.testing.assert_allclose(result.objective, instance.optimum, rtol=1e-7)
    whole = jax.jit(lambda problem, params: problem.gap(params))(problem, result.params)
    np.testing.assert_allclose(result.gap, whole, rtol=1e-3, atol=1e-14)
    active, passes = np.asarray(result.trace.extras["active"]), np.asarray(result.trace.passes)
    assert np.all(np.diff(active) <= 0) and active[-1] < 75
    assert np.all(np.diff(passes) >= 0) and passes[-1] == result.passes


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "instance, method, sparse",
    [
        (LASSO, "coordinate_descent", False),
        (Instance("box", size=0.02, l1=0.01, l2=0.1, d=150), "fista", True),
        pytest.param(Instance("group", "multinomial", size=0.8, d=150), "fista", True, marks=slow),
        pytest.param(Instance("simplex", d=150), "frank_wolfe", False, marks=slow),
        pytest.param(Instance("l1_ball", "logistic", d=150), "saga", False, marks=slow),
        pytest.param(Instance("elastic_net_ball", d=150), "frank_wolfe", False, marks=slow),
    ],
)
def test_shrinks_the_problem_and_answers_for_the_whole(instance, method, sparse, widths):
    problem = instance.problem(sparse)
    result = vrjax.solve(problem, method, tol=1e-8, max_passes=5000, screening=True)
    assert_solves(result, problem, instance)
    assert min(widths) <= 65 and len(set(widths)) <= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "instance, method",
    [
        (LASSO, "coordinate_descent"),
        pytest.param(Instance("box", size=0.02, d=150), "svrg", marks=slow),
        pytest.param(Instance("l1_ball", d=150), "frank_wolfe", marks=slow),
    ],
)
def test_masks_under_jit(instance, method):
    def solve(problem):
        return vrjax.solve(problem, method, tol=1e-8, max_passes=5000, screening=True)

    problem = instance.problem()
    assert_solves(jax.jit(solve)(problem), problem, instance)
    lanes = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), problem)
    assert jax.eval_shape(jax.vmap(solve), lanes).gap.shape == (2,)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["hinge", pytest.param("squared_hinge", marks=slow)])
def test_drops_an_svms_rows(loss, widths):
    X, y = data(300, 4)
    y = y if loss == "hinge" else np.sign(X[:, 0] + 0.5 * X[:, 1] + 1e-9)
    problem = vrjax.svm_dual(X, y, loss, l2=1e-3 if loss == "squared_hinge" else 0.05)
    method = "coordinate_descent" if loss == "hinge" else "frank_wolfe"
    result = vrjax.solve(problem, method, tol=1e-9, max_passes=50_000, screening=True)
    a = np.asarray(result.params)
    w = np.asarray(problem.primal(a))
    l2, power = (0.05, 1) if loss == "hinge" else (1e-3, 2)
    primal = np.mean(np.maximum(1 - y * (X @ w), 0) ** power) + l2 / 2 * w @ w
    dual = -result.objective if loss == "hinge" else 1 / (4 * result.objective)
    np.testing.assert_allclose(primal, dual, rtol=1e-7)
    assert min(widths) < 150 and result.trace.extras["active"][-1] < 150


def test_a_restriction_has_the_objective_of_the_whole():
    instance = Instance("box", "logistic", l1=0.02, l2=0.1, n=2100, d=60, intercept=True)
    instance.X *= np.random.default_rng(0).random(instance.X.shape) < 0.05
    problem, kept = instance.problem(sparse=True), np.arange(0, 60, 2)
    kept = np.append(kept, [57, 59])
    params = problem.pack(np.array(instance.penalty.term.upper), np.float64(0.3))
    smaller, start, expand = restrict(problem, ColumnSource(problem.X), kept, params)
    moved = start._replace(coef=start.coef * np.append(np.full(32, 0.5), 1))
    objective = jax.jit(lambda problem, params: problem.objective(params))
    assert type(smaller.X) is type(problem.X) and smaller.num_features == 33
    np.testing.assert_allclose(objective(smaller, moved), objective(problem, expand(moved)))
    np.testing.assert_array_equal(expand(start).coef, params.coef)


@pytest.mark.parametrize(
    "options, status",
    [
        ({"max_passes": 2.5}, vrjax.Status.BUDGET),
        ({"tol": 1e-9, "max_passes": 4}, vrjax.Status.BUDGET),
        ({"tol": 1e-17}, vrjax.Status.STALLED),
        pytest.param({"learning_rate": 50.0}, vrjax.Status.DIVERGED, marks=slow),
    ],
)
def test_says_why_it_stopped(options, status):
    with pytest.warns(vrjax.ConvergenceWarning):
        result = vrjax.solve(LASSO.problem(), "coordinate_descent", screening=True, **options)
    assert result.status == status and not result.converged
    assert result.objective - LASSO.optimum <= result.gap + 1e-12 < np.inf
    if status == vrjax.Status.BUDGET:
        assert result.passes == pytest.approx(options["max_passes"], abs=1)


@pytest.mark.slow
def test_resumes_from_a_checkpoint(tmp_path):
    options = {"screening": True, "checkpoint": tmp_path, "tol": 1e-8}
    first = vrjax.solve(LASSO.problem(), "coordinate_descent", **options)
    again = vrjax.solve(LASSO.problem(), "coordinate_descent", **options)
    assert (tmp_path / "round-0").exists()
    np.testing.assert_array_equal(first.params.coef, again.params.coef)


def test_refuses_what_it_cannot_screen():
    problem = LASSO.problem()
    with pytest.raises(TypeError, match="already built"):
        vrjax.solve(problem, vrjax.fista(problem), screening=True)
    model = vrjax.finite_sum(lambda w, x: (w @ x) ** 2, data()[0], np.zeros(6))
    with pytest.raises(ValueError, match="needs a glm"):
        vrjax.solve(model, optax.sgd(0.1), screening=True)


@slow
def test_a_checkpoint_goes_on_to_a_smaller_tol_but_not_to_another_problem(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 200))
    y = X[:, :10].sum(axis=1) + rng.normal(size=50)
    options = {"method": "coordinate_descent", "screening": True, "checkpoint": tmp_path}
    vrjax.solve(vrjax.glm(X, y, l1=0.2), tol=1e-2, **options)
    result = vrjax.solve(vrjax.glm(X, y, l1=0.2), tol=1e-8, **options)
    assert result.gap <= 1e-8 * result.objective
    with pytest.raises(ValueError, match="another problem"):
        vrjax.solve(vrjax.glm(X, y, l1=0.21), **options)


@pytest.mark.slow
def test_metrics_see_all_the_params_and_not_the_working_sets():
    X = np.random.default_rng(0).normal(size=(50, 400))
    y = X[:, 300:303].sum(axis=1)
    metrics = {"one": lambda w: w[301], "loss": vrjax.glm(X, y).loss_value}
    result = vrjax.solve(vrjax.glm(X, y, l1=0.3), "fista", screening=True, metrics=metrics)
    coef, extras = np.asarray(result.params), result.trace.extras
    np.testing.assert_allclose(np.asarray(extras["one"])[[0, -1]], [0, coef[301]])
    losses = [np.mean(y**2) / 2, np.mean((X @ coef - y) ** 2) / 2]
    np.testing.assert_allclose(np.asarray(extras["loss"])[[0, -1]], losses)
