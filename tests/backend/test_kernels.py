import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax
from vrjax.backend import kernels
from vrjax.backend.kernels import as_one_kernel
from vrjax.methods.stages import adapter


@pytest.fixture(autouse=True)
def _on_any_release(monkeypatch):
    monkeypatch.setattr(kernels, "merges_loops", lambda: True)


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
    monkeypatch.setattr(adapter, "as_one_kernel", lambda step, x: calls.append(1) or step(x))
    expected = jax.jit(jax.value_and_grad(trained))(0.01)
    assert calls
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("classes", [None, 3])
def test_the_snapshot_of_a_loop_of_tiny_steps_is_the_gradient(classes):
    rng, shape = np.random.default_rng(0), () if classes is None else (classes,)
    X, y, w = (rng.normal(size=size) for size in ((5000, 16), (5000, *shape), (16, *shape)))
    state = jax.jit(vrjax.svrg(vrjax.glm(X, y), batch_size=2).init)(w)
    np.testing.assert_allclose(state.inner.snapshot.gradient, X.T @ (X @ w - y) / 5000)
    np.testing.assert_allclose(state.inner.snapshot.objective, np.sum((X @ w - y) ** 2) / 10_000)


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
