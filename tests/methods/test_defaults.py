"""The default steps and samplings, on data that nobody has cleaned."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
import scipy.sparse

import vrjax
from tests.methods.variance_reduction.runs import whole_stages
from tests.support import loop
from vrjax.methods.step_size import new_watch

pytestmark = pytest.mark.filterwarnings("ignore::vrjax.ConvergenceWarning")

N, D, L2 = 200, 5, 1e-2


@functools.cache
def raw(kind, seed=0):
    """X, y and the weights."""
    rng = np.random.default_rng(seed)
    X, weights = rng.normal(size=(N, D)), np.ones(N)
    if kind == "columns":
        X = (X + 3) * np.geomspace(1e-2, 1e3, D)
    elif kind == "rows":
        X *= np.exp(1.5 * rng.normal(size=(N, 1)))
    elif kind == "weights":
        weights[:3] = 3e4, 1e4, 3e3
    return X, X @ (1 / X.std(axis=0)) + rng.normal(size=N), weights


def squared(w, example):
    return (example[0] @ w - example[1]) ** 2 / 2


def as_glm(kind, seed=0):
    X, y, weights = raw(kind, seed)
    return vrjax.glm(X, y, l2=L2, sample_weight=weights)


def as_sum(kind, seed=0):
    X, y, weights = raw(kind, seed)
    return vrjax.finite_sum(squared, (X, y), np.zeros(D), l2=L2, sample_weight=weights)


def ridge(kind, seed=0):
    X, y, weights = raw(kind, seed)
    scaled = X.T * weights / weights.sum()
    return np.linalg.solve(scaled @ X + L2 * np.eye(D), scaled @ y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "name"),
    [(build, name) for build in (as_glm, as_sum) for name in vrjax.methods(build("rows"))],
)
def test_no_default_diverges_on_raw_data(build, name, float32):
    for kind in ("columns", "rows", "weights"):
        problem = build(kind)
        if "sampling" not in (vrjax.methods()[name].options or ("sampling",)):
            problem = dataclasses.replace(problem, heavy_weights=False)  # to share one program
        for key in range(3):
            result = vrjax.solve(problem, name, max_passes=150, key=key)
            start = problem.objective(problem.initial_params())
            assert result.status != vrjax.Status.DIVERGED, (kind, key)
            assert result.objective < start, (kind, key)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("saga", {}),
        ("svrg", {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                ("saga", {"lazy": True, "batch_size": 3}),
                ("k_svrg", {"variant": "v1"}),
                *((name, {}) for name in ("k_svrg", "sag", "s2gd", "s2gd_plus", "katyusha")),
                *((name, {}) for name in ("loopless_svrg", "svrg_plus_plus", "catalyst")),
            ]
        ),
    ],
)
def test_a_few_heavy_weights_do_not_stall(name, options):
    result = vrjax.solve(as_glm("weights"), name, tol=1e-9, max_passes=500, **options)
    assert result.converged
    np.testing.assert_allclose(result.params, ridge("weights"), atol=1e-3)


def test_heavy_weights_leave_a_given_step_its_uniform_draws():
    problem = as_glm("weights")
    own, given = (vrjax.saga(problem, learning_rate=rate) for rate in (None, 1e-3))
    heavy = [np.mean(loop(opt, np.zeros(D), 400).indices < 3) for opt in (own, given)]
    assert 0.4 < heavy[0] < 0.6 and heavy[1] < 0.05


def test_rows_that_the_caller_draws_get_the_step_of_uniform_sampling():
    problem, x, rows = as_glm("weights"), np.zeros(D), np.array([0, 7])
    opt, (X, y, weights) = vrjax.svrg(problem), raw("weights")
    updates, _ = jax.jit(lambda: opt.update(None, opt.init(x), x, indices=rows))()
    step = weights.mean() / np.max(weights * np.sum(X**2, axis=1))
    expected = step * X.T @ (weights * y) / weights.sum() / (1 + step * L2)
    np.testing.assert_allclose(updates, expected, rtol=1e-10)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("k_svrg", {}),
        ("scsg", {}),
        pytest.param("k_svrg", {"variant": "v2"}, marks=pytest.mark.slow),
        pytest.param("svrg", {"learning_rate": "theory"}, marks=pytest.mark.slow),
        pytest.param("saga", {"learning_rate": "theory"}, marks=pytest.mark.slow),
    ],
)
def test_a_step_backs_off_where_the_curvature_outgrows_its_estimate(name, options):
    """At the start the Poisson loss has a curvature of 1, and at the optimum of about 300."""
    counts = np.random.default_rng(0).poisson(300, N).astype(float)
    problem = vrjax.finite_sum(lambda w, y: jax.numpy.exp(w) - y * w, counts, 0.0)
    result = vrjax.solve(problem, name, max_passes=500, **options)
    assert result.converged and result.params == pytest.approx(np.log(counts.mean()), abs=1e-3)


def test_a_watch_refuses_a_doubled_objective_and_then_allows_more():
    watch, seen = new_watch(0.0, np.float64(2.0)), []
    for point, objective in enumerate([3.9, 4.1, 5.9, np.nan, 1.0], 1):
        watch, refused = watch.review(float(point), np.float64(objective))
        seen.append((bool(refused), float(watch.accepted), float(watch.caution)))
    assert seen == [(0, 1, 1), (1, 1, 0.5), (0, 3, 0.5), (1, 3, 1 / 16), (0, 5, 1 / 16)]


def test_a_sum_finds_the_curvature_of_its_longest_row():
    largest = np.sum(raw("rows")[0] ** 2, axis=1).max()
    assert jax.jit(lambda p: p.example_smoothness().max())(as_sum("rows")) == pytest.approx(largest)


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_a_sampled_smoothness_sees_outlying_rows(layout):
    X = np.random.default_rng(0).normal(size=(5000, 3))
    X[[7, 4001], 0] = 700, -300
    exact = np.linalg.eigvalsh(X.T @ X / len(X))[-1]
    found = jax.jit(lambda p: p.smoothness(rows=256))(vrjax.glm(layout(X), X[:, 1]))
    assert found == pytest.approx(exact, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["saga", *(pytest.param(n, marks=pytest.mark.slow) for n in ("sag", "catalyst"))]
)
def test_a_start_near_the_optimum_is_no_slower_than_a_cold_one(name):
    options = {"inner_solver": "saga"} if name == "catalyst" else {}
    starts = np.zeros(D), ridge("plain") + 1e-4
    cold, warm = (vrjax.solve(as_sum("plain"), name, x, **options) for x in starts)
    assert warm.converged and warm.passes <= cold.passes


@pytest.mark.slow
@pytest.mark.parametrize("inner", ["svrg", "s2gd", "saga", "sag", "acc_prox_svrg"])
def test_catalyst_solves_an_easy_problem_with_a_tiny_l2(inner):
    X, y, _ = raw("plain")
    problem = vrjax.glm(X / np.linalg.norm(X, axis=1, keepdims=True), y, l2=1e-6)
    runs = vrjax.sweep(problem, "catalyst", inner_solver=inner, seeds=4, max_passes=300)
    assert runs.converged.all()


def test_the_default_batch_of_scsg_grows_and_a_given_one_does_not():
    def sizes(**options):
        opt = vrjax.scsg(as_glm("plain"), **options)
        return jax.jit(lambda: whole_stages(opt, np.zeros(D), 25)[0].inner.size)().tolist()

    grown = sizes()
    assert grown[:12] == [10] * 10 + [12, 16] and grown[-1] == N
    assert set(sizes(snapshot_size=10)) == {10}
