"""A sweep over methods and shapes, and what its result knows."""

import dataclasses
import functools
import pathlib

import chex
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest

import vrjax
from tests import support
from vrjax.solvers.grid import archive, running

PROBLEM, RATES = support.logistic_problem(), [0.003, 0.3, 30.0]
HELD_OUT = vrjax.glm(*support.data(seed=1), "logistic")
LIMITS = {"tol": 0, "max_passes": 6, "metrics": {"test": HELD_OUT.loss_value}}
STORED = pathlib.Path(__file__).parent / "sweep-v1.npz"

pytestmark = pytest.mark.filterwarnings("ignore:In . of .* diverged")


@functools.cache
def runs():
    return vrjax.sweep(PROBLEM, ["svrg", "saga"], learning_rate=RATES, seeds=3, **LIMITS)


def test_a_lane_is_found_by_place_or_by_value_and_is_a_solve():
    axes = {name: values.tolist() for name, values in runs().axes.items()}
    assert axes == {"method": ["svrg", "saga"], "learning_rate": RATES, "seeds": [0, 1, 2]}
    lane = runs().sel(method="saga", learning_rate=0.3, seeds=2)
    chex.assert_trees_all_equal(lane, runs()[1, 1, 2])
    alone = vrjax.solve(PROBLEM, "saga", learning_rate=0.3, key=2, **LIMITS)
    np.testing.assert_allclose(lane.params, alone.params, atol=1e-12)
    X, y = support.data(seed=1)
    for result in (lane, alone):
        held_out = np.logaddexp(0, -y * (X @ result.params)).mean()
        assert result.trace.extras["test"][-1] == pytest.approx(held_out)
    with pytest.raises(KeyError, match="No lane has learning_rate=0.5"):
        runs().sel(learning_rate=0.5)


@pytest.mark.parametrize(
    "index, error, words",
    [
        ((0, 0, 0, 0), IndexError, "too many for the axes"),
        ("saga", TypeError, "use sel"),
        (np.ones((2, 3), bool), TypeError, "use to_frame"),
        (slice(0), IndexError, "picks no lane"),
    ],
)
def test_a_bad_index_is_named(index, error, words):
    with pytest.raises(error, match=words):
        runs()[index]


def test_best_goes_by_the_median_and_warns_at_an_edge():
    best = runs().best("learning_rate")
    assert list(best.axes) == ["method", "seeds"] and np.all(best.settings["learning_rate"] == 0.3)
    lucky = np.array(runs().objective)
    lucky[0, 0, 0] = 0
    assert (
        dataclasses.replace(runs(), objective=lucky).best().settings["learning_rate"][0, 0] == 0.3
    )
    with pytest.warns(UserWarning, match="learning_rate=0.3 is the largest for method=svrg"):
        runs()[:, :2].best()


def test_the_table_has_a_row_for_each_lane_and_the_display_is_short():
    frame = runs().to_frame().set_index(["method", "learning_rate", "seeds"])
    assert len(frame) == 18 and frame.objective["saga", 0.3, 1] == runs().objective[1, 1, 1]
    assert len(repr(runs()).splitlines()) == 15 and runs()._repr_html_().count("<tr>") == 13


def test_a_file_gives_back_everything(tmp_path):
    runs().save(tmp_path / "runs.npz")
    loaded = vrjax.load(tmp_path / "runs.npz")
    chex.assert_trees_all_equal(loaded, runs())
    assert loaded.to_frame().equals(runs().to_frame())


def test_a_stored_file_of_format_1_opens():
    stored = vrjax.load(STORED)
    assert stored.axes["learning_rate"].tolist() == RATES and stored.shape == (2, 3, 3)
    lane = stored.sel(method="svrg", learning_rate=0.3, seeds=0)
    assert lane.objective == pytest.approx(float(PROBLEM.objective(lane.params)))
    assert lane.trace.extras["test"][-1] == pytest.approx(float(HELD_OUT.loss_value(lane.params)))


def test_a_damaged_or_later_file_is_refused(tmp_path, monkeypatch):
    whole = STORED.read_bytes()
    flags = whole.rindex(b"PK\x01\x02") + 8  # of the last entry, which then seems encrypted
    for damaged in (whole[:-200], whole[:flags] + b"\x40" + whole[flags + 1 :]):
        (tmp_path / "bad.npz").write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            vrjax.load(tmp_path / "bad.npz")
    monkeypatch.setattr(archive, "VERSION", 0)
    with pytest.raises(ValueError, match="format version 1"):
        vrjax.load(STORED)


def test_an_interruption_keeps_the_lanes_that_are_done(monkeypatch):
    whole = runs()

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(running.Progress, "show", interrupt)
    with pytest.warns(vrjax.ConvergenceWarning, match="Interrupted"):
        part = vrjax.sweep(PROBLEM, ["svrg", "saga"], learning_rate=RATES, seeds=3, **LIMITS)
    np.testing.assert_array_equal(part.params[0], whole.params[0])
    assert np.all(part.status[1] == vrjax.Status.UNFINISHED)


def test_the_picture_shows_each_method_at_its_best():
    ax = vrjax.plot.compare(runs(), y="test", x="seconds")
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["svrg, learning_rate=0.3", "saga, learning_rate=0.3"]
    assert ax.lines[0].get_xdata()[-1] == pytest.approx(runs().seconds[0, 1].max())
    assert len(ax.collections) == 2 and len(vrjax.plot.sweep(runs()).lines) == 2
    plt.close("all")


@pytest.mark.slow
def test_functions_and_shapes_are_axes_too():
    def clipped(problem, learning_rate, batch_size):
        link = vrjax.svrg_gradient(problem, batch_size=batch_size)
        return optax.chain(link, optax.clip(1.0), vrjax.proximal(learning_rate, problem.penalty))

    grid = {"batch_size": [2, 8], "learning_rate": [0.1, 0.3], "tol": 0, "max_passes": 6}
    found = vrjax.sweep(PROBLEM, [clipped, optax.adam], **grid)
    assert found.axes["method"].tolist() == ["clipped", "adam"]
    alone = vrjax.solve(PROBLEM, optax.adam, **grid | {"batch_size": 8, "learning_rate": 0.1})
    np.testing.assert_allclose(found.params[1, 1, 0], alone.params, atol=1e-9)


def test_a_built_chain_refuses_another_strength_and_runs_under_vmap():
    def chain(rate):
        return optax.chain(vrjax.svrg_gradient(PROBLEM), vrjax.proximal(rate, PROBLEM.penalty))

    with pytest.raises(ValueError, match="already holds a penalty"):
        vrjax.sweep(PROBLEM, chain(0.1), l2=[0.1, 1.0])
    lanes = jax.vmap(lambda rate: vrjax.solve(PROBLEM, chain(rate)))(np.array([0.0, 0.3]))
    np.testing.assert_allclose(lanes.objective, [np.log(2), support.logistic_optimum()[1]], 1e-6)


def test_the_name_adam_points_to_optax():
    with pytest.raises(ValueError, match="optax.adam"):
        vrjax.sweep(PROBLEM, "adam", learning_rate=RATES)
