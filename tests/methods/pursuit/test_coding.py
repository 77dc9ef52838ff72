import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from sklearn.datasets import load_wine
from sklearn.linear_model import orthogonal_mp

import vrjax
from tests.support import no_compiling
from vrjax.methods.pursuit import coding

RNG = np.random.default_rng(0)
ATOMS = RNG.normal(size=(30, 12)) + 1
ATOMS /= np.linalg.norm(ATOMS, axis=1, keepdims=True)
SIGNALS = RNG.normal(size=(21, 12))


def test_agrees_with_scikit_learn_on_a_count_and_on_a_residual():
    expected = orthogonal_mp(ATOMS.T, SIGNALS.T, n_nonzero_coefs=5).T
    np.testing.assert_allclose(vrjax.sparse_code(SIGNALS, ATOMS, nonzeros=5), expected, atol=1e-10)
    found = jax.jit(lambda s, a, tol: vrjax.sparse_code(s, a, tol=tol))(SIGNALS, ATOMS, 0.5)
    np.testing.assert_allclose(found, orthogonal_mp(ATOMS.T, SIGNALS.T, tol=0.5).T, atol=1e-9)
    assert len(set(np.count_nonzero(found, axis=1))) > 2


def test_the_length_of_an_atom_changes_only_its_weight():
    lengths = np.geomspace(1e-3, 1e3, 30)
    found = vrjax.sparse_code(SIGNALS, ATOMS * lengths[:, None], 5)
    np.testing.assert_allclose(found * lengths, vrjax.sparse_code(SIGNALS, ATOMS, 5), atol=1e-10)


def test_blocks_and_leading_axes_keep_the_order(monkeypatch):
    expected = vrjax.sparse_code(SIGNALS, ATOMS, 5)
    monkeypatch.setattr(coding, "_SCRATCH", 400)
    found = vrjax.sparse_code(SIGNALS.reshape(3, 7, 12), ATOMS, 5)
    np.testing.assert_allclose(found.reshape(21, 30), expected, atol=1e-12)
    assert jax.eval_shape(lambda: vrjax.sparse_code(SIGNALS[0], ATOMS)).shape == (30,)
    assert jax.eval_shape(lambda: vrjax.sparse_code(SIGNALS[:0], ATOMS)).shape == (0, 30)


def test_stops_when_no_atom_helps_in_float32(float32):
    atoms = np.vstack([np.zeros(12), ATOMS[:2], ATOMS[:2]])
    signals = np.stack([np.zeros(12), 3 * ATOMS[1], SIGNALS[0]])
    codes = np.asarray(vrjax.sparse_code(signals, atoms, 5))
    assert codes.dtype == np.float32 and np.count_nonzero(codes, axis=1).tolist() == [0, 1, 2]
    best = np.linalg.lstsq(atoms.T, signals.T, rcond=1e-10)[0].T
    np.testing.assert_allclose(codes @ atoms, best @ atoms, atol=1e-5)


def test_plain_pursuit_equals_a_loop():
    expected = np.zeros((21, 30))
    for code, signal in zip(expected, SIGNALS, strict=True):
        for _ in range(6):
            residual = signal - code @ ATOMS
            best = np.argmax(np.abs(ATOMS @ residual))
            code[best] += (residual @ residual > 3) * ATOMS[best] @ residual
    found = vrjax.sparse_code(SIGNALS, 2 * ATOMS, 6, tol=3.0, method="matching")
    np.testing.assert_allclose(2 * found, expected, atol=1e-12)


@pytest.mark.slow
def test_takes_sparse_atoms_whose_entries_repeat():
    half = scipy.sparse.random(100, 200, 0.01, random_state=0, format="coo")
    places = np.tile(np.stack([half.row, half.col], axis=1), (2, 1))
    atoms = BCOO((np.append(half.data, np.ones(half.nnz)), places), shape=half.shape)
    dense, signals = np.asarray(atoms.todense()), np.random.default_rng(0).normal(size=(4, 200))
    expected = vrjax.sparse_code(signals, dense, 5)
    np.testing.assert_allclose(vrjax.sparse_code(signals, atoms, 5), expected, atol=1e-12)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["orthogonal", "matching"])
def test_the_gradient_equals_finite_differences(method):
    def loss(signals, atoms):
        return (vrjax.sparse_code(signals, atoms, 5, method=method) ** 3).sum()

    ds, da = np.cos(SIGNALS) * 1e-7, np.sin(9 * ATOMS) * 1e-7
    by_signals, by_atoms = jax.jit(jax.grad(loss, (0, 1)))(SIGNALS, ATOMS)
    change = float(loss(SIGNALS + ds, ATOMS + da) - loss(SIGNALS - ds, ATOMS - da)) / 2
    assert np.vdot(by_signals, ds) + np.vdot(by_atoms, da) == pytest.approx(change, rel=1e-5)


def test_every_type_of_tol_shares_a_program():
    expected = vrjax.sparse_code(SIGNALS, ATOMS, tol=1.0)
    with no_compiling():
        for tol in (1, np.float32(1), np.float64(1)):
            np.testing.assert_array_equal(vrjax.sparse_code(SIGNALS, ATOMS, tol=tol), expected)


def test_bad_input_is_named():
    for arguments, options, words in [
        ((SIGNALS, ATOMS.T), {}, "same width"),
        ((SIGNALS * np.nan, ATOMS), {}, "signals must be finite"),
        ((np.ma.masked_less(SIGNALS, 0), ATOMS), {}, "signals has masked entries"),
        ((SIGNALS, ATOMS, 0), {}, "nonzeros must be at least 1"),
        ((SIGNALS, ATOMS), {"tol": -1}, "tol must not be negative"),
        ((SIGNALS, ATOMS), {"method": "omp"}, "Unknown method"),
        ((SIGNALS, ATOMS), {"method": "matching", "tol": 1}, "give nonzeros"),
    ]:
        with pytest.raises(ValueError, match=words):
            vrjax.sparse_code(*arguments, **options)


def test_float32_reaches_tol_among_atoms_that_are_nearly_alike(float32):
    rows = load_wine().data
    codes = np.asarray(vrjax.sparse_code(rows[:60], rows[60:], tol=0.01), float)
    assert np.sum((codes @ rows[60:] - rows[:60]) ** 2, axis=1).max() <= 0.0101


def test_warns_of_the_signals_that_cannot_reach_tol():
    with pytest.warns(UserWarning, match="2 of 3 signals cannot reach tol"):
        vrjax.sparse_code(np.vstack([SIGNALS[:2], ATOMS[0] - ATOMS[3]]), ATOMS[:4], tol=0.0)
