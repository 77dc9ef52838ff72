"""Newton's methods under a group penalty."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import sklearn.linear_model
from hypothesis import given
from hypothesis import strategies as st

import vrjax
from tests.convex import Instance
from vrjax.engine.auto import choose
from vrjax.methods.newton.corners import Cones, Corners
from vrjax.methods.newton.hessian import gram
from vrjax.methods.newton.preconditioning import Preconditioner

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
slow = pytest.mark.slow
LABELS = np.array([2, 0, 2, 1, 0, 2])


def cones(l1=0.0, strengths=(0.5, 0.0, 1.5)):
    zeros = jnp.zeros((6, 2))
    corners = Corners(zeros + l1, zeros - np.inf, zeros + np.inf)
    return Cones.labelled(corners, jnp.array(strengths)[LABELS], jnp.array(LABELS), 3)


def wide(seed, outputs=(), n=40, d=1200):
    rng = np.random.default_rng(seed)
    X = scipy.signal.lfilter([0.5], [1, -0.8], rng.normal(size=(n, d)))
    return X, X[:, :6] @ rng.normal(size=(6, *outputs)) + 0.1 * rng.normal(size=(n, *outputs)) + 3


@pytest.mark.parametrize(
    "method, loss, options",
    [
        ("newton_cg", "logistic", {"l1": 0.01, "intercept": True}),
        ("proximal_newton", "multinomial", {"intercept": True}),
        pytest.param("newton_cg", "multinomial", {"l1": 0.005}, marks=slow),
        pytest.param("newton_cg", "poisson", {"l2": 0.01}, marks=slow),
        pytest.param("newton_cg", "squared", {}, marks=slow),
        pytest.param("proximal_newton", "squared", {"l1": 0.05}, marks=slow),
        pytest.param("proximal_newton", "huber", {"intercept": True}, marks=slow),
    ],
)
def test_they_reach_a_cone_solvers_optimum_with_its_zeros(method, loss, options):
    for seed, size in enumerate((0.05, 0.3, 1.0)):
        case = Instance("group", loss, seed, size, **options)
        problem = case.problem()
        result = vrjax.solve(problem, method, tol=1e-9)
        assert result.converged and len(result.trace.passes) < 30
        assert result.objective == pytest.approx(case.optimum, rel=1e-7)
        found, exact = jax.tree.leaves(result.params)[0], case.solution[0]
        norms = [np.linalg.norm(np.reshape(w, (4, -1)), axis=1) for w in (found, exact)]
        np.testing.assert_array_equal(norms[0] > 0, norms[1] > 1e-5)


def test_a_wide_multi_task_lasso_takes_few_passes_on_working_sets():
    penalty = vrjax.penalties.group_lasso(0.3, np.arange(1200))
    for seed in range(3):
        X, y = wide(seed, (3,))
        result = vrjax.solve(vrjax.glm(X, y, penalty=penalty, fit_intercept=True), tol=1e-10)
        peer = sklearn.linear_model.MultiTaskLasso(0.3, tol=1e-13, max_iter=10**5).fit(X, y)
        assert result.method == "newton_cg" and result.converged and result.passes < 60
        np.testing.assert_allclose(result.params.coef, peer.coef_.T, atol=1e-6)


@slow
@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_scattered_and_unpenalised_groups_survive_the_cut_to_a_working_set(layout):
    X, y = wide(0)
    X *= np.random.default_rng(1).random(X.shape) < 0.3
    labels = np.random.default_rng(2).permutation(1200) % 400
    penalty = vrjax.penalties.group_lasso(0.2, labels, weights=np.sign(np.arange(400) % 399))
    problem = vrjax.glm(layout(X), y, penalty=penalty, l2=1e-3)
    result = vrjax.solve(problem, "newton_cg", tol=1e-10)
    other = vrjax.solve(problem, "coordinate_descent", tol=1e-10, max_passes=20_000)
    assert result.converged and other.converged
    np.testing.assert_allclose(result.params, other.params, atol=1e-4)


@slow
@pytest.mark.parametrize("method", ["proximal_newton", "newton_cg"])
def test_sharded_rows_and_rows_on_disk_find_the_same_groups(method, tmp_path):
    X, y = wide(0, (2,), n=203, d=24)
    np.save(tmp_path / "X.npy", X)
    penalty = vrjax.penalties.group_lasso(0.3, np.arange(24))
    peer = sklearn.linear_model.MultiTaskLasso(0.3, tol=1e-13, max_iter=10**5).fit(X, y)
    for rows in X, np.load(tmp_path / "X.npy", mmap_mode="r"):
        problem = vrjax.glm(rows, y, penalty=penalty, fit_intercept=True)
        result = vrjax.solve(vrjax.shard(problem) if rows is X else problem, method, tol=1e-10)
        assert result.converged
        np.testing.assert_allclose(result.params.coef, peer.coef_.T, atol=1e-5)


def test_lanes_of_strengths_converge_on_raw_float32_columns():
    rng = np.random.default_rng(0)
    X = (rng.normal(size=(200, 12)) + 2) * np.geomspace(0.01, 100, 12)
    y = (X - X.mean(0)) / X.std(0) @ rng.normal(size=12) + rng.logistic(size=200) > 0

    def fit(strength):
        penalty = vrjax.penalties.group_lasso(strength, np.arange(12) % 4)
        return vrjax.solve(
            vrjax.glm(X.astype("float32"), y, "logistic", penalty=penalty, fit_intercept=True)
        )

    assert jax.jit(jax.vmap(fit))(jnp.geomspace(0.01, 10, 4, dtype="float32")).converged.all()


def test_options_still_go_to_a_minibatch_method():
    problem = Instance("group").problem()
    assert choose(problem, ["step_size"]) == "dasvrda"
    assert choose(problem) == "proximal_newton"


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.3]))
def test_the_residual_is_the_limit_of_a_short_proximal_step(seed, l1):
    rng = np.random.default_rng(seed)
    x, gradient = rng.normal(size=(2, 6, 2))
    x *= (rng.random(3) < 0.6)[LABELS, None] * (rng.random(x.shape) < 0.8)
    groups = vrjax.penalties.group_lasso(1.0, LABELS, weights=[0.5, 0.0, 1.5])
    penalty = vrjax.penalties.Penalty(l1, 0.0, groups.term)
    limit = (x - penalty.prox(x - 1e-8 * gradient, 1e-8)) / 1e-8
    np.testing.assert_allclose(cones(l1).residual(x, gradient), limit, atol=1e-4)
    rise = float(penalty.value(gradient) - penalty.value(x))
    assert cones(l1).tolls(x, gradient).sum() == pytest.approx(rise, abs=1e-12)


def test_the_preconditioner_inverts_a_diagonal_plus_the_norms_hessian():
    rng = np.random.default_rng(0)
    x, diagonal, v = rng.normal(size=(6, 2)), rng.random((6, 2)) + 0.1, rng.normal(size=(6, 2))
    penalty = vrjax.penalties.group_lasso(1.0, LABELS, weights=[0.5, 0.0, 1.5])
    matrix = jax.hessian(penalty.value)(x).reshape(12, 12) + np.diag(diagonal.ravel())
    free = np.ones((6, 2), bool)
    across, radial = reshaped = cones().reshaping(x, v, 1 / diagonal, free)
    np.testing.assert_allclose((across * v + radial(v)).ravel(), np.linalg.solve(matrix, v.ravel()))

    # With the columns' means it is no longer exact, but conjugate gradients need it symmetric.
    whole = Preconditioner(1 / diagonal, 3 + rng.random(6), 1.0)
    found = jax.jacfwd(lambda r: whole(r, free, reshaped))(v).reshape(12, 12)
    np.testing.assert_allclose(found, found.T, atol=1e-12)
    assert np.linalg.eigvalsh(found).min() > 0


def test_a_group_that_would_pass_its_tip_stops_there():
    x = jnp.ones((6, 2))
    move = jnp.where((LABELS == 0)[:, None], jnp.array([-3.0, 0.5]), 0.1)
    stride = cones().stride(x, x, move)
    np.testing.assert_array_equal(stride.move, np.where((LABELS == 0)[:, None], -1, move))
    assert stride.room.min() == 1 and not stride.wall[LABELS == 0].any()


def test_the_outputs_of_least_squares_share_one_gram_matrix():
    X, y = wide(0, (3,), n=30, d=6)
    problem = vrjax.glm(X, y, fit_intercept=True, sample_weight=np.arange(30) % 3)
    at, centre = (jnp.zeros((30, 3)), jnp.ones((30, 3))), jnp.zeros(6)
    found = gram(problem, slice(None), problem.weights / 30, at, centre, None)
    exact = jax.hessian(lambda p: problem.objective((p[:-1], p[-1])))(jnp.zeros((7, 3)))
    np.testing.assert_allclose(found, exact.reshape(21, 21), atol=1e-12)


@slow
@pytest.mark.parametrize("size", [50, 300])
def test_a_group_too_large_for_the_working_set_still_leaves_zero(size):
    X, y = wide(0, n=100)
    pulls = np.linalg.norm((X.T @ (y - y.mean()) / 100).reshape(-1, size), axis=1)
    for share in 0.95, 0.7, 0.5, 0.3:
        penalty = vrjax.penalties.group_lasso(share * pulls.max(), np.arange(1200) // size)
        result = vrjax.solve(vrjax.glm(X, y, penalty=penalty, fit_intercept=True), "newton_cg")
        assert result.converged and result.params.coef.any()


@slow
def test_auto_resumes_the_screened_run_of_a_release_that_chose_dasvrda(tmp_path):
    problem = Instance("group", size=0.05).problem()
    vrjax.solve(problem, "dasvrda", tol=0, max_passes=6, screening=True, checkpoint=tmp_path)
    result = vrjax.solve(problem, screening=True, checkpoint=tmp_path)
    assert result.method == "dasvrda" and result.converged
