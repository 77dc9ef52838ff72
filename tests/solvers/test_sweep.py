"""Each lane of a sweep is the run that `solve` gives, however the lanes are spread."""

import functools
import math

import chex
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vrjax
from tests import support
from vrjax.engine import tiles
from vrjax.engine.job import make_job

PROBLEM = support.logistic_problem()
GRID = {"seeds": [5, 7], "learning_rate": [0.05, 0.1, 0.3], "tol": 0, "max_passes": 6}


@functools.cache
def lanes():
    return jax.device_get(vrjax.sweep(PROBLEM, "svrg", **GRID))


def test_each_lane_is_a_solve_and_the_axes_are_in_the_order_given():
    assert lanes().params.shape == (2, 3, support.D)
    for i, key in enumerate(GRID["seeds"]):
        for j, rate in enumerate(GRID["learning_rate"]):
            alone = vrjax.solve(PROBLEM, "svrg", tol=0, max_passes=6, key=key, learning_rate=rate)
            np.testing.assert_allclose(lanes().params[i, j], alone.params, atol=1e-12)
            np.testing.assert_allclose(lanes().trace.gap[i, j], alone.trace.gap, atol=1e-12)


@pytest.mark.slow
def test_six_lanes_spread_over_four_devices():
    mesh = jax.make_mesh((2, 2), ("a", "b"))
    with jax.set_mesh(mesh):
        assert vrjax.sweep(PROBLEM, "svrg", mesh=mesh, **GRID).objective.min() > 0
    spread = vrjax.sweep(PROBLEM, "svrg", mesh=mesh, **GRID)
    assert len(spread.params.sharding.device_set) == 4
    chex.assert_trees_all_close(jax.device_get(spread), lanes(), atol=1e-12)


@pytest.mark.slow
def test_a_grid_that_does_not_fit_runs_in_chunks(monkeypatch):
    shapes, tile_shape = [], tiles.tile_shape
    monkeypatch.setattr(tiles, "tile_shape", lambda *a: shapes.append(tile_shape(*a)) or shapes[-1])
    monkeypatch.setattr(tiles, "device_memory", lambda data, mesh: 700_000)
    # Naming a default makes this a program that no other test has compiled.
    chunked = vrjax.sweep(PROBLEM, "svrg", snapshot="last", **GRID)
    assert 1 < math.prod(shapes[0]) < 6
    chex.assert_trees_all_close(jax.device_get(chunked), lanes(), atol=1e-12)


@pytest.mark.slow
def test_chunks_on_a_mesh_under_jit():
    mesh = jax.make_mesh((4,), ("lanes",))
    result = jax.jit(lambda p: vrjax.sweep(p, "svrg", mesh=mesh, chunk_size=1, **GRID))(PROBLEM)
    np.testing.assert_allclose(result.params, lanes().params, atol=1e-12)


@pytest.mark.slow
def test_a_sharded_problem_can_be_swept():
    result = vrjax.sweep(vrjax.shard(PROBLEM), "svrg", l2=[support.L2, 1.0], tol=1e-8)
    optima = [support.logistic_optimum(l2=l2)[1] for l2 in (support.L2, 1.0)]
    np.testing.assert_allclose(result.objective, optima, rtol=2e-8)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.integers(1, 99), st.integers(1, 8))
def test_tiles_respect_the_limit_and_are_no_smaller_than_need_be(grid, limit, devices):
    tile = tiles.tile_shape(tuple(grid), limit, devices)
    assert all(1 <= side <= whole for side, whole in zip(tile, grid, strict=True))
    assert math.prod(tile) <= limit
    assert math.prod(tile) * 2 ** len(grid) >= min(limit, math.prod(grid) / devices)


def test_a_lane_of_a_large_problem_counts_its_per_example_state():
    X, y = support.data(100_000, 2)
    fitting = tiles.lanes_that_fit(make_job(vrjax.glm(X, y), "saga", {}), None)
    assert 1 <= fitting <= tiles.device_memory((), None) / 4 / y.nbytes


@pytest.mark.slow
def test_a_diverging_lane_harms_no_other_and_strengths_can_be_swept():
    X, y = support.data()
    with pytest.warns(vrjax.ConvergenceWarning, match="In 2 of 4 runs, svrg diverged"):
        result = vrjax.sweep(
            vrjax.glm(X, y), "svrg", learning_rate=[0.05, 1e3], l2=[1e-4, 1e-3], tol=1e-12
        )
    assert np.asarray(result.status).tolist() == [[0, 0], [3, 3]]
    assert np.isfinite(result.params).all()
    for params, l2 in zip(np.asarray(result.params)[0], [1e-4, 1e-3], strict=True):
        ridge = np.linalg.solve(X.T @ X / len(y) + l2 * np.eye(support.D), X.T @ y / len(y))
        np.testing.assert_allclose(params, ridge, atol=1e-5)


@pytest.mark.parametrize(
    "options, error, words",
    [
        ({"learning_rate": 0.1}, ValueError, "several values"),
        ({"learning_rate": []}, ValueError, "vector of real numbers"),
        ({"learning_rate": [0.1, -1]}, ValueError, "negative"),
        ({"learning_rate": [0.1, np.nan]}, ValueError, "finite"),
        ({"learning_rte": [0.1, 1]}, TypeError, "Did you mean 'learning_rate'"),
        ({"batch_size": [1, 2.5]}, TypeError, "batch_size must be a Python integer"),
        ({"l1": [0.1, -1]}, ValueError, "l1 must not be negative"),
        ({"seeds": 2, "tol": [0.1, 0.01]}, ValueError, "tol must be one number, which all"),
        ({"seeds": 0}, ValueError, "seeds must be at least 1"),
        ({"seeds": 2, "chunk_size": 0}, ValueError, "chunk_size"),
        ({"seeds": 2, "mesh": "all"}, TypeError, "mesh must be"),
    ],
)
def test_bad_arguments_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        vrjax.sweep(PROBLEM, "svrg", **options)


@pytest.mark.slow
def test_a_swept_strength_is_checked_at_its_lowest_value():
    hinge = vrjax.glm(*support.data(), "hinge")
    assert jax.eval_shape(lambda: vrjax.sweep(hinge, "sdca", l2=[0.1, 1])).gap.shape == (2,)
    with pytest.raises(ValueError, match="l2"):
        vrjax.sweep(hinge, "sdca", l2=[0.0, 1])


def test_lanes_and_rows_cannot_both_be_spread():
    with pytest.raises(ValueError, match="spread already"):
        vrjax.sweep(vrjax.shard(PROBLEM), "svrg", seeds=2, mesh=jax.make_mesh((4,), ("lanes",)))


@pytest.mark.slow
def test_a_table_gives_a_diverged_lane_the_metrics_of_the_point_that_it_returns():
    metrics = {"size": lambda w: abs(w).sum()}
    with pytest.warns(vrjax.ConvergenceWarning, match="diverged"):
        problem = vrjax.glm(*support.data(), l2=0.1)
        runs = vrjax.sweep(problem, "gradient_descent", learning_rate=[1, 30], metrics=metrics)
    np.testing.assert_allclose(runs.columns()["size"], np.abs(runs.params).sum(axis=1))
