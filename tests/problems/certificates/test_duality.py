import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

import vrjax
from tests.problems import reference
from tests.problems.reference import LOSSES, TERMS, D
from tests.support import data, logistic_optimum, logistic_problem
from vrjax.backend.releases import enable_x64
from vrjax.problems.second_opinion import may_lack_gap

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

L1 = np.array([1, 2, 4, 1]) / 64
SCALES = np.repeat([0, 1e-6, 1e-4, 1e-2, 0.3, 3, 30], 6)
STRUCTURES = [["none"], ["box", "open box"], ["simplex"], ["l1_ball"], ["l2_ball"], ["group_lasso"]]


def cases():
    """Each loss meets each penalty twice: with and without an intercept, once in each dtype.

    The quick suite keeps a quarter of these, in which every loss and penalty still occurs.
    """
    grid = itertools.product(enumerate(LOSSES), enumerate(STRUCTURES), [False, True])
    for (i, loss), (j, terms), intercept in grid:
        dtype = ["float64", "float32"][(i // 2 + j + intercept) % 2]
        marks = [pytest.mark.slow] if (i + j + 2 * intercept) % 4 else []
        name = f"{loss}-{terms[0]}-{dtype}{'-intercept' * intercept}"
        yield pytest.param(loss, terms, intercept, dtype, marks=marks, id=name)


@jax.jit
def judge(problem, points):
    def at(params):
        params = problem.restore(params)
        certificate = problem.certify(problem.evaluate(params))
        return params, certificate.objective, certificate.gap

    return jax.vmap(at)(points)


@pytest.mark.quick_cases(6)
@pytest.mark.parametrize("loss, terms, intercept, dtype", list(cases()))
def test_the_gap_bounds_the_excess_everywhere_and_closes(loss, terms, intercept, dtype):
    X, y, weights = reference.examples(loss)
    rng, eps = np.random.default_rng(1), float(np.finfo(dtype).eps)
    for term, (l1, l2) in itertools.product(terms, [(L1, 0), (0 * L1, 0.125), (L1, 2**-10)]):
        if term not in ("none", "open box") and l2 == 2**-10:
            l1, l2 = 0 * L1, 0
        coef, offset, optimum = reference.optimum(loss, term, l1, l2, intercept, X, y, weights)
        scales = SCALES / (10 if loss in ("poisson", "gamma") else 1)
        points = [
            (best + (rng.normal(size=best.shape[::-1] + scales.shape) * scales).T).astype(dtype)
            for best in (coef, offset)
        ]
        options = {"penalty": TERMS[term].penalty, "sample_weight": weights}
        with enable_x64(dtype == "float64"):
            problem = vrjax.glm(X, y, loss, l1=l1, l2=l2, fit_intercept=intercept, **options)
            params, objective, gap = jax.device_get(judge(problem, problem.pack(*points)))

        assert objective.dtype == gap.dtype == dtype and np.isfinite(gap).all()
        assert (objective - optimum <= gap + 1e-8).all()
        assert objective[0] == pytest.approx(optimum, abs=1e-7 + 20 * eps)
        if loss != "hinge":  # whose slopes at the optimum are not the dual optimum
            assert gap[0] < 1e-3
        # The bound must hold for the exact objective too, and not only for the rounded one.
        for i in range(0, len(SCALES), 3):
            w, b = (params.coef[i], params.intercept[i]) if intercept else (params[i], 0)
            constant = cp.Constant(w.astype(float).reshape(D, -1))
            exact = np.average(LOSSES[loss][0](y, X @ w + b), weights=weights)
            exact += reference.penalty_expression(constant, term, l1, l2).value
            assert objective[i] == pytest.approx(exact, rel=200 * eps, abs=10 * eps)
            assert exact - optimum <= gap[i] + 1e-8


gap_of = jax.jit(lambda problem, w: (problem.objective(w), problem.gap(w)))


@given(
    st.sampled_from([(0.02, 0.0), (0.0, 0.05), (0.02, 0.05), (1e-6, 1e-9), (5.0, 0.0)]),
    st.lists(st.floats(-1e6, 1e6), min_size=6, max_size=6),
    st.integers(-16, 0),
)
def test_the_gap_holds_at_any_distance_from_the_optimum(strengths, direction, power):
    best, optimum = logistic_optimum(*strengths)
    objective, gap = gap_of(logistic_problem(*strengths), best + 10.0**power * np.array(direction))
    assert float(objective) - optimum <= float(gap) < np.inf


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"l1": np.arange(6.0)},
        {"penalty": vrjax.penalties.nonnegative()},
        {"l2": 1.0, "loss": lambda y, z: jnp.cos(z - y)},
    ],
    ids=["no penalty", "a free feature", "an open box", "no conjugate"],
)
def test_a_problem_with_no_bound_has_an_infinite_gap(options):
    assert gap_of(vrjax.glm(*data(), **{"loss": "logistic"} | options), np.ones(6))[1] == np.inf


def test_a_point_outside_the_constraint_is_not_certified():
    problem = vrjax.glm(*data(), "logistic", l2=1.0, penalty=vrjax.penalties.nonnegative())
    assert jax.device_get(gap_of(problem, -np.ones(6))) == (np.inf, np.inf)


def test_a_conjugate_that_is_nan_at_its_edge_still_gives_a_gap():
    def conjugate(y, u):
        return -y * u * jnp.log(-y * u) + (1 + y * u) * jnp.log(1 + y * u)

    loss = vrjax.losses.custom(lambda y, z: jnp.logaddexp(0, -y * z), conjugate=conjugate)
    best, optimum = logistic_optimum(0.0, 0.05)
    objective, gap = gap_of(vrjax.glm(*data(), loss, l2=0.05), best + 1e-3)
    assert 0 < objective - optimum <= gap < 1e-4


def test_a_loss_that_only_rounding_makes_zero_is_not_certified(float32):
    def certificate(centre):
        """The first margin is -0.75, at a loss of 1 / 32, but here it has been rounded to -1."""
        X = np.float32([[centre - 1], [centre + 4]])
        problem = vrjax.glm(X, [-1, 1], "smooth_hinge", fit_intercept=True)
        params = problem.pack(np.float32([0.75]), np.float32(-0.75 * centre))
        return jax.jit(lambda p: p.certify(p.evaluate_from(params, jnp.array([-1.0, 3]))))(problem)

    far, near = certificate(2**24), certificate(16)  # where no rounding could have done that
    assert far.objective == near.objective == near.error == 0 and far.error > 0.01


def test_one_distant_row_does_not_make_a_small_objective_count_as_zero(float32):
    """The optimum is at w = 20, and e^8 times below the objective at 12."""
    X, ball = np.array([[1.0], [-1.0], [1e6]]), vrjax.penalties.l2_ball(20.0)
    problem = vrjax.glm(X, [1, 0, 1], "logistic", penalty=ball)
    assert jax.jit(lambda p: p.certify(p.evaluate(jnp.array([12.0]))).error)(problem) > 0.9


@pytest.mark.parametrize(("l1", "l2"), [(0.0, 0.0), (0.1, 0.0), (0.0, 0.1)])
@pytest.mark.parametrize(
    "penalty",
    [
        None,
        vrjax.penalties.nonnegative(),
        vrjax.penalties.group_lasso(0.1, np.array([0, 0, 1])),
        vrjax.penalties.group_lasso(0.0, np.array([0, 0, 1])),
        vrjax.penalties.custom(lambda w: 0.0 * w.sum() - 5, lambda w, step: w),
    ],
)
def test_a_run_counts_on_a_gap_only_where_the_penalty_gives_one(penalty, l1, l2):
    l1 = 0.0 if penalty is not None and penalty.opaque else l1
    problem = vrjax.glm(np.eye(3), np.ones(3), l1=l1, l2=l2, penalty=penalty)
    assert may_lack_gap(problem) == (not problem.penalty.is_coercive(np.zeros(3)))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("classes", "dtype"), [(300, np.float64), (300, np.float32), (900, float)])
def test_hundreds_of_classes_with_an_intercept_have_a_gap_that_closes(classes, dtype):
    """With no features the best intercepts are the logarithms of the counts."""
    counts = 1 + 400 // np.arange(1, classes + 1)
    y = np.repeat(np.arange(classes), counts)
    problem = vrjax.glm(np.zeros((len(y), 1), dtype), y, "multinomial", l2=1.0, fit_intercept=True)
    near = np.log(counts) + 1e-5 * np.random.default_rng(0).normal(size=classes)
    assert problem.gap(problem.pack(np.zeros((1, classes), dtype), near.astype(dtype))) < 1e-4


@pytest.mark.parametrize("penalty", ["l1", "groups"])
def test_a_large_unpenalised_column_does_not_hide_a_stationary_point(penalty):
    rng = np.random.default_rng(0)
    Z, large = rng.normal(size=(40, 3)), 1e7 * rng.normal(size=(40, 1))
    y = Z @ [1, -2, 0] + 1e-7 * large[:, 0] + 0.1 * rng.normal(size=40)
    beside = np.eye(40) - large @ np.linalg.pinv(large)
    coef = Lasso(0.1, fit_intercept=False, tol=1e-15).fit(beside @ Z, beside @ y).coef_
    best = np.r_[coef, np.linalg.pinv(large) @ (y - Z @ coef)]

    weights = np.array([1.0, 1, 1, 0])
    groups = vrjax.penalties.group_lasso(0.1, np.arange(4), weights=weights)
    options = {"l1": 0.1 * weights} if penalty == "l1" else {"penalty": groups}
    problem = vrjax.glm(np.c_[Z, large], y, **options)
    error = jax.jit(lambda w: problem.certify(problem.evaluate(w)).error)
    assert error(best) < 1e-10
    assert error(np.linalg.lstsq(np.c_[Z, large], y)[0]) > 0.1
