"""The methods for interpolation problems, against the paper and against other solvers."""

import functools

import cvxpy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
from optax import projections

import vrjax
from tests.support import data, loop
from vrjax.backend.releases import enable_x64

N, D = 12, 20
X, LABELS = data(N, D)
TARGETS = np.random.default_rng(1).normal(size=N)
LOWER = np.where(np.arange(N) % 3 == 0, -np.inf, TARGETS)
UPPER = np.where(np.arange(N) % 3 == 1, np.inf, TARGETS + np.arange(N) % 2)
P, Q = 1.5, 3.0
SMOOTHNESS = np.linalg.norm(X, Q, axis=1) ** 2 / (P - 1)


def link(v):
    norm = np.linalg.norm(v, Q)
    return np.sign(v) * np.abs(v) ** (Q - 1) * norm ** (2 - Q) if norm else v


def primal(alpha):
    return link(-X.T @ alpha / N)


def psi(theta):
    return np.linalg.norm(theta, P) ** 2 / 2


def dual_objective(alpha):
    bounds = np.where(np.abs(alpha) < 1e-12, 0, np.where(alpha > 0, UPPER, LOWER))
    return -np.mean(alpha * bounds) - np.linalg.norm(X.T @ alpha / N, Q) ** 2 / 2


def minimiser(objective, constraints, shape=D):
    theta = cvxpy.Variable(shape)
    cvxpy.Problem(cvxpy.Minimize(objective(theta)), constraints(theta)).solve("CLARABEL")
    return theta.value


def within_bounds(theta):
    low, high = np.isfinite(LOWER), np.isfinite(UPPER)
    return [X[low] @ theta >= LOWER[low], X[high] @ theta <= UPPER[high]]


@functools.cache
def optimum():
    return minimiser(lambda theta: cvxpy.pnorm(theta, P), within_bounds)


def mixed():
    return vrjax.interpolation(X, LOWER, UPPER, P)


def run(factory, problem, steps=150, **options):
    return loop(factory(problem, key=1, **options), jnp.zeros(D), steps)


def assert_dual_gap_bounds_the_divergence(alphas):
    """Proposition H.2.1.1."""
    for alpha in alphas:
        theta, gradient = primal(alpha), -X.T @ alpha / N
        divergence = psi(optimum()) - psi(theta) - gradient @ (optimum() - theta)
        assert divergence <= psi(optimum()) - dual_objective(alpha) + 1e-6


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("sampling", ["uniform", "importance"])
def test_dual_coordinate_ascent_is_algorithm_23(sampling):
    history = run(vrjax.dual_coordinate_ascent, mixed(), 2000, sampling=sampling)
    alpha, alphas = np.zeros(N), []
    for i in history.indices[:150, 0]:
        margin, c = X[i] @ primal(alpha), SMOOTHNESS[i] / N
        alpha[i] += (margin - np.clip(c * alpha[i] + margin, LOWER[i], UPPER[i])) / c
        alphas.append(alpha.copy())
    np.testing.assert_allclose(history.params[:150], [primal(a) for a in alphas], atol=1e-11)
    assert_dual_gap_bounds_the_divergence(alphas)
    chances = SMOOTHNESS / SMOOTHNESS.sum() if sampling == "importance" else 1 / N
    np.testing.assert_allclose(np.bincount(history.indices[:, 0]) / 2000, chances, atol=0.025)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("restart", [None, 3 * N])
def test_the_accelerated_method_is_the_three_sequence_form(restart):
    history = run(vrjax.accelerated_dual_coordinate_ascent, mixed(), restart=restart)
    x, z, gamma, alphas = np.zeros(N), np.zeros(N), 1 / N, []
    for step, i in enumerate(history.indices[:, 0]):
        if restart and step % restart == 0:
            z, gamma = x.copy(), 1 / N
        x = (1 - gamma) * x + gamma * z
        margin, c = X[i] @ primal(x), gamma * SMOOTHNESS[i]
        change = (margin - np.clip(c * z[i] + margin, LOWER[i], UPPER[i])) / c
        z[i] += change
        x[i] += N * gamma * change
        gamma = (np.sqrt(gamma**4 + 4 * gamma**2) - gamma**2) / 2
        alphas.append(x.copy())
    np.testing.assert_allclose(history.params, [primal(a) for a in alphas], atol=1e-10)
    assert_dual_gap_bounds_the_divergence(alphas)


@pytest.mark.slow
def test_mirror_descent_takes_the_dual_steps_under_equalities():
    """Lemma H.2.4.1."""
    problem = vrjax.interpolation(X, TARGETS, TARGETS, P)
    ours, dual = (run(f, problem) for f in (vrjax.mirror_descent, vrjax.dual_coordinate_ascent))
    np.testing.assert_allclose(ours.params, dual.params, atol=1e-12)


def test_averaged_mirror_descent_goes_on_from_its_start_with_the_theorems_step():
    v = np.linspace(-1, 1, D)
    opt = vrjax.mirror_descent(mixed(), learning_rate="theory", output="average")
    history, iterates = loop(opt, link(v), 60), []
    for i in history.indices[:, 0]:
        margin = X[i] @ link(v)
        v = v - X[i] * (margin - np.clip(margin, LOWER[i], UPPER[i])) / SMOOTHNESS.max()
        iterates.append(link(v))
    np.testing.assert_allclose(history.params, iterates, atol=1e-11)
    np.testing.assert_allclose(history.reported[-1], np.mean(iterates, axis=0), atol=1e-11)


@pytest.mark.slow
def test_the_classical_perceptron_moves_only_on_mistakes():
    history, v = run(vrjax.classical_perceptron, vrjax.perceptron(X, LABELS, P), 300), np.zeros(D)
    for i, params in zip(history.indices[:, 0], history.params, strict=True):
        v = v + (LABELS[i] * X[i] @ link(v) <= 0) * LABELS[i] * X[i]
        np.testing.assert_allclose(params, link(v), atol=1e-11)
    assert np.all(LABELS * (X @ history.params[-1]) > 0)


@pytest.mark.slow
def test_equalities_give_the_pseudo_inverse_solution_even_with_repeated_and_empty_rows():
    rows = np.vstack([X[:-2], X[0], np.zeros(D)])
    targets = rows @ np.linspace(-1, 2, D)
    result = vrjax.solve(vrjax.interpolation(rows, targets, targets), tol=1e-10)
    assert result.method == "accelerated_dual_coordinate_ascent"
    np.testing.assert_allclose(result.params, np.linalg.pinv(rows) @ targets, atol=1e-8)
    np.testing.assert_allclose(result.violation, np.abs(rows @ result.params - targets).max(), 1e-3)


@pytest.mark.slow
def test_the_perceptron_is_the_hard_margin_svm():
    rows = data(100, 6)[0] + 0.01
    signs = np.sign(rows @ np.arange(6))
    result = vrjax.solve(vrjax.perceptron(scipy.sparse.csr_array(rows), signs > 0), tol=1e-9)
    svm = minimiser(cvxpy.sum_squares, lambda theta: [(signs * rows.T).T @ theta >= 1], 6)
    np.testing.assert_allclose(result.params, svm, rtol=1e-5, atol=1e-5)


@pytest.mark.slow
def test_a_p_norm_agrees_with_cvxpy_and_its_gap_is_a_bound_all_the_way():
    result = vrjax.solve(mixed(), tol=1e-9, check_every=1)
    np.testing.assert_allclose(result.params, optimum(), atol=1e-3)
    np.testing.assert_allclose(result.objective, psi(optimum()), rtol=1e-6)
    assert np.all(result.trace.objective - psi(optimum()) <= result.trace.gap + 1e-7)


@pytest.mark.slow
def test_a_feasible_point_that_is_not_the_least_is_not_converged():
    feasible = np.linalg.pinv(X) @ TARGETS + scipy.linalg.null_space(X)[:, 0]
    with pytest.warns(vrjax.ConvergenceWarning):
        result = vrjax.solve(mixed(), params=feasible, max_passes=2)
    assert not result.converged and result.trace.gap[0] >= psi(feasible) - psi(optimum())


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [
        "accelerated_dual_coordinate_ascent",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("dual_coordinate_ascent", "mirror_descent", "classical_perceptron")
        ),
    ],
)
@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_data_that_cannot_be_interpolated_is_called_infeasible(method, x64):
    rows, labels = data()
    with enable_x64(x64):
        problems = [vrjax.perceptron(rows, labels), vrjax.interpolation(rows, labels, labels)]
        for problem in filter(vrjax.methods()[method].suits, problems):
            with pytest.warns(vrjax.ConvergenceWarning, match="no point meets"):
                result = vrjax.solve(problem, method)
            assert result.status == vrjax.Status.INFEASIBLE and result.violation > 0.5


def test_a_contradiction_is_infeasible_but_a_distant_solution_is_not():
    rows, targets = np.vstack([X[:-1], X[0]]), np.append(TARGETS[:-1], TARGETS[0] + 0.01)
    with pytest.warns(vrjax.ConvergenceWarning):
        result = vrjax.solve(vrjax.interpolation(rows, targets, targets))
        assert result.status == vrjax.Status.INFEASIBLE
        rows[-1, 0] += 1e-6
        assert (
            vrjax.solve(vrjax.interpolation(rows, targets, targets)).status == vrjax.Status.BUDGET
        )


@pytest.mark.slow
def test_the_entropy_map_finds_the_most_even_distribution_or_says_there_is_none():
    moments = X[:4] @ scipy.special.softmax(np.sin(np.arange(D)))
    result = vrjax.solve(vrjax.interpolation(X[:4], moments, moments, mirror_map="entropy"))
    best = minimiser(
        lambda theta: -cvxpy.sum(cvxpy.entr(theta)),
        lambda theta: [X[:4] @ theta == moments, cvxpy.sum(theta) == 1],
    )
    np.testing.assert_allclose(result.params, best, atol=2e-5)
    with pytest.warns(vrjax.ConvergenceWarning):
        result = vrjax.solve(vrjax.interpolation(X[:4], 9, 9, mirror_map="entropy"))
    assert result.status == vrjax.Status.INFEASIBLE


@pytest.mark.slow
def test_blocks_with_a_projection_and_a_mirror_map_of_ones_own():
    blocks, centres, scales = X.reshape(4, 3, D), TARGETS.reshape(4, 3), np.linspace(1, 3, D)

    def onto_ball(z, i):
        centre = jnp.asarray(centres)[i]
        return centre + projections.projection_l2_ball(z - centre, 0.5)

    weighted = lambda theta: jnp.sum(scales * theta**2) / 2, lambda v: v / scales  # noqa: E731
    problem = vrjax.interpolation(
        blocks, projection=onto_ball, mirror_map=weighted, strong_convexity=1.0
    )
    best = minimiser(
        lambda theta: scales @ cvxpy.square(theta),
        lambda theta: [
            cvxpy.norm(b @ theta - c) <= 0.5 for b, c in zip(blocks, centres, strict=True)
        ],
    )
    np.testing.assert_allclose(vrjax.solve(problem, tol=1e-9).params, best, atol=1e-4)


@pytest.mark.slow
def test_a_matrix_of_bounds_gives_a_matrix_of_params():
    targets = np.column_stack([TARGETS, LABELS])
    result = vrjax.solve(vrjax.interpolation(X, targets, targets), tol=1e-9)
    np.testing.assert_allclose(result.params, np.linalg.pinv(X) @ targets, atol=1e-7)


@pytest.mark.slow
def test_the_sparse_perceptron_converges_in_float32(float32):
    result = vrjax.solve(vrjax.perceptron(1e3 * X, LABELS, "sparse"), tol=1e-4)
    p = 1 + 1 / np.log(D)
    best = minimiser(lambda t: cvxpy.pnorm(t, p), lambda t: [(LABELS * X.T).T @ t >= 1])
    assert result.params.dtype == np.float32
    np.testing.assert_allclose(1e3 * result.params, best, atol=5e-3)


@pytest.mark.slow
def test_problems_can_be_built_and_solved_under_vmap():
    rows = data()[0]
    targets = np.stack([rows @ np.arange(6), data()[1]])
    results = jax.jit(jax.vmap(lambda t: vrjax.solve(vrjax.interpolation(rows, t, t))))(targets)
    assert results.status.tolist() == [vrjax.Status.CONVERGED, vrjax.Status.INFEASIBLE]
    np.testing.assert_allclose(results.params[0], np.arange(6), atol=1e-4)


def test_refusals():
    with pytest.raises(ValueError, match="interpolation or perceptron problem"):
        vrjax.dual_coordinate_ascent(vrjax.glm(X, TARGETS))
    with pytest.raises(ValueError, match="perceptron problem"):
        vrjax.classical_perceptron(mixed())
    with pytest.raises(ValueError, match="restart"):
        vrjax.accelerated_dual_coordinate_ascent(mixed(), restart="often")
    opt, params = vrjax.dual_coordinate_ascent(mixed()), jnp.zeros(D)
    with pytest.raises(ValueError, match="own sampling"):
        opt.update(params, jax.eval_shape(opt.init, params), params)
