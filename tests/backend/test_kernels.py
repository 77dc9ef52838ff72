import functools
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax
from vrjax.backend import kernels
from vrjax.backend.kernels import as_one_kernel, small_steps
from vrjax.backend.releases import SPLITS_LOOPS_FOR_THREADS
from vrjax.methods.stages import pace
from vrjax.problems.chunked import evaluate_in_chunks


@pytest.fixture(autouse=True)
def _on_any_release(monkeypatch):
    for module in (kernels, pace):
        monkeypatch.setattr(module, "merges_loops", lambda: True)


def test_it_takes_one_step_under_any_transformation():
    def value(rate, x):
        return as_one_kernel(lambda c: (c[0] + 1, rate * c[1] ** 2), (jnp.int32(0), x))[1]

    rates = jnp.array([2.0, 5.0])
    assert jax.jit(value)(2.0, jnp.array(3.0)) == 18
    both = jax.jit(jax.vmap(jax.grad(value, (0, 1)), (0, None)))(rates, jnp.array(3.0))
    np.testing.assert_array_equal(both, [[9, 9], [12, 30]])
    np.testing.assert_array_equal(jax.vmap(value, (0, None))(rates, jnp.array(3.0)), [18, 45])


def test_a_step_may_change_its_types():
    assert as_one_kernel(lambda x: x / 2, jnp.int32(3)) == 1.5


@pytest.mark.parametrize("method", ["svrg", "saga", "svrg_gradient"])
def test_updates_on_a_large_matrix_and_their_derivatives_are_unchanged(method, monkeypatch):
    rng, calls = np.random.default_rng(0), []
    problem = vrjax.glm(rng.normal(size=(5000, 16)), rng.normal(size=5000), l2=0.1)

    def trained(rate):
        if method.endswith("gradient"):
            opt = optax.chain(getattr(vrjax, method)(problem, batch_size=4), optax.sgd(rate))
        else:
            opt = getattr(vrjax, method)(problem, learning_rate=rate, batch_size=4)

        def step(_, carry):
            updates, state = opt.update(None, *carry)
            return state, carry[1] + updates

        start = problem.initial_params()
        return jnp.sum(jax.lax.fori_loop(0, 20, step, (opt.init(start), start))[1])

    found = jax.jit(trained)(0.01), jax.jit(jax.grad(trained))(0.01)
    monkeypatch.setattr(pace, "as_one_kernel", lambda step, x: calls.append(1) or step(x))
    expected = jax.jit(jax.value_and_grad(trained))(0.01)
    assert calls
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    "method", ["accelerated_dual_coordinate_ascent", "dual_coordinate_ascent", "mirror_descent"]
)
def test_updates_on_many_constraints_are_one_kernel_and_unchanged(method, monkeypatch):
    X, calls = np.random.default_rng(0).normal(size=(5000, 16)), []

    def trained(problem):
        opt, start = getattr(vrjax, method)(problem), problem.initial_params()

        def step(_, carry):
            updates, state = opt.update(None, *carry)
            return state, carry[1] + updates

        return jax.lax.fori_loop(0, 6000, step, (opt.init(start), start))[1]

    problem = vrjax.perceptron(X, X[:, 0] > 0)
    found = trained(problem)
    monkeypatch.setattr(pace, "as_one_kernel", lambda step, x: calls.append(1) or step(x))
    np.testing.assert_allclose(found, trained(problem), rtol=1e-8)
    assert calls and np.mean((X @ found > 0) == (X[:, 0] > 0)) > 0.9


@pytest.mark.parametrize("classes", [None, 3])
def test_the_snapshot_of_a_loop_of_tiny_steps_is_the_gradient(classes):
    rng, shape = np.random.default_rng(0), () if classes is None else (classes,)
    X, y, w = (rng.normal(size=size) for size in ((5003, 16), (5003, *shape), (16, *shape)))
    weights = rng.random(5003) * (rng.random(5003) < 0.9)
    problem = vrjax.glm(X, y, l2=0.2, sample_weight=weights)
    opt = vrjax.svrg(problem, batch_size=2, inner_steps=1, learning_rate=1e-3)
    update, state = jax.jit(opt.update)(None, opt.init(w), w)
    snapshot, w = state.inner.snapshot, w + np.asarray(update)
    errors = X @ w - y
    shares = (errors.T * weights / weights.sum()).T
    np.testing.assert_allclose(snapshot.slopes, errors, atol=1e-12)
    np.testing.assert_allclose(snapshot.gradient, X.T @ shares)
    assert snapshot.objective == pytest.approx(np.sum(shares * errors) / 2 + 0.1 * np.sum(w * w))


@pytest.mark.usefixtures("float32")
def test_thousands_of_chunks_do_not_pile_up_their_roundings():
    problem = vrjax.glm(np.ones((8000, 1000), np.float32), np.full(8000, 0.7, np.float32))
    found = evaluate_in_chunks(problem, problem.initial_params())
    assert float(found.objective) == pytest.approx(0.245, rel=4e-7)
    np.testing.assert_allclose(found.gradient, -0.7, rtol=4e-7)


def walk(loop, table, source, marks):
    """Steps that write one large array, and read it and two others."""

    def step(number, carry):
        rows = (7 * number + 1001 * jnp.arange(3, dtype=jnp.int32)) % len(source)
        total = carry[1] + jnp.sum(jnp.where(marks[rows], source[rows], carry[0][rows]))
        return carry[0].at[rows + 7].set(total), total

    return loop(20, step, (table, jnp.zeros(())))


def test_small_steps_are_those_of_a_plain_loop_under_any_transformation():
    rng = np.random.default_rng(0)
    arrays = rng.random(140_000), rng.random(140_000), rng.random(140_000) < 0.5

    def results(loop):
        run = functools.partial(walk, loop)
        lanes = jax.vmap(run, (None, 0, None))(arrays[0], np.stack(arrays[:2]), arrays[2])
        return run(*arrays), lanes, jax.grad(lambda *a: run(*a)[1], (0, 1))(*arrays)

    arrays = jax.device_put(arrays)
    chex.assert_trees_all_close(
        results(small_steps), results(functools.partial(jax.lax.fori_loop, jnp.int32(0)))
    )


def rivals(program, rows):
    """The pairs of kernels in a loop that take an array of that many rows, and wait for neither."""
    found = []
    for name in re.findall(r"body=(%[\w.-]+)", program):
        body = re.search(rf"\n{re.escape(name)} .*?\n}}", program, re.DOTALL)[0]
        before, large, heavy = {}, set(), []
        for line in body.splitlines()[2:-1]:
            own, *operands = re.findall(r"%[\w.-]+", line.split(", control-")[0])
            before[own] = {*operands}.union(*(before.get(other, ()) for other in operands))
            large |= {own} if re.search(rf"= \w+\[{rows}\b", line) else set()
            if " fusion(" in line and large & {own, *operands}:
                found += [(other, own) for other in heavy if other not in before[own]]
                heavy.append(own)
    return found


@pytest.mark.skipif(not SPLITS_LOOPS_FOR_THREADS, reason="earlier releases merge them anyway")
@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("method", ["saga", "accelerated_sdca", "sag"])
def test_no_two_kernels_of_a_small_step_can_read_large_arrays_at_once(method, monkeypatch):
    rng = np.random.default_rng(0)
    problem = vrjax.glm(rng.normal(size=(20_011, 4)), rng.normal(size=20_011), l2=0.1)

    def stage():
        def run(problem):
            stages = getattr(vrjax, method)(problem, batch_size=4).update.stages
            start = problem.initial_params()
            return stages.advance(stages.blank_state(start), start, problem.y.argmax().astype("i"))

        return jax.jit(run).lower(problem).compile().as_text()

    assert not rivals(stage(), 20_011)
    monkeypatch.setattr(kernels, "SPLITS_LOOPS_FOR_THREADS", False)
    assert rivals(stage(), 20_011)


@pytest.mark.skipif(not SPLITS_LOOPS_FOR_THREADS, reason="earlier releases merge them anyway")
@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["dasvrda", "svrg", "loopless_svrg"])
def test_a_loop_at_the_default_rate_leaves_nothing_for_threads_to_share(method):
    rng = np.random.default_rng(0)
    problem = vrjax.glm(rng.normal(size=(100_003, 4)), rng.normal(size=100_003), l2=0.1)

    def build(problem):
        return getattr(vrjax, method)(problem, batch_size=4)

    def run(problem, state, params):
        def step(_, carry):
            updates, state = build(problem).update(None, *carry)
            return state, carry[1] + updates

        return jax.lax.fori_loop(0, 9, step, (state, params))

    state = jax.eval_shape(build(problem).init, np.zeros(4))
    program = jax.jit(run).lower(problem, state, np.zeros(4)).compile().as_text()
    assert not rivals(program, 100_003)
    assert 'partitions":["' not in program.partition("ENTRY")[0]


def test_lanes_of_targets_still_share_the_rows_that_a_step_fetches():
    rng = np.random.default_rng(0)
    X, targets = rng.normal(size=(20_011, 7)), rng.normal(size=(3, 20_011))

    def step(y):
        opt = vrjax.saga(vrjax.glm(X, y), batch_size=5, learning_rate=0.1)
        return opt.update(None, opt.init(np.zeros(7)), jnp.zeros(7))[0]

    program = jax.jit(jax.vmap(step)).lower(targets).as_text()
    assert "<5x7xf64>" in program and "<3x5x7xf64>" not in program


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("method", ["svrg", "dasvrda", "s2gd", "svrda", "loopless_svrg"])
def test_a_step_with_the_default_rate_copies_no_array_of_every_row(method):
    rng = np.random.default_rng(0)
    problem = vrjax.glm(rng.normal(size=(5003, 16)), rng.normal(size=5003), l2=0.1)

    def train(problem):
        opt, start = getattr(vrjax, method)(problem), problem.initial_params()

        def step(_, carry):
            updates, state = opt.update(None, *carry)
            return state, carry[1] + updates

        return jax.lax.fori_loop(0, 20, step, (opt.init(start), start))

    program = jax.jit(train).lower(problem).compile().as_text()
    names = re.findall(r"body=(%[\w.-]+)", program)
    bodies = [re.search(rf"\n{re.escape(name)} .*?\n}}", program, re.DOTALL)[0] for name in names]
    (loop,) = (body for body in bodies if " conditional(" in body)
    assert "[5003]" in loop and not re.search(r"\[5003\]\S* copy\(", loop)


@pytest.mark.parametrize("method", ["saga", "svrg"])
def test_each_device_of_a_shard_map_steps_on_its_own_large_problem(method):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20_000, 4)), rng.normal(size=(2, 20_000))

    def step(y, start):
        opt = getattr(vrjax, method)(vrjax.glm(X, y[0]), batch_size=4, learning_rate=0.1)
        return opt.update(None, opt.init(start[0]), start[0])[0][None]

    mesh, split = jax.sharding.Mesh(jax.devices()[:2], "data"), jax.sharding.PartitionSpec("data")
    starts = np.zeros((2, 4))
    found = jax.jit(jax.shard_map(step, mesh=mesh, in_specs=split, out_specs=split))(y, starts)
    np.testing.assert_allclose(found[1:], jax.jit(step)(y[1:], starts[1:]))
