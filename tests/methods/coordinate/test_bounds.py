"""ASCD and safe sampling: along real runs, the bounds hold the truth."""

import itertools

import jax
import numpy as np
import optax
import pytest
import scipy.special

import vrjax
from tests.convex import Instance
from tests.support import D, data, logistic_problem, loop
from vrjax.methods.coordinate.ascd import active_set

slow = pytest.mark.slow
STEPS = 150


def run(opt, problem, steps=STEPS):
    """The params before and after each step, the intercept last, and the state after it."""

    def step(carry, _):
        updates, state = opt.update(None, *carry)
        params = optax.apply_updates(carry[1], updates)
        return (state, params), (carry[1], params, state.inner)

    def whole(params):
        return jax.lax.scan(step, (opt.init(params), params), length=steps)[1]

    before, after, inner = jax.device_get(jax.jit(lambda: whole(problem.initial_params()))())
    return np.column_stack(before), np.column_stack(after), inner


def columns(instance):
    return np.column_stack([instance.X, np.ones(len(instance.y))])


def slopes(instance, points):
    z, y = points @ columns(instance).T, instance.y
    unweighted = z - y if instance.loss == "squared" else -y * scipy.special.expit(-y * z)
    return unweighted * instance.weights / instance.weights.sum()


def gradients(instance, points):
    return slopes(instance, points) @ columns(instance)


def progress(instance, rule, w):
    """What each rule maximises, for a problem with l1 and l2 on all but the intercept."""
    g, on = gradients(instance, w), np.arange(w.shape[1]) < w.shape[1] - 1
    l1, l2 = instance.l1 * on, instance.l2 * on
    if rule == "gs-s":
        return np.abs(np.where(w == 0, np.maximum(np.abs(g) - l1, 0), g + l2 * w + l1 * np.sign(w)))
    L = instance.weights @ columns(instance) ** 2 / instance.weights.sum()
    L = np.maximum(L * (1 if instance.loss == "squared" else 0.25), 1e-12)
    new = np.sign(L * w - g) * np.maximum(np.abs(L * w - g) - l1, 0) / (L + l2)
    penalty = l1 * (np.abs(new) - np.abs(w)) + l2 / 2 * (new**2 - w**2)
    return np.abs(new - w) if rule == "gs-r" else -g * (new - w) - L / 2 * (new - w) ** 2 - penalty


def elastic_net(loss):
    return Instance("none", loss, l1=0.03, l2=0.02, intercept=True)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "oracle, loss, rule, variant, informed, sparse",
    [
        ("exact", "squared", "gs-q", "safe", False, True),
        ("sketch", "squared", "gs-s", "a", True, False),
        ("zero", "logistic", "gs-r", "safe", True, False),
        ("random", "squared", "gs-s", "safe", True, False),
        pytest.param("exact", "logistic", "gs-s", "safe", True, False, marks=slow),
        pytest.param("sketch", "logistic", "gs-q", "safe", False, True, marks=slow),
        pytest.param("zero", "squared", "gs-q", "u", False, False, marks=slow),
        pytest.param("exact", "squared", "gs-r", "l", True, False, marks=slow),
    ],
)
def test_ascd_keeps_the_gradient_and_the_steepest_coordinate(
    oracle, loss, rule, variant, informed, sparse
):
    instance = elastic_net(loss)
    problem = instance.problem(sparse)
    options = {"oracle": oracle, "variant": variant, "initial_gradient": informed}
    before, after, inner = run(
        vrjax.ascd(problem, selection=rule, sketch_size=8, **options), problem
    )
    _, estimate, radius = inner.bounds
    assert np.all(np.abs(gradients(instance, after) - estimate) <= radius + 1e-14)
    assert np.isfinite(radius[-1]).all() and inner.active_set.sum(axis=1).min() < 13
    assert not np.any((after != before) & ~inner.active_set)
    assert progress(instance, "gs-s", after[-1:]).max() < 0.02
    if variant in ("safe", "a"):
        scores = progress(instance, rule, before)
        best_inside = np.where(inner.active_set, scores, 0).max(axis=1)
        assert np.all(best_inside >= scores.max(axis=1) - 1e-13)


def test_ascd_with_exact_products_is_steepest_descent():
    problem = vrjax.glm(*data(), l1=0.02)
    ours = vrjax.ascd(problem, oracle="exact", initial_gradient=True)
    steepest = vrjax.coordinate_descent(problem, selection="gs-s")
    histories = [loop(opt, np.zeros(D), 20) for opt in (ours, steepest)]
    np.testing.assert_allclose(histories[0].params, histories[1].params, atol=1e-12)
    assert histories[0].state.inner.active_set.sum() == 1


def test_the_active_set_is_the_smallest_that_the_paper_allows():
    rng = np.random.default_rng(0)
    lowers = rng.random((60, 6)) * (rng.random((60, 6)) < 0.8)
    uppers = lowers + rng.random((60, 6)) ** 3
    found = jax.jit(jax.vmap(lambda *bounds: active_set("safe", *bounds)))(lowers, uppers)
    subsets = [np.array(s) for s in itertools.product([False, True], repeat=6) if any(s)]
    for ours, lower, upper in zip(np.asarray(found), lowers, uppers, strict=True):
        valid = [s for s in subsets if np.all(upper[~s] < lower[s].mean())]
        np.testing.assert_array_equal(ours, min(valid, key=sum))


@pytest.mark.parametrize("variant", ["safe", "a"])
def test_the_active_set_leaves_out_what_cannot_move(variant):
    zeros = np.zeros(3)
    assert active_set(variant, zeros, np.array([0.0, 2.0, 1.0])).tolist() == [False, True, True]
    assert active_set(variant, zeros, zeros).all()


@pytest.mark.slow
def test_default_ascd_needs_fewer_passes_than_uniform_selection():
    X, y = data(100, 40)
    problem = vrjax.glm(X * np.geomspace(1, 0.03, 40), y, l2=0.05)
    limits = {"tol": 0, "max_passes": 3, "seeds": 5}
    ours = vrjax.sweep(problem, "ascd", **limits)
    uniform = vrjax.sweep(problem, "coordinate_descent", selection="uniform", **limits)
    assert ours.gap.max() < uniform.gap.min() / 10


def test_with_one_common_smoothness_fixed_sampling_is_uniform_with_the_shortest_step():
    X, y = data()
    X = X * np.geomspace(1, 0.1, D)
    opt = vrjax.safe_sampling_cd(vrjax.glm(X, y), sampling="fixed", common_smoothness=True)
    points = np.vstack([np.zeros(D), loop(opt, np.zeros(D), 120).params])
    moves, slopes = np.diff(points, axis=0), (points[:-1] @ X.T - y) @ X / len(y)
    moved = moves != 0
    assert moved[:, -1].sum() > 10
    np.testing.assert_allclose(moves[moved], -slopes[moved] / np.mean(X[:, 0] ** 2), atol=1e-12)


@pytest.mark.slow
def test_ascd_reports_its_active_set_and_pays_for_its_first_gradient():
    result = vrjax.solve(logistic_problem(), "ascd", tol=0, max_passes=1, initial_gradient=True)
    assert np.count_nonzero(result.params) == 1  # the budget is spent, but one step is taken
    assert result.trace.extras["active_set"][-1] == 1


@pytest.mark.parametrize("loss", ["squared", pytest.param("logistic", marks=slow)])
def test_safe_sampling_cd_keeps_the_gradient(loss):
    instance = elastic_net(loss)
    problem = instance.problem()
    _, after, inner = run(vrjax.safe_sampling_cd(problem), problem)
    assert np.all(
        np.abs(gradients(instance, after) - inner.bounds.estimate) <= inner.bounds.radius + 1e-14
    )
    assert inner.value[0] == pytest.approx(1) and 0 < inner.value.min() < 0.9
    assert inner.value.max() <= 1 + 1e-12


@pytest.mark.parametrize("sampling", ["optimal", "fixed"])
def test_the_other_samplings_take_the_papers_steps(sampling):
    instance = Instance("none", l2=0.1, intercept=True)
    problem = instance.problem()
    before, after, _ = run(vrjax.safe_sampling_cd(problem, sampling=sampling), problem, 30)
    ridge = 0.1 * (np.arange(13) < 12)
    g = gradients(instance, before) + ridge * before
    L = instance.weights @ columns(instance) ** 2 / instance.weights.sum() + ridge
    moves = -g / L
    if sampling == "optimal":  # α / p_i, from Example C.2.1.2
        moves = -np.sign(g) / np.sqrt(L) * ((g**2).sum(1) / (np.abs(g) @ np.sqrt(L)))[:, None]
    moved = after != before
    assert moved.sum() > 20 and moved.sum(axis=1).max() == 1
    np.testing.assert_allclose((after - before)[moved], moves[moved], rtol=1e-7, atol=1e-13)


def test_safe_sampling_sgd_keeps_each_rows_gradient_norm():
    instance = elastic_net("logistic")
    problem = instance.problem(sparse=True)
    _, after, inner = run(vrjax.safe_sampling_sgd(problem, batch_size=2), problem, 400)
    lengths = np.linalg.norm(columns(instance), axis=1)
    truth = np.abs(slopes(instance, after)) * len(lengths) * lengths
    assert np.all(np.abs(truth - inner.norms) <= inner.radius + 1e-13)
    assert inner.value.max() <= 1 and inner.value[-1] < inner.value[0]


@pytest.mark.parametrize("sampling", ["optimal", pytest.param("fixed", marks=slow)])
def test_safe_sampling_sgd_is_unbiased(sampling):
    instance = Instance("none", "logistic", intercept=True)
    problem = instance.problem()
    opt = vrjax.safe_sampling_sgd(problem, sampling=sampling, learning_rate=1e-9, batch_size=50)
    _, after, _ = run(opt, problem, 400)
    np.testing.assert_allclose(-after[-1] / 400e-9, gradients(instance, np.zeros(13)), atol=0.025)


@pytest.mark.parametrize(
    "factory, options, words",
    [
        (vrjax.ascd, {"oracle": "g5"}, "Unknown oracle"),
        (vrjax.ascd, {"selection": "cyclic"}, "Unknown selection"),
        (vrjax.ascd, {"sketch_size": 0}, "sketch_size"),
        (vrjax.safe_sampling_cd, {"sampling": "best"}, "Unknown sampling"),
        (vrjax.safe_sampling_sgd, {"batch_size": 0}, "batch_size"),
    ],
)
def test_refuses_bad_options(factory, options, words):
    with pytest.raises(ValueError, match=words):
        factory(logistic_problem(), **options)


def test_refuses_a_loss_with_unbounded_curvature():
    with pytest.raises(ValueError, match="curvature"):
        vrjax.ascd(Instance("l1", "poisson").problem())


def test_ascd_pays_for_its_first_gradient_and_two_looks_at_each_column():
    problem = logistic_problem()
    opt = vrjax.ascd(problem, initial_gradient=True)
    state = loop(opt, problem.initial_params(), 2 * D).state
    assert state.passes == pytest.approx(1 + 2 * 2)
