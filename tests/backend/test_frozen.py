"""A changed global or closure gives a new program, and leaves an older problem as it was."""

import copy
import pickle
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax
from tests.support import no_compiling
from vrjax.backend.frozen import Frozen, FrozenValues

KNOBS = {"factor": 1.0}
DATA = np.array([1.0, 2.0, 3.0])


def loss(w, x):
    return jnp.sum((w - KNOBS["factor"] * x) ** 2)


@pytest.mark.parametrize(
    "values", [(1.0, 1 + 1e-15), (np.ones(2), np.array([1.0, 2])), (jnp.ones(2), jnp.zeros(2))]
)
def test_functions_are_equal_only_while_they_compute_the_same(values, monkeypatch):
    def nested(w, x):
        return jax.lax.cond(x > 0, lambda: loss(w, x) + jax.nn.relu(x), lambda: x)

    frozen = []
    for value in (*values, values[0]):
        monkeypatch.setitem(KNOBS, "factor", value)
        frozen.append(Frozen(nested, DATA[:2], DATA[0]))
    assert frozen[0] == frozen[2] != frozen[1]


def test_an_array_that_is_changed_in_place_is_noticed(monkeypatch):
    monkeypatch.setitem(KNOBS, "factor", np.ones(1))
    before = Frozen(loss, DATA[:1], DATA[0])
    KNOBS["factor"][0] = 5
    after = Frozen(loss, DATA[:1], DATA[0])
    assert before != after and (before(DATA[:1], DATA[1]), after(DATA[:1], DATA[1])) == (1, 81)
    assert pickle.loads(pickle.dumps(after)) == after


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", ["finite_sum", "glm", "glm in float32"])
def test_each_problem_keeps_the_global_that_it_was_built_with(kind, monkeypatch):
    def margin_loss(y, z):
        return loss(z, y)

    problems = {}
    for factor in (1.0, 5.0):
        monkeypatch.setitem(KNOBS, "factor", factor)
        if kind.startswith("glm"):
            X = np.ones((3, 1), np.float64 if kind == "glm" else np.float32)
            problems[factor] = vrjax.glm(X, DATA, margin_loss)
        else:
            problems[factor] = vrjax.finite_sum(loss, DATA, np.zeros(1))
    for factor, problem in problems.items():
        found = vrjax.solve(problem, "gradient_descent", tol=0, max_passes=20)
        np.testing.assert_allclose(found.params, 2 * factor, rtol=1e-6)


@pytest.mark.slow
def test_a_factory_that_reads_a_global_is_traced_again(monkeypatch):
    def factory():
        return optax.sgd(KNOBS["factor"])

    for factor in (0.25, 0.5):
        monkeypatch.setitem(KNOBS, "factor", factor)
        found = vrjax.solve(vrjax.glm(np.ones((1, 1)), np.ones(1)), factory, tol=0, max_passes=1)
        np.testing.assert_allclose(found.params, factor)


@pytest.mark.slow
def test_the_metric_of_a_cross_validation_is_traced_again(monkeypatch):
    def metric(held_out, params):
        return KNOBS["factor"] * held_out.loss_value(params)

    # The other fold's mean is 3 or 1, and the fit is that over 1 + l2.
    problem, folds = vrjax.glm(np.ones((2, 1)), np.array([1.0, 3.0])), np.arange(2)
    losses = np.array([[0.5, 0.0], [2.5, 8 / 3]]) ** 2 / 2
    for factor, best in ((1.0, 1.0), (-1.0, 2.0)):
        monkeypatch.setitem(KNOBS, "factor", factor)
        found = vrjax.cross_validate(problem, l2=[1.0, 2.0], folds=folds, metric=metric)
        np.testing.assert_allclose(found.losses, factor * losses, atol=1e-9)
        assert found.best["l2"] == best


def test_a_metric_that_is_written_anew_is_the_same_unless_it_calls_the_host():
    def plain(scale):
        return FrozenValues(lambda w: jax.nn.softplus(scale * DATA @ w), DATA)

    class Host:
        def __call__(self, w):
            return w

        def __repr__(self):
            return "Host()"

    def calling(host):
        return FrozenValues(lambda w: jax.pure_callback(host, w, w), DATA)

    assert plain(1) == plain(1) != plain(2)
    assert calling(Host()) != calling(Host()) and calling(lambda w: w) != calling(lambda w: -w)


def test_losses_that_differ_only_in_their_derivatives_are_not_the_same():
    def with_slope(slope):
        function = jax.custom_jvp(lambda w: w)
        function.defjvps(lambda change, *_: slope * change)
        return Frozen(function, DATA)

    assert with_slope(1) != with_slope(2)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_rule_that_changes_under_the_same_function_is_noticed(kind):
    def with_slope(slope):
        if kind == "jvp":
            KNOBS["rule"] = jax.custom_jvp(lambda w: w)
            KNOBS["rule"].defjvps(lambda change, *_: slope * change)
        else:
            KNOBS["rule"] = jax.custom_vjp(lambda w: w)
            KNOBS["rule"].defvjp(lambda w: (w, None), lambda _, pull: (slope * pull,))
        return Frozen(function, DATA, np.int32(1))

    def function(w, place):
        return KNOBS["rule"](w)[place]

    assert with_slope(1) == with_slope(1) != with_slope(2)
    del KNOBS["rule"]


CELLS = {
    "glm": "problem = vrjax.glm(X, DATA, loss, l2=0.1, offset=DATA)",
    "finite_sum": "problem = vrjax.finite_sum(noisy, DATA, 0.0, l2=0.1, key=0)",
    "penalty": "problem = vrjax.glm(X, DATA, penalty=vrjax.penalties.custom(value, prox))",
}
FUNCTIONS = """
def loss(a, b):
    return jax.nn.softplus(scale[0] * (a - b))
def noisy(a, b, key):
    return loss(a, b + jax.random.normal(key))
def value(w):
    return scale[0] * sum(v**2 for v in w) / 2
def prox(w, step):
    return w / (1 + scale[0] * step)
"""


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("kind", CELLS)
def test_a_cell_that_defines_its_functions_again_compiles_nothing(kind, monkeypatch):
    notebook = types.ModuleType("notebook")
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    vars(notebook).update(jax=jax, vrjax=vrjax, X=np.eye(3), DATA=DATA)

    def run(scale, above=""):
        notebook.scale = np.array([scale])
        exec(above + FUNCTIONS + CELLS[kind], vars(notebook))
        return float(vrjax.solve(notebook.problem, "fista", tol=0, max_passes=10).objective)

    first = run(1.0)
    with no_compiling():
        assert run(1.0, above="# a new line") == first
    assert pickle.loads(pickle.dumps(notebook.problem)).num_examples == 3
    assert run(2.0) != pytest.approx(first, rel=0.01)


def test_a_problem_out_of_a_cached_program_is_pickled_by_the_latest_definition(monkeypatch):
    notebook, same = types.ModuleType("notebook"), jax.jit(lambda problem: problem)
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    for _ in range(2):
        exec("def loss(w, x): return (w - x) ** 2", vars(notebook))
        problem = same(vrjax.finite_sum(notebook.loss, DATA, 0.0))
        assert pickle.loads(pickle.dumps(problem)).objective(2.0) == pytest.approx(2 / 3)


@pytest.mark.slow
def test_an_inline_metric_compiles_once():
    def sweep():
        problem, metrics = vrjax.glm(np.eye(3), DATA), {"test": lambda w: DATA @ w}
        limits = {"tol": 0, "max_passes": 1, "metrics": metrics}
        return vrjax.sweep(problem, "gradient_descent", learning_rate=[0.3, 0.6], **limits)

    sweep()
    with no_compiling():
        runs = sweep()
    np.testing.assert_allclose(runs.trace.extras["test"][:, -1], [1.4, 2.8])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["projection", "mirror_map"])
def test_each_interpolation_keeps_the_global_that_it_was_built_with(kind, monkeypatch):
    def at_least(z):
        return jnp.maximum(z, 2 * KNOBS["factor"])

    def centred(theta):
        return jnp.sum((theta - 2 * KNOBS["factor"]) ** 2) / 2

    def link(v):
        return v + 2 * KNOBS["factor"]

    own = {"lower": 3.0, "mirror_map": (centred, link), "strong_convexity": 1.0}
    problems = {}
    for factor in (1.0, 5.0):
        monkeypatch.setitem(KNOBS, "factor", factor)
        given = {"projection": at_least} if kind == "projection" else own
        problems[factor] = vrjax.interpolation(np.eye(2), **given)
    for factor, problem in problems.items():
        wanted = 2 * factor if kind == "projection" else max(2 * factor, 3)
        np.testing.assert_allclose(vrjax.solve(problem).params, wanted, rtol=1e-5)


def test_a_loss_may_be_written_for_float64_alone():
    loss = vrjax.losses.custom(lambda y, z: jax.lax.mul(z - y, np.float64(3)))
    assert loss.value(jnp.ones(1), jnp.zeros(1)) == -3


class Model:
    def __init__(self):
        self.lower = jnp.array(DATA)
        self.problem = vrjax.interpolation(np.eye(3), projection=self.project)

    def project(self, z, i):
        return jnp.maximum(z, self.lower[i])

    def __eq__(self, other):
        raise AssertionError("Under jit, this would compare arrays.")

    __call__ = project


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_an_object_that_holds_its_own_problem_can_be_copied(clone):
    assert clone(Model()).problem.violation(np.zeros(3)) == 3


def test_a_copy_keeps_its_meaning_and_a_module_is_not_compared_with_itself(monkeypatch):
    before = Frozen(loss, DATA[:1], DATA[0])
    monkeypatch.setitem(KNOBS, "factor", 5.0)
    assert copy.deepcopy(before)(DATA[:1], DATA[1]) == 1
    model = Model()
    assert Frozen(model, 0.0, 0) == Frozen(model, 0.0, 0)


def test_a_reference_is_read_when_the_function_runs():
    def reading(reference):
        return FrozenValues(lambda w: w @ reference[...], DATA)

    first, second = (jax.new_ref(jnp.ones(3)) for _ in range(2))
    frozen = reading(first)
    assert frozen != reading(second)
    first[0] = 5.0
    assert frozen(DATA) == 10
