"""Gradients through `solve`, against finite differences and closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.flatten_util import ravel_pytree

import vrjax
from tests.support import L1, L2, D, N, data
from vrjax import penalties
from vrjax.backend.precision import float64_on_host

X, Y = data()
WEIGHTS = np.random.default_rng(1).uniform(0.5, 2, N)
SKEWED = scipy.sparse.csr_array(X)


def solved(problem):
    """FISTA compiles quickest, and in this many steps is exact to rounding."""
    return vrjax.solve(problem, "fista", tol=0, max_passes=3000)


def ridge(X, y, l2):
    return jnp.linalg.solve(X.T @ X / len(X) + l2 * jnp.eye(X.shape[1]), X.T @ y / len(X))


def example_loss(params, example):
    x, y = example
    return jax.nn.softplus(-y * (x @ params["w"] + params["b"]))


def constrained(penalty):
    return lambda size, l2: vrjax.glm(X, Y, "logistic", l2=l2, penalty=penalty(size))


CASES = {
    "strengths, weights and data": (
        lambda l1, l2, s, X: vrjax.glm(
            X, Y, "logistic", l1=l1, l2=l2, sample_weight=s, fit_intercept=True
        ),
        (0.04, L2, WEIGHTS, X),
    ),
    "sparse lasso": (
        lambda l1, s, y: vrjax.glm(SKEWED, y, l1=l1, sample_weight=s),
        (np.full(D, 0.08), WEIGHTS, Y),
    ),
    "multinomial": (
        lambda l1, l2: vrjax.glm(
            X, np.arange(N) % 3, "multinomial", l1=l1, l2=l2, fit_intercept=True
        ),
        (L1, L2),
    ),
    "finite sum": (
        lambda l1, s, X: vrjax.finite_sum(
            example_loss, (X, Y), {"w": np.zeros(D), "b": 0.0}, l1=l1, l2=L2, sample_weight=s
        ),
        (L1, WEIGHTS, X),
    ),
    "simplex": (constrained(penalties.simplex), (1.0, L2)),
    "group lasso": (
        constrained(lambda size: penalties.group_lasso(size, [0, 0, 1, 1, 2, 2])),
        (0.08, L2),
    ),
    "box": (constrained(lambda size: penalties.box(-size, size)), (0.3, L2)),
    "l1 ball": (constrained(penalties.l1_ball), (1.0, L2)),
    "l2 ball": (constrained(penalties.l2_ball), (0.5, L2)),
}
SLOW = ("box", "l1 ball", "l2 ball", "group lasso")


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CASES]
)
def test_gradients_match_finite_differences(name):
    build, point = CASES[name]

    def outputs(point):
        result = solved(build(*point))
        params = result.params
        if name == "multinomial":  # a common shift of the intercepts is the solver's choice
            params = params.coef, params.intercept - params.intercept.mean()
        flat = ravel_pytree(params)[0]
        values = jnp.stack([jnp.sum(jnp.sin(flat + jnp.arange(flat.size))), result.objective])
        return values, values

    differentiate = jax.jit(jax.jacrev(outputs, has_aux=True))
    jacobians, _ = differentiate(point)
    for place, jacobian in enumerate(jacobians):
        step = 1e-6 * np.random.default_rng(place).normal(size=np.shape(point[place]))
        moved = ([*point[:place], point[place] + h, *point[place + 1 :]] for h in (step, -step))
        up, down = (
            np.asarray(differentiate(tuple(a if np.ndim(a) else float(a) for a in at))[1])
            for at in moved
        )
        predicted = np.reshape(jacobian, (2, -1)) @ np.ravel(step)
        np.testing.assert_allclose(predicted, (up - down) / 2, rtol=2e-4, atol=1e-14)
        assert np.all(predicted != 0)


@pytest.mark.slow
def test_forward_mode_and_second_derivatives_under_vmap():
    def derivatives(solution):
        def norm(l2):
            return jnp.sum(solution(l2) ** 2)

        both = jax.vmap(lambda l2: jax.jvp(jax.grad(norm), (l2,), (1.0,)))
        return jax.jit(both)(np.array([0.01, 1.0]))

    found = derivatives(lambda l2: solved(vrjax.glm(X, Y, l2=l2)).params)
    np.testing.assert_allclose(found, derivatives(lambda l2: ridge(X, Y, l2)), rtol=1e-6)


@pytest.mark.slow
def test_float32_with_a_stochastic_method_outside_jit(float32):
    def norm(l2, **options):
        return jnp.sum(vrjax.solve(vrjax.glm(X, Y, l2=l2), "svrg", **options).params ** 2)

    exact = jax.jit(jax.grad(lambda l2: jnp.sum(ridge(X, Y, l2) ** 2)))(L2)
    found = jax.grad(norm)(L2, tol=1e-5)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, exact, rtol=1e-2)
    with pytest.warns(vrjax.ConvergenceWarning, match="budget"):
        jax.grad(norm)(L2, max_passes=2)


@pytest.fixture(scope="module")
def pull_back():
    """The gradient of `direction · params` in the labels, for least squares started at `start`."""

    def along(y, X, l2, start, direction):
        problem = vrjax.glm(X, y, l2=l2)
        return direction @ vrjax.solve(problem, "fista", start, tol=0, max_passes=0).params

    return jax.jit(jax.grad(along))


def exact_pull_back(X, l2, direction):
    return X @ np.linalg.solve(X.T @ X + N * l2 * np.eye(D), direction)


@pytest.mark.slow
def test_badly_scaled_columns(pull_back):
    scaled = (X + 3) * np.logspace(-3, 5, D)
    optimum = np.linalg.solve(scaled.T @ scaled + N * 1e-8 * np.eye(D), scaled.T @ Y)
    found = pull_back(Y, scaled, 1e-8, optimum, np.ones(D))
    np.testing.assert_allclose(found, exact_pull_back(scaled, 1e-8, np.ones(D)), rtol=1e-6)


def test_a_coefficient_that_is_zero_by_chance_still_moves(pull_back):
    found = pull_back(0 * Y, X, L2, np.zeros(D), np.ones(D))
    np.testing.assert_allclose(found, exact_pull_back(X, L2, np.ones(D)), rtol=1e-8)


def test_where_the_optimum_is_not_unique_only_what_it_determines_has_a_gradient(pull_back):
    twins = X[:, [0, 0, 1, 2, 3, 4]]
    inverse = np.linalg.pinv(twins)
    found = pull_back(Y, twins, 0.0, inverse @ Y, twins[0])
    np.testing.assert_allclose(found, twins[0] @ inverse, atol=1e-10)
    assert np.isnan(pull_back(Y, twins, 0.0, inverse @ Y, np.eye(D)[0])).all()


def test_the_gradient_stores_no_steps_and_a_plain_solve_has_no_linear_system():
    def norm(l2, passes):
        return jnp.sum(vrjax.solve(vrjax.glm(X, Y, l2=l2), "fista", max_passes=passes).params ** 2)

    def stored(passes):
        backward = jax.eval_shape(lambda l2: jax.vjp(lambda l2: norm(l2, passes), l2)[1], L2)
        return sum(leaf.size for leaf in jax.tree.leaves(backward))

    assert stored(10) == stored(10**6) < 4 * X.size
    assert "linear_solve" not in str(jax.make_jaxpr(norm)(L2, 10.0))


@pytest.mark.slow
def test_a_transformation_built_on_the_traced_problem():
    def norm(l2):
        problem = vrjax.glm(X, Y, l2=l2)
        return jnp.sum(vrjax.solve(problem, vrjax.fista(problem), tol=1e-13).params ** 2)

    exact = jax.jit(jax.grad(lambda l2: jnp.sum(ridge(X, Y, l2) ** 2)))(L2)
    np.testing.assert_allclose(jax.jit(jax.grad(norm))(L2), exact, rtol=1e-5)


def with_l2(problem, l2):
    return dataclasses.replace(problem, penalty=dataclasses.replace(problem.penalty, l2=l2))


@pytest.mark.slow
def test_a_sharded_problem():
    def norm(l2, problem):
        return jnp.sum(solved(with_l2(problem, l2)).params ** 2)

    exact = jax.jit(jax.grad(lambda l2: jnp.sum(ridge(X, Y, l2) ** 2)))(L2)
    found = jax.jit(jax.grad(norm))(L2, vrjax.shard(vrjax.glm(X, Y)))
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_what_cannot_be_differentiated_is_refused(tmp_path):
    def trace(problem, method):
        objective = jax.grad(lambda l2: vrjax.solve(with_l2(problem, l2), method).objective)
        jax.eval_shape(objective, L2)

    with pytest.raises(ValueError, match="differentiable loss, not 'hinge'"):
        trace(vrjax.glm(X, Y, "hinge"), "sdca")
    np.save(tmp_path / "X.npy", X)
    with pytest.raises(TypeError, match="in memory, not Streamed"):
        trace(vrjax.glm(np.load(tmp_path / "X.npy", mmap_mode="r"), Y), "fista")


RAW = X * np.geomspace(1e-2, 1e4, D)


def slope_in_l2(X):
    """Of a ridge problem's optimum: half the squared norm of its answer."""
    best = np.linalg.solve(X.T @ X / N + L2 * np.eye(D), X.T @ Y / N)
    return best @ best / 2


@pytest.mark.slow
@pytest.mark.parametrize("place", [lambda problem: problem, vrjax.shard])
def test_an_eager_gradient_goes_through_a_second_attempt(place, float32):
    problem = place(vrjax.glm(np.float32(RAW), np.float32(Y)))
    found = jax.grad(lambda l2: vrjax.solve(with_l2(problem, l2), tol=1e-6).objective)(L2)
    np.testing.assert_allclose(found, slope_in_l2(RAW), rtol=1e-3)


def test_a_mesh_can_be_set_for_the_host_under_an_eager_gradient():
    def scaled(factor):
        with float64_on_host():
            constant = jnp.ones((), "float64")
        return factor * float(constant + 2)

    assert jax.grad(scaled)(1.0) == 3


@pytest.mark.slow
def test_eager_gradients_inside_an_explicit_mesh():
    with jax.set_mesh(jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Explicit,))):
        rows = jax.device_put(X, jax.P("data"))
        slope = jax.grad(lambda l2, X: solved(vrjax.glm(X, Y, l2=l2)).objective)
        found = slope(L2, rows), jax.vmap(lambda l2: slope(l2, X))(jnp.array([L2]))[0]
        fixed = jax.grad(lambda c: c * solved(vrjax.glm(rows, Y, l2=L2)).params[0])(1.0)
    np.testing.assert_allclose(found, slope_in_l2(X), rtol=1e-5)
    np.testing.assert_allclose(fixed, ridge(X, Y, L2)[0], rtol=1e-5)


@pytest.mark.slow
def test_sharded_columns_of_unlike_scales_keep_their_gradient_in_float32(float32):
    raw = X * np.geomspace(1e-3, 1e5, D)

    def total(l2, problem):
        return vrjax.solve(with_l2(problem, l2)).params.sum()

    found = jax.jit(jax.jacfwd(total))(L2, vrjax.shard(vrjax.glm(np.float32(raw), np.float32(Y))))
    matrix = raw.T @ raw / N + L2 * np.eye(D)
    exact = -np.linalg.solve(matrix, np.linalg.solve(matrix, raw.T @ Y / N)).sum()
    np.testing.assert_allclose(found, exact, rtol=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_year_and_its_square_keep_their_gradient_in_float32(form, float32):
    rng = np.random.default_rng(0)
    year, age = rng.integers(2000, 2025, 600), rng.integers(18, 90, 600)
    raw = np.c_[year, age, year**2, year * age, age**2].astype(float)
    y = (year - 2012) ** 2 / 150 + age / 40 + 0.3 * rng.normal(size=600)
    centred = raw - raw[:400].mean(axis=0)
    fitted, held = (vrjax.glm(form(raw[r]), y[r], fit_intercept=True) for r in np.s_[:400, 400:])

    def exact(l2):
        stacked, level = np.r_[centred[:400], np.sqrt(400 * l2) * np.eye(5)], y[:400].mean()
        coef = np.linalg.lstsq(stacked, np.r_[y[:400] - level, np.zeros(5)])[0]
        return np.mean((centred[400:] @ coef + level - y[400:]) ** 2) / 2

    found = jax.grad(lambda l2: held.loss_value(vrjax.solve(with_l2(fitted, l2)).params))(1e-3)
    assert found == pytest.approx((exact(1.001e-3) - exact(0.999e-3)) / 2e-6, rel=0.05)


@pytest.mark.slow
def test_a_constant_column_does_not_move(float32):
    problem = vrjax.glm(np.c_[X, np.full(N, 2024.0)], Y, fit_intercept=True)
    centred, stray = X - X.mean(axis=0), 1e-3
    matrix = centred.T @ centred / N + 1e-3 * np.eye(D)
    coef = np.linalg.solve(matrix, centred.T @ Y / N)
    start = np.r_[coef, stray], Y.mean() - X.mean(axis=0) @ coef - 2024 * stray

    def answer(l2):
        return vrjax.solve(with_l2(problem, l2), "fista", start, tol=0, max_passes=0).params

    found, exact = jax.jit(jax.jacfwd(answer))(1e-3), -np.linalg.solve(matrix, coef)
    np.testing.assert_allclose(found.coef, np.r_[exact, 0], atol=1e-3)
    assert found.intercept == pytest.approx(-X.mean(axis=0) @ exact, abs=2024 * 5e-5)


def census():
    """Columns from hundredths to tens of thousands, and a target that follows all of them."""
    rng = np.random.default_rng(0)
    age, income, year = rng.uniform(18, 80, 600), rng.lognormal(10.5, 0.7, 600), rng.random(600)
    raw = np.c_[age, age**2, income, 2000 + 24 * year, rng.normal(size=(600, 3)) * [1, 1, 0.01]]
    signal = (raw - raw.mean(axis=0)) / raw.std(axis=0) @ [0.4, 0, 0.2, 0.2, 0.5, 0.3, 0.3]
    return np.float32(raw), np.float32(signal + rng.normal(size=600))


PENALISED = {
    "groups": lambda t: {"penalty": penalties.group_lasso(t / 30, np.arange(7) // 2)},
    "l1 ball": lambda t: {"penalty": penalties.l1_ball(t)},
    "simplex": lambda t: {"penalty": penalties.simplex(t)},
    "classes": lambda t: {"loss": "multinomial", "l1": t / 300},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", PENALISED)
def test_raw_columns_keep_their_gradient_in_float32_under_any_penalty(case, float32):
    raw, y = census()
    y, loss = (np.digitize(y, [-0.5, 0.5]), "multinomial") if case == "classes" else (y, "squared")

    def score(t, X, **options):
        params = vrjax.solve(
            vrjax.glm(X, y, fit_intercept=True, **PENALISED[case](t)), **options
        ).params
        return vrjax.glm(X[:200], y[:200], loss, fit_intercept=True).loss_value(params)

    with float64_on_host():
        below, above = (float(score(t, np.float64(raw), tol=1e-8)) for t in (0.297, 0.303))
    assert jax.grad(score)(0.3, raw) == pytest.approx((above - below) / 0.006, rel=0.03)
