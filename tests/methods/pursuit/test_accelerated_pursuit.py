import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import strategies as st

import vrjax
from tests.driving import Quadratic, decay, drive, over_seeds, quadratic, scan
from vrjax.methods.pursuit.atoms import atom_set
from vrjax.sampling import draws

F, START = quadratic(smallest=1e-3), np.zeros(5)
RNG = np.random.default_rng(1)
ATOMS = RNG.normal(size=(9, 5)) * RNG.uniform(0.5, 1.5, (9, 1))
GREEDY, RANDOM = vrjax.accelerated_matching_pursuit, vrjax.accelerated_random_pursuit


def constants(atoms):
    """P, the matrix E[|z|²_P z zᵀ], and ν', from their definitions."""
    P = np.linalg.pinv(atoms.T @ atoms / len(atoms), hermitian=True, rcond=1e-12)
    moment = atoms.T * np.sum(atoms @ P * atoms, axis=1) @ atoms / len(atoms)
    units, span = atoms / np.linalg.norm(atoms, axis=1, keepdims=True), scipy.linalg.orth(atoms.T)
    pencil = span.T @ moment @ span, span.T @ units.T @ units @ span / len(atoms)
    return P, moment, scipy.linalg.eigvalsh(*pencil)[-1]


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("restart", [None, 7])
@pytest.mark.parametrize("factory", [GREEDY, RANDOM])
def test_equals_algorithms_11_and_12(factory, restart):
    L, nu = 1.5, 30.0
    drawn = over_seeds(lambda t: draws.integers(draws.fold(draws.seed(4), t), 9), 30)
    x, b, beta, queries, iterates = START, START, 0.0, [], []
    for t, random in enumerate(ATOMS[drawn]):
        if restart and t % restart == 0:
            b, beta = x, 0.0
        alpha = np.roots([L * nu, -1, -beta]).max()
        beta += alpha
        y = (1 - alpha / beta) * x + alpha / beta * b
        g = F.gradient(y)
        z = ATOMS[np.argmax(np.abs(ATOMS @ g))] if factory is GREEDY else random
        x, b = y - g @ z / (L * z @ z) * z, b - alpha * (g @ random) * random
        queries.append(y), iterates.append(x)
    run = drive(factory(ATOMS, L, nu=nu, restart=restart, key=4), F.gradient, START, 30)
    np.testing.assert_allclose(run.reported, iterates, atol=1e-12)
    np.testing.assert_allclose(run.params[:-1], queries[1:], atol=1e-12)
    np.testing.assert_allclose(run.state.weights @ ATOMS, x, atol=1e-12)


_geometry = jax.jit(lambda atoms: atom_set(atoms).geometry(jnp.zeros(5)))


@hypothesis.given(st.integers(0, 10_000), st.integers(1, 5))
def test_the_derived_constants_meet_their_definitions(seed, rank):
    rng = np.random.default_rng(seed)
    span = np.linalg.qr(rng.normal(size=(5, 5)))[0][:rank]
    atoms = rng.normal(size=(9, rank)) @ span * rng.uniform(0.1, 10, (9, 1))
    (P, moment, random_nu), found = constants(atoms), jax.device_get(_geometry(atoms))
    np.testing.assert_allclose(found.leverages, np.sum(atoms @ P * atoms, axis=1) / 9, rtol=1e-6)
    assert found.random_nu == pytest.approx(random_nu, rel=1e-6)
    for d in rng.normal(size=(20, 5)):
        z = atoms[np.argmax(np.abs(atoms @ d))]
        assert d @ moment @ d * (z @ z) / (z @ d) ** 2 <= found.greedy_nu * (1 + 1e-9)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(("factory", "nu"), [(GREEDY, None), (GREEDY, "theory"), (RANDOM, None)])
def test_meets_its_bound_at_every_step(factory, nu):
    P, _, safe = constants(ATOMS)
    safe = 5 * np.max(np.sum(ATOMS**2, axis=1)) if factory is GREEDY else safe
    runs = over_seeds(
        lambda s: scan(factory(ATOMS, 1.0, nu=nu, restart=None, key=s), F.gradient, START, 2000), 16
    )
    t, distance = np.arange(1, 2001), F.solution @ P @ F.solution
    errors = F.value(runs.reported).mean(axis=0)
    assert np.all(errors <= 2 * safe * distance / (t * (t + 1)))
    np.testing.assert_allclose(runs.state.weights @ ATOMS, runs.reported[:, -1], atol=1e-10)
    if factory is GREEDY and nu is None:
        assert np.all(runs.state.momentum.credit >= 0)
        assert np.all(runs.state.momentum.total > 2 * 2000 * 2001 / (4 * safe))


@pytest.mark.slow
def test_acceleration_turns_one_over_t_into_its_square():
    """Equal parts of the solution at every scale of curvature make both bounds tight."""
    f = Quadratic(np.diag(np.geomspace(1, 1e-8, 24)), np.ones(24))

    def power(factory):
        errors = over_seeds(
            lambda s: f.value(scan(factory(None, 1.0, key=s), f.gradient, np.zeros(24), 8000)[1]), 4
        )
        return decay(errors.mean(axis=0), 400, 8000)

    assert 0.8 < power(vrjax.matching_pursuit) < 1.3 and 0.8 < power(vrjax.random_pursuit) < 1.3
    assert power(GREEDY) > 1.8 and power(RANDOM) > 1.8


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("factory", [GREEDY, RANDOM])
def test_adaptive_restarts_pay_under_strong_convexity(factory):
    def error(restart):
        opt = factory(None, 1.0, restart=restart)
        run = drive(opt, F.gradient, START, 4000, extra=lambda y: {"value": F.value(y)})
        return F.value(run.reported[-500:]).mean()

    assert max(error("gradient"), error("function")) < 1e-3 * error(None)


@jax.jit
def _last_residuals(atoms, signals, steps):
    """Relative squared residuals, by plain pursuit and then by the accelerated one."""

    def last(factory, signal, seed):
        opt = factory(atoms, 1.0, key=seed)

        def step(_, carry):
            updates, state = opt.update(carry[1] - signal, *carry)
            return state, carry[1] + updates

        x = vrjax.eval_params(
            *jax.lax.fori_loop(0, steps, step, (opt.init(0 * signal), 0 * signal))
        )
        return jnp.sum((x - signal) ** 2) / jnp.sum(signal**2)

    seeds = jnp.arange(len(signals))
    return [
        jax.vmap(last, (None, 0, 0))(f, signals, seeds) for f in (vrjax.matching_pursuit, GREEDY)
    ]


@pytest.mark.slow
def test_the_default_keeps_up_on_gaussian_atoms_and_wins_on_coherent_ones():
    rng = np.random.default_rng(5)
    gaussian, signals = rng.normal(size=(160, 60)), rng.normal(size=(3, 60))
    gaussian, coherent = (
        a / np.linalg.norm(a, axis=1, keepdims=True)
        for a in (gaussian, gaussian / np.arange(1, 61))
    )
    assert _last_residuals(gaussian, signals, 3000)[1].max() < 1e-25
    plain, fast = _last_residuals(coherent, signals, 20_000)
    assert np.all(fast < 1e-10 * plain)


@pytest.mark.parametrize("factory", [GREEDY, RANDOM])
def test_the_gradient_in_an_orthonormal_basis_is_finite(factory, float32):
    signal = np.arange(1.0, 5)

    def loss(atoms):
        opt = factory(atoms, 1.0, restart=None)
        weights = scan(opt, lambda x, _: x - signal, jnp.zeros(4), 60).state.weights
        return jnp.sum(weights**2)

    gradient = jax.jit(jax.grad(loss))(scipy.linalg.hadamard(4) / 2)
    assert np.isfinite(gradient).all() and np.any(gradient)


def test_takes_an_oracle_and_a_sampler():
    def on_sphere(key):
        z = jax.random.normal(key, (5,))
        return z / jnp.linalg.norm(z)

    opt = GREEDY(None, 1.0, nu=1.0, oracle=lambda g: g, sampler=on_sphere)
    errors, t = F.value(drive(opt, F.gradient, START, 500).reported), np.arange(1, 501)
    assert np.all(errors <= 2 * 5 * (F.solution @ F.solution) / (t * (t + 1)))
