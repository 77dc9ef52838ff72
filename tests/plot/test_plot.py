"""What each plot draws, read back from the axes. The results are made by hand."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest

from vrjax import Result, Status, plot
from vrjax.engine.result import Trace
from vrjax.penalties.penalty import LinearModel

PASSES = np.arange(5.0)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def runs(rates, *, passes=PASSES, params=None, bounded=True, extras=None):
    """Runs whose excess over 1 is `rate ** passes`. A rate above 1 diverges."""
    rates = np.asarray(rates, float)
    excess = rates[..., None] ** passes
    gap = 2 * excess if bounded else np.full_like(excess, np.inf)
    trace = Trace(np.broadcast_to(passes, excess.shape), 1 + excess, gap, extras or {})
    status = np.where(rates > 1, Status.DIVERGED, Status.BUDGET)
    last = trace.objective[..., -1], gap[..., -1], rates < 0, status, trace.passes[..., -1]
    return Result(params, *last, trace, np.zeros_like(rates), "svrg")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def crosses(ax):
    (line,) = (line for line in ax.lines if line.get_marker() == "x")
    return line.get_xydata()


def test_convergence_draws_each_gap_on_the_given_axes():
    _, ax = plt.subplots()
    assert plot.convergence({"fast": runs(0.1), "slow": runs(0.5)}, ax=ax) is ax
    np.testing.assert_allclose(ax.lines[1].get_xydata(), np.c_[PASSES, 2 * 0.5**PASSES])
    assert (legend(ax), ax.get_yscale()) == (["fast", "slow"], "log")


def test_convergence_against_time_and_a_known_optimum():
    ax = plot.convergence({"a": runs(0.1), "b": runs(0.5)}, seconds={"b": 8, "a": 2}, optimum=1)
    np.testing.assert_allclose(ax.lines[1].get_xydata(), np.c_[2 * PASSES, 0.5**PASSES])
    assert ax.get_xlabel() == "seconds"


def test_without_a_gap_the_objective_is_drawn():
    ax = plot.convergence([runs(0.5, bounded=False)])
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 1 + 0.5**PASSES)
    assert (ax.get_ylabel(), legend(ax)) == ("objective", ["svrg"])


def test_the_excess_over_the_best_point_has_no_cliff():
    ax = plot.convergence(runs(0.5), y="excess")
    assert ax.lines[0].get_ydata().min() == 0.5**3 - 0.5**4


def test_the_excess_is_never_measured_from_a_point_that_the_gap_rules_out():
    low = runs(0.01)
    trace = low.trace._replace(objective=low.trace.objective + 5)
    high = dataclasses.replace(low, objective=low.objective + 5, trace=trace)
    first, second = plot.convergence({"low": low, "high": high}, y="excess").lines
    np.testing.assert_allclose(second.get_ydata(), first.get_ydata(), rtol=1e-6)


def test_a_run_of_one_check_is_a_dot():
    assert plot.convergence(runs(0.5, passes=PASSES[:1])).lines[0].get_marker() == "."


def test_seeds_give_a_median_and_a_band_even_when_checked_at_different_passes():
    ax = plot.convergence(runs([0.1, 0.2, 0.5], passes=PASSES * np.array([[1], [1.5], [1]])))
    x, y = ax.lines[0].get_data()
    np.testing.assert_allclose(y[x <= 4], 2 * 0.2 ** x[x <= 4])
    corners = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(corners[corners[:, 0] == 2, 1]), [0.02, 0.5])


def test_a_diverging_curve_is_marked_and_does_not_flatten_the_rest():
    ax = plot.sweep(runs([0.5, 0.1, 1e30]), learning_rate=[0.1, 1, 10])
    ((_, height),) = crosses(ax)
    assert 2 < height < ax.get_ylim()[1] < 1e3
    assert ax.figure.axes[1].get_ylabel() == "learning_rate"


def test_a_heat_map_takes_the_median_over_seeds_wherever_their_axis_is():
    rates = np.array([[0.1, 0.2], [0.3, 2.0], [0.4, 0.5]])
    seeded = np.array([0.9, 1, 1.5])[:, None, None] * rates
    ax = plot.sweep(runs(seeded), seeds=3, learning_rate=[1, 2, 3], l2=[0.1, 1])
    cells = ax.images[0].get_array().T
    np.testing.assert_allclose(cells.compressed(), 2 * rates[rates < 1] ** 4)
    assert crosses(ax).tolist() == [[1, 1]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("learning_rate", "l2")


@pytest.mark.parametrize("kind", ["curves", "heatmap"])
@pytest.mark.parametrize("rates", [[0.5, 0.1], [[0.5, 3]], [np.inf, np.inf]])
def test_any_sweep_can_be_rendered_without_its_options(kind, rates):
    ax = plot.sweep(runs(rates), kind=kind)
    ax.figure.canvas.draw()
    assert ax.has_data()


def test_path_draws_the_coefficients_that_enter():
    coef = np.array([[0, 0, 0], [0, 0, -1], [0.5, 0, -2]])
    result = runs([0.1] * 3, params=LinearModel(coef, np.ones(3)))
    ax = plot.path(result, [1, 0.1, 0.01], names=["a", "b", "c"])
    assert legend(ax) == ["c", "a"]
    assert ax.lines[0].get_xydata().tolist() == [[0.01, -2], [0.1, -1], [1, 0]]
    assert ax.xaxis_inverted() and ax.get_xscale() == "log"


def test_screening_draws_the_free_variables():
    ax = plot.screening(runs(0.5, extras={"active": np.array([90, 90, 40, 7, 7])}))
    assert ax.lines[0].get_ydata().tolist() == [90, 90, 40, 7, 7]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.convergence([]), "empty"),
        (lambda: plot.convergence([1.0]), "must come from solve"),
        (lambda: plot.convergence(runs(0.5), y="gaps"), "Did you mean 'gap'"),
        (lambda: plot.convergence(runs(0.5, bounded=False), y="gap"), "no duality gap"),
        (lambda: plot.convergence([runs(0.5)] * 2, seconds=1.0), "one number for each"),
        (lambda: plot.sweep(runs([0.5, 0.1]), learning_rate=[1, 2, 3]), "grid of shape"),
        (lambda: plot.sweep(runs(0.5)), "one or two options"),
        (lambda: plot.path(runs(0.5)), "one leading axis"),
        (lambda: plot.path(runs([0.5], params=np.ones((1, 2))), [1, 2]), "l1 has shape"),
        (lambda: plot.screening(runs(0.5)), "screening=True"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_each_strength_is_measured_against_its_own_optimum():
    made = runs([[0.1, 0.5], [0.2, 0.4]])
    trace = made.trace._replace(objective=made.trace.objective + np.array([0, 7])[:, None])
    made, grid = dataclasses.replace(made, trace=trace), {"learning_rate": [1, 2], "l2": [0.1, 1]}
    cells = plot.sweep(made, y="excess", **grid).images[0].get_array().T
    np.testing.assert_allclose([cells[1, 0], cells[0, 1]], [0.2**4 - 0.1**4, 0.5**4 - 0.4**4])
    with pytest.raises(ValueError, match="no one optimum"):
        plot.sweep(made, optimum=1, **grid)


def test_final_errors_are_drawn_against_the_step_and_a_metric_like_the_gap():
    made = runs([[0.5, 0.4], [0.1, 3]], extras={"test": np.arange(20.0).reshape(2, 2, 5)})
    ax = plot.sweep(made, kind="final", batch_size=[4, 32], learning_rate=[0.1, 1])
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[0.1, 2 * 0.5**4], [1, 2 * 0.4**4]])
    assert legend(ax) == ["batch_size=4", "batch_size=32", "diverged"]
    ax = plot.convergence(made, y="test")
    assert ax.get_ylabel() == "test" and ax.lines[0].get_ydata()[0] == 7.5
