"""The estimators' copy of the data: its shape, its memory and its device."""

import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn import linear_model

from tests.support import data, no_compiling, timed_events
from vrjax.sklearn import Ridge, solving
from vrjax.sklearn.design import design

X, SIGNS = data()


@pytest.fixture
def problems(monkeypatch):
    """The problems that fits go on to solve."""
    seen, make_job = [], solving.make_job
    monkeypatch.setattr(solving, "make_job", lambda p, *rest: seen.append(p) or make_job(p, *rest))
    return seen


@given(st.integers(1, 3000), st.integers(1, 70), st.booleans(), st.booleans())
def test_the_copy_holds_each_live_row_in_its_place_and_no_dead_one(n, d, sparse, newton):
    given = np.arange(1.0, n * d + 1).reshape(n, d)
    live = np.arange(n) % 3 != 1
    matrix, rows = design(
        scipy.sparse.csr_array(given) if sparse else given, live, 2, newton=newton
    )
    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix)
    assert live[rows].all() and (rows[:n] == np.arange(n))[live].all()
    assert len(rows) <= max(1.5 * n, 1024)
    np.testing.assert_array_equal(matrix[:, :d], given[rows])
    assert (matrix[:, d] == 2).all() and not matrix[:, d + 1 :].any()


def test_nearby_row_counts_share_a_program():
    rng, compiled = np.random.default_rng(0), set()
    rows, y = rng.normal(size=(8300, 5)), rng.normal(size=8300)

    for n in np.linspace(7000, 8300, 12, dtype=int):
        first = len(timed_events())
        ours, theirs = (kind().fit(rows[:n], y[:n]) for kind in (Ridge, linear_model.Ridge))
        np.testing.assert_allclose(ours.predict(rows), theirs.predict(rows), atol=1e-12)
        if any(event.endswith("jaxpr_to_mlir_module_duration") for event in timed_events()[first:]):
            compiled.add(n)
    assert 1 <= len(compiled) <= 2


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_fit_copies_large_data_once(dtype, monkeypatch):
    given, y = np.ones((7000, 400), dtype), np.ones(7000)

    def stop(problem, *rest):
        raise InterruptedError(tracemalloc.get_traced_memory()[1], problem.X.values.nbytes)

    monkeypatch.setattr(solving, "make_job", stop)
    monkeypatch.delattr("mmap.MADV_FREE", raising=False)  # tracemalloc sees no mapped memory
    tracemalloc.start()
    with pytest.raises(InterruptedError) as stopped:
        Ridge().fit(given, y)
    tracemalloc.stop()
    peak, stored = stopped.value.args
    assert stored <= peak < 1.15 * 8 * given.size


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_a_row_of_weight_zero_is_gone_whatever_it_holds(form):
    rows, y = X.copy(), SIGNS.copy()
    rows[3], y[3], live = 1e200, -1e200, np.arange(len(y)) != 3
    model = Ridge().fit(form(rows), y, sample_weight=live)
    np.testing.assert_allclose(model.coef_, linear_model.Ridge().fit(X[live], y[live]).coef_)


def test_float64_stays_on_the_host_whatever_device_or_mesh_the_user_has_set(problems, float32):
    host, *others = jax.devices("cpu")
    mesh = jax.sharding.Mesh(np.array(others), ("data",))
    with jax.default_device(others[0]), jax.set_mesh(mesh):
        model = Ridge().fit(X, SIGNS)
        assert jax.config.jax_default_device == others[0]
    assert {device for leaf in jax.tree.leaves(problems[0].X) for device in leaf.devices()} == {
        host
    }
    np.testing.assert_allclose(model.coef_, linear_model.Ridge().fit(X, SIGNS).coef_, atol=1e-12)


@pytest.mark.slow
def test_sparse_folds_with_vocabularies_of_their_own_share_a_program():
    X = scipy.sparse.random_array((1400, 1500), density=0.02, rng=0).tocsr()
    y = np.random.default_rng(0).normal(size=1400)
    Ridge().fit(X[:1350, :1400], y[:1350])
    for n, d in [(1351, 1400), (1345, 1409), (1400, 1395)]:
        with no_compiling():
            ours = Ridge().fit(X[:n, :d], y[:n])
        theirs = linear_model.Ridge().fit(X[:n, :d].toarray(), y[:n])
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
