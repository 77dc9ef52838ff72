import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import strategies as st
from jax.experimental.sparse import BCOO
from jax.flatten_util import ravel_pytree

import vrjax
from tests.driving import drive, over_seeds, quadratic, scan
from tests.support import data, logistic_optimum, logistic_problem
from vrjax.methods.pursuit.line_search import line_search

F, START = quadratic(), np.zeros(5)
RNG = np.random.default_rng(1)
ATOMS = RNG.normal(size=(9, 5)) * RNG.uniform(0.3, 2, (9, 1))
L_A = np.max(np.sum(ATOMS @ F.hessian * ATOMS, axis=1))
PURSUITS = [
    vrjax.matching_pursuit,
    vrjax.random_pursuit,
    vrjax.accelerated_matching_pursuit,
    vrjax.accelerated_random_pursuit,
]


@pytest.mark.parametrize("affine_invariant", [False, True])
def test_equals_algorithms_9_and_10(affine_invariant):
    symmetric, x, expected = np.vstack([ATOMS, -ATOMS]), START, []
    for _ in range(30):
        z = symmetric[np.argmin(symmetric @ F.gradient(x))]
        x = x - F.gradient(x) @ z / (L_A if affine_invariant else z @ z) * z
        expected.append(x)
    smoothness = L_A if affine_invariant else 1.0
    opt = vrjax.matching_pursuit(ATOMS, smoothness, affine_invariant=affine_invariant)
    run = drive(opt, F.gradient, START, 30)
    np.testing.assert_allclose(run.reported, expected, atol=1e-12)
    np.testing.assert_allclose(run.state.weights @ ATOMS, x, atol=1e-12)


def test_algorithm_10_is_invariant_under_a_linear_map_and_9_is_not():
    M = np.random.default_rng(2).normal(size=(5, 5))

    def mismatch(invariant):
        def run(M):
            atoms = jnp.linalg.solve(M, ATOMS.T).T
            opt = vrjax.matching_pursuit(atoms, 20.0, affine_invariant=invariant)
            return scan(opt, lambda x, _: F.gradient(M @ x) @ M, START, 40).params @ M.T

        plain, mapped = jax.jit(jax.vmap(run))(np.stack([np.eye(5), M]))
        return np.abs(plain - mapped).max()

    assert mismatch(True) < 1e-10 and mismatch(False) > 1e-2


def _worst_within_half(gradient):
    slopes = jnp.abs(gradient)
    return jnp.argmin(jnp.where(slopes >= slopes.max() / 2, slopes, jnp.inf))


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("factory", "options", "quality"),
    [
        (vrjax.matching_pursuit, {}, 1),
        (vrjax.matching_pursuit, {"oracle": _worst_within_half}, 1 / 4),
        (vrjax.matching_pursuit, {"candidates": 2}, 1 / 5),
        (vrjax.random_pursuit, {}, 1 / 5),
        (vrjax.random_pursuit, {"line_search": True}, 0.99 / 5),
    ],
)
def test_meets_the_sublinear_and_linear_bounds(factory, options, quality):
    """Theorems D.2.1.2 to D.2.1.4 on coordinates, where the atomic norm is the l1 norm."""
    signs = np.array(np.meshgrid(*[[-1, 1]] * 5)).reshape(5, -1).T
    mu = 1 / np.max(np.sum(signs @ np.linalg.inv(F.hessian) * signs, axis=1))
    smoothness, first, t = F.hessian.diagonal().max(), F.value(START), np.arange(1, 201)

    def run(seed):
        opt = factory(None, smoothness, affine_invariant=True, key=seed, **options)
        gradient = (lambda *_: None) if "line_search" in options else F.gradient
        return F.value(scan(opt, gradient, START, 200, lambda _: {"value_fn": F.value}).params)

    errors = over_seeds(run, 32)
    assert np.all(np.diff(errors) <= 1e-15)
    assert np.all(errors.mean(0) <= 2 * smoothness * (2 * first / mu) / (quality * (t + 1)))
    assert np.all(errors.mean(0) <= first * (1 - quality * mu / smoothness) ** t)


def test_random_pursuit_takes_the_step_of_algorithm_9_along_uniform_atoms():
    run = drive(vrjax.random_pursuit(ATOMS, 50.0, key=3), F.gradient, START, 900)
    points = np.vstack([START, run.params])
    steps = -(F.gradient(points[:-1]) @ ATOMS.T / (50 * np.sum(ATOMS**2, 1)))[..., None] * ATOMS
    misses = np.abs(steps - np.diff(points, axis=0)[:, None]).max(axis=2)
    assert misses.min(axis=1).max() < 1e-14
    assert np.bincount(misses.argmin(axis=1), minlength=9).min() > 65


@jax.jit
def _search(centre, power, tilt, reach):
    def function(s):
        return jnp.abs(s - centre) ** power * jnp.where(s > centre, tilt, 1)

    step, _ = line_search(function, reach)
    return function(step), function(0.0)


@hypothesis.given(st.floats(0.01, 1e3), st.floats(1, 4), st.floats(0.01, 100), st.floats(1e-3, 1e2))
def test_line_search_gains_99_percent(centre, power, tilt, reach):
    for sign in (1, -1):
        found, start = _search(sign * centre, power, tilt, reach)
        assert found <= 0.01 * start


def test_line_search_stays_inside_the_domain():
    step, _ = jax.jit(lambda r: line_search(lambda s: 100 * s - jnp.log(s + 0.5), r))(jnp.ones(()))
    assert -0.5 < step < -0.48


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("factory", PURSUITS)
def test_zero_and_repeated_atoms_reach_the_best_point_of_their_span(factory):
    atoms = np.vstack([np.zeros(5), ATOMS[:2], ATOMS[:2], -3 * ATOMS[:1]])
    basis = ATOMS[:2]
    best = np.linalg.solve(basis @ F.hessian @ basis.T, basis @ F.hessian @ F.solution) @ basis

    def run(atoms, scale):
        return scan(factory(atoms, 1.0), lambda x, _: scale * F.gradient(x), START, 3000)

    lanes = jax.jit(jax.vmap(run))(np.stack([atoms, atoms, 0 * atoms]), np.array([1.0, 0, 1]))
    last = np.asarray(lanes.reported)[:, -1]
    np.testing.assert_allclose(last, [best, START, START], atol=1e-4)
    np.testing.assert_allclose(np.asarray(lanes.state.weights) @ atoms, last, atol=1e-10)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jax.device_get(lanes)))


@pytest.mark.parametrize("factory", PURSUITS[::2])
def test_the_coordinates_of_a_pytree_are_the_identity_matrix(factory):
    tree = {"a": np.zeros((2, 2)), "b": np.zeros(())}
    unravel = ravel_pytree(tree)[1]
    run = drive(factory(None, 1.0), lambda p, _: unravel(F.gradient(ravel_pytree(p)[0])), tree, 40)
    plain = drive(factory(scipy.sparse.eye(5), 1.0), F.gradient, START, 40)
    np.testing.assert_allclose(run.reported["a"].reshape(40, 4), plain.reported[:, :4], atol=1e-12)
    np.testing.assert_allclose(run.state.weights, plain.reported[-1], atol=1e-12)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("factory", PURSUITS[1:3])
def test_a_traced_bcoo_takes_the_steps_of_its_dense_form(factory):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(40, 70)) * (rng.random((40, 70)) < 0.02)
    signal = rng.normal(size=70)
    run = jax.jit(lambda a: scan(factory(a, 1.0), lambda x, _: x - signal, np.zeros(70), 150))
    padded = BCOO.fromdense(dense, nse=np.count_nonzero(dense) + 3)
    np.testing.assert_allclose(run(padded).reported, run(dense).reported, atol=1e-10)


def test_a_huge_sparse_dictionary_is_never_made_dense():
    opt = vrjax.accelerated_matching_pursuit(2 * scipy.sparse.eye(300_000), 1.0)
    signal = np.zeros(300_000)
    signal[[5, 77]] = 4, -2
    run = drive(opt, lambda x, _: x - signal, np.zeros(300_000), 2)
    np.testing.assert_array_equal(run.state.weights, signal / 2)


@pytest.mark.parametrize("factory", PURSUITS[::2])
def test_the_code_follows_params_of_half_precision(factory, float32):
    rng = np.random.default_rng(3)
    atoms, signal = rng.normal(size=(30, 16)), rng.normal(size=16).astype(np.float32)
    start = jnp.zeros(16, jnp.bfloat16)
    run = drive(factory(atoms, 1.0), lambda x, _: (x - signal).astype(x.dtype), start, 3000)
    last = run.reported[-1].astype(float)
    np.testing.assert_allclose(run.state.weights @ atoms, last, rtol=2**-7, atol=1e-3)
    np.testing.assert_allclose(last, signal, atol=0.05)


def test_an_oracle_over_the_sphere_gives_gradient_descent():
    run = drive(vrjax.matching_pursuit(None, 1.0, oracle=lambda g: -g), F.gradient, START, 3)
    left = np.linalg.matrix_power(np.eye(5) - F.hessian, 3) @ F.solution
    np.testing.assert_allclose(run.params[-1], F.solution - left, atol=1e-12)
    assert run.state.weights is None


def test_one_vmap_recovers_many_sparse_codes_in_float32(float32):
    rng = np.random.default_rng(0)
    atoms = np.linalg.qr(rng.normal(size=(8, 8)))[0].astype(np.float32)
    codes = (rng.normal(size=(50, 8)) * (rng.random((50, 8)) < 0.3)).astype(np.float32)
    opt = vrjax.matching_pursuit(atoms, 1.0)
    code = jax.vmap(lambda s: scan(opt, lambda x, _: x - s, jnp.zeros(8), 8).state.weights)
    found = jax.jit(code)(codes @ atoms)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, codes, atol=1e-5)


def test_solve_takes_atoms_and_refuses_an_l1_penalty():
    atoms = 3 * np.random.default_rng(0).normal(size=(12, 6))
    result = vrjax.solve(
        logistic_problem(l1=0.0), "matching_pursuit", atoms=atoms, affine_invariant=True
    )
    assert result.objective == pytest.approx(logistic_optimum(l1=0.0)[1], rel=1e-6)
    assert "matching_pursuit" not in vrjax.methods(logistic_problem())
    with pytest.raises(ValueError, match="no penalty but l2"):
        vrjax.solve(logistic_problem(), "matching_pursuit")
    with pytest.raises(ValueError, match="width 6"):
        vrjax.solve(vrjax.glm(*data()), "random_pursuit", atoms=ATOMS)


@pytest.mark.parametrize("factory", PURSUITS)
def test_bad_input_is_named(factory):
    opt = factory(None, 1.0)
    state = jax.eval_shape(opt.init, START)
    for call, words in [
        (lambda: opt.update(START, state), "needs the current params"),
        (lambda: opt.update(None, state, START), "needs the gradient"),
        (lambda: factory(ATOMS.T, 1.0).init(START), "width 5"),
        (lambda: factory(ATOMS[0], 1.0), "one atom in each row"),
        (lambda: factory(ATOMS * np.nan, 1.0), "atoms must be finite"),
        (lambda: factory(ATOMS, 0.0), "smoothness must be positive"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
    with pytest.raises(TypeError, match="oracle= or sampler="):
        factory(lambda g: g, 1.0)


def test_bad_options_are_named():
    searching = vrjax.random_pursuit(None, line_search=True)
    for call, words in [
        (lambda: vrjax.random_pursuit(None), "smoothness, or else line_search"),
        (lambda: searching.update(None, searching.init(START), START), "value_fn"),
        (lambda: vrjax.matching_pursuit(None, 1, oracle=lambda g: g[:2]).init(START), "width 5"),
        (lambda: vrjax.accelerated_random_pursuit(None, 1, sampler=print), "nu cannot be derived"),
        (lambda: vrjax.accelerated_matching_pursuit(None, 1, oracle=print), "needs a sampler"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
