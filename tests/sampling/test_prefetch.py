import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import vrjax
from tests.support import stepped
from vrjax.methods.stages import pace
from vrjax.sampling import prefetch

N = 20_011
rng = np.random.default_rng(0)
X, y = rng.normal(size=(N, 4)), rng.normal(size=N)


def keyed_loss(w, example, key):
    return (example[0] @ w - example[1] + jax.random.normal(key)) ** 2


PROBLEMS = {
    "dense": lambda: vrjax.glm(X, y, l2=0.1, fit_intercept=True),
    "sparse": lambda: vrjax.glm(scipy.sparse.csr_array(X * (X > -1)), y, l2=0.1),
    "keyed": lambda: vrjax.finite_sum(keyed_loss, (X, y), np.zeros(4), key=0),
}


@pytest.fixture(autouse=True)
def _on_any_release_and_size(monkeypatch):
    monkeypatch.setattr(pace, "merges_loops", lambda: True)
    monkeypatch.setattr(prefetch, "_CACHE", 1)


def by_update(problem, method, rate, key=0):
    opt = getattr(vrjax, method)(problem, batch_size=2, learning_rate=rate, key=key)
    return stepped(opt, problem.initial_params(), 70)


def reads_of_coming_rows(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().as_text().count("s32[64,1]")


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize(
    ("method", "kind"),
    [("saga", "dense"), ("dasvrda", "sparse"), ("svrg", "keyed"), ("scsg", "dense")],
)
def test_the_iterates_do_not_change(method, kind, monkeypatch):
    problem = PROBLEMS[kind]()

    def both():
        def run(problem):
            opt, start = getattr(vrjax, method)(problem, batch_size=2), problem.initial_params()
            staged = opt.update.stages.advance(opt.init(start), start, jnp.int32(70))[1]
            return by_update(problem, method, 0.01), staged

        compiled = jax.jit(run).lower(problem).compile()
        return compiled(problem), "s32[64,1]" in compiled.as_text()

    found, reads = both()
    monkeypatch.setattr(prefetch, "_CACHE", np.inf)
    expected, plain_reads = both()
    assert reads and not plain_reads
    chex.assert_trees_all_close(found, expected, rtol=1e-10)


@pytest.mark.slow
def test_lanes_do_without_it_and_derivatives_pass_through():
    problem, rates = PROBLEMS["dense"](), jnp.array([0.01, 0.02])

    def value(rate, key=0):
        return problem.objective(by_update(problem, "svrg", rate, key))

    assert reads_of_coming_rows(value, rates[0])
    assert not reads_of_coming_rows(jax.vmap(value), rates)
    assert not reads_of_coming_rows(jax.vmap(value), rates, jnp.arange(2))
    above, below = jax.jit(jax.vmap(value))(0.01 + jnp.array([1e-6, -1e-6]))
    np.testing.assert_allclose(jax.jit(jax.grad(value))(0.01), (above - below) / 2e-6, rtol=1e-5)
