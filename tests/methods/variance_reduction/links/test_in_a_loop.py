"""The links that take no problem, each held against a NumPy loop."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import sklearn.datasets
from hypothesis import given
from hypothesis import strategies as st

import vrjax
from tests.support import D, N, data, logistic_gradient, logistic_problem

SIZES = np.array([14, 14, 14, 6])  # the last batch is short
M, RATE, START = len(SIZES), 0.4, np.linspace(-1, 1, D)
BATCHES = np.split(np.arange(N), np.cumsum(SIZES)[:-1])
SHARES = np.array([np.isin(np.arange(N), rows) / len(rows) for rows in BATCHES])


def epochs(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.concatenate([rng.permutation(M) for _ in range(count)])


ORDER = epochs(6)


def grad(w, i):
    return logistic_gradient(w, BATCHES[i])


def loss(w, i):
    X, y = data()
    return jnp.asarray(SHARES)[i] @ jnp.logaddexp(0, -y * (X @ w))


def run(link, order=ORDER, unit=1.0, rate=RATE):
    """The link's estimates along SGD, and the last state."""

    def step(carry, i):
        (state, w), value_fn = carry, functools.partial(loss, i=i)
        extra = {"batch_index": i, "batch_weight": unit * jnp.asarray(SIZES)[i]}
        v, state = link.update(jax.grad(value_fn)(w), state, w, value_fn=value_fn, **extra)
        return (state, w - rate * v), v

    (state, _), estimates = jax.lax.scan(step, (link.init(START), jnp.asarray(START)), order)
    return estimates, state


def follow(estimator):
    """The same for a NumPy function `(step, w, batch) -> estimate`."""
    w, estimates = START, []
    for t, i in enumerate(ORDER):
        estimates.append(estimator(t, w, i))
        w = w - RATE * estimates[-1]
    return np.array(estimates)


def svrg(alpha=lambda t: 1):
    starts = []

    def estimate(t, w, i):
        if t % M == 0:
            starts.append(w)
        if t < M:
            return grad(w, i)
        return grad(w, i) - alpha(t) * (grad(starts[-2], i) - logistic_gradient(starts[-2]))

    return estimate


def scsg(stages):
    """Each stage is its B and its number of steps."""
    seen, ends = [], np.cumsum([steps for _, steps in stages])

    def estimate(t, w, i):
        seen.append(w)
        last = np.searchsorted(ends, t, "right") - 1
        if last < 0:
            return grad(w, i)
        first = ends[last] - stages[last][0]
        rows = np.concatenate([BATCHES[j] for j in ORDER[first : ends[last]]])
        return grad(w, i) - grad(seen[first], i) + logistic_gradient(seen[first], rows)

    return estimate


def remembering(renewed):
    """SAGA's form, where `renewed(iterates)` is the point at which a batch is remembered."""
    table, weights, seen = np.zeros((M, D)), np.zeros(M), []

    def estimate(t, w, i):
        seen.append(w)
        weights[i] = SIZES[i]
        v = SIZES[i] * grad(w, i) - table[i] + table.mean(axis=0)
        table[i] = SIZES[i] * grad(renewed(seen), i)
        return v / weights[weights > 0].mean()

    return estimate


def last_stage_mean(seen):
    end = (len(seen) - 1) // 2 * 2
    return np.average(seen[end - 2 : end], axis=0, weights=[0.5, 1]) if end else START


def storm(a):
    last = []

    def estimate(t, w, i):
        v = grad(w, i) + ((1 - a(t)) * (last[1] - grad(last[0], i)) if t else 0)
        last[:] = w, v
        return v

    return estimate


def mars(gamma, b1):
    seen = []

    def estimate(t, w, i):
        seen.append(w)
        return grad(w, i) + gamma * b1 / (1 - b1) * (grad(w, i) - grad(seen[max(t - 1, 0)], i))

    return estimate


def falling(t):
    return 1 / (1 + t / 8.0)


PAIRS = {
    "svrg": lambda: (vrjax.svrg_gradient(steps_per_epoch=M), svrg()),
    "alpha_svrg": lambda: (
        vrjax.svrg_gradient(steps_per_epoch=M, correction_weight=falling),
        svrg(falling),
    ),
    "scsg": lambda: (vrjax.scsg_gradient(snapshot_size=2, inner_steps=3), scsg(8 * [(2, 3)])),
    "growing_scsg": lambda: (
        vrjax.scsg_gradient(snapshot_size=1, growth=2.0, steps_per_epoch=M),
        scsg([(1, 1), (2, 2), (4, 5), *4 * [(4, 4)]]),
    ),
    "saga": lambda: (vrjax.saga_gradient(num_batches=M), remembering(lambda seen: seen[-1])),
    "k_svrg": lambda: (
        vrjax.k_svrg_gradient(num_batches=M, k=2, discount=0.5, pool_size=6),
        remembering(last_stage_mean),
    ),
    "storm": lambda: (vrjax.storm_gradient(falling), storm(falling)),
    "mars": lambda: (vrjax.mars_gradient(0.3, 0.8), mars(0.3, 0.8)),
}


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize("name", PAIRS)
def test_the_estimates_are_the_papers(name):
    link, reference = PAIRS[name]()
    np.testing.assert_allclose(run(link)[0], follow(reference), atol=1e-7)


@jax.jit
def at_rest(order, unit):
    """With no steps, each link's estimates and the variance that it says it removed."""
    links = (
        vrjax.svrg_gradient(steps_per_epoch=M),
        vrjax.saga_gradient(num_batches=M),
        vrjax.k_svrg_gradient(num_batches=M, k=2, pool_size=2),
    )
    return [run(link, order, unit, rate=0.0)[0] for link in links]


@given(st.integers(0, 1000), st.floats(1e-3, 1e3))
def test_after_an_epoch_at_rest_the_estimate_is_the_full_gradient(seed, unit):
    for estimates in at_rest(epochs(2, seed), unit):
        np.testing.assert_allclose(estimates[M:], [logistic_gradient(START)] * M, atol=1e-12)


def test_variance_removed_is_the_share_that_a_weight_leaves():
    def removed(alpha):
        link = vrjax.svrg_gradient(steps_per_epoch=M, correction_weight=alpha)
        return optax.tree.get(run(link, epochs(200), rate=0.0)[1], "variance_removed")

    alphas = np.array([0, 0.5, 1, 3])
    np.testing.assert_allclose(jax.vmap(removed)(alphas), 1 - (1 - alphas) ** 2, atol=1e-5)


def test_a_snapshot_that_the_caller_sets_costs_one_more_gradient():
    opt, calls = optax.chain(optax.identity(), vrjax.svrg_gradient()), []

    def grad_fn(w):
        calls.append(w)
        return grad(np.asarray(w), 1), "aux"

    fresh = opt.init(START)
    state = vrjax.set_snapshot(fresh, -START, logistic_gradient(-START))
    found = opt.update(grad(START, 1), state, START, grad_fn=grad_fn)[0]
    np.testing.assert_allclose(found, grad(START, 1) - grad(-START, 1) + logistic_gradient(-START))
    assert len(calls) == 1
    unchanged = opt.update(grad(START, 1), fresh, START, grad_fn=grad_fn)[0]
    np.testing.assert_array_equal(unchanged, grad(START, 1))
    with pytest.raises(ValueError, match="gradient has shape"):
        vrjax.set_snapshot(fresh, START, START[1:])
    with pytest.raises(ValueError, match="holds no vrjax"):
        vrjax.set_snapshot(START, fresh, START)


@pytest.mark.slow
def test_solve_counts_the_gradients_of_a_link():
    opt = optax.chain(vrjax.storm_gradient(), optax.sgd(0.1))
    result = vrjax.solve(logistic_problem(), opt, batch_size=4, tol=0, max_passes=6)
    np.testing.assert_allclose(result.trace.passes, [0, 2, 4, 6])


def call(link, **extra):
    return jax.eval_shape(lambda w: link.update(w, link.init(w), w, **extra), START)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: call(vrjax.storm_gradient()), r"value_fn=lambda p: loss\(p, batch\)"),
        (lambda: call(vrjax.saga_gradient(num_batches=2)), r"params, batch_index=i\)"),
        (lambda: call(vrjax.saga_gradient(num_batches=2), batch_index=2), "from 0 to 1"),
        (lambda: call(vrjax.saga_gradient(num_batches=2), batch_index=0.5), "one integer"),
        (lambda: call(vrjax.mars_gradient(), value_fn=1.0), "must be a function"),
        (lambda: call(vrjax.mars_gradient(), value_fn=lambda w: w), "as grad_fn="),
        (lambda: call(vrjax.mars_gradient(), grad_fn=jnp.sum), "as value_fn="),
        (lambda: call(vrjax.saga_gradient(num_batches=2), batch_index=0, batch_weight=-1), "neg"),
        (lambda: vrjax.saga_gradient(), r"num_batches=len\(batches\)"),
        (lambda: vrjax.svrg_gradient(batch_size=32), "needs a problem"),
        (lambda: vrjax.svrg_gradient(logistic_problem(), steps_per_epoch=2), "its own batches"),
        (lambda: vrjax.svrg_gradient(steps_per_epoch=0), "at least 1"),
        (lambda: vrjax.scsg_gradient(snapshot_size=4, inner_steps=3), "at least snapshot_size"),
        (lambda: vrjax.k_svrg_gradient(num_batches=4, pool_size=1), "at least 2"),
        (lambda: vrjax.storm_gradient(1.5), "at most 1"),
    ],
)
def test_misuse_is_explained(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()


def test_a_traced_index_out_of_range_gives_nan():
    estimates = run(vrjax.saga_gradient(num_batches=M - 1), np.arange(M))[0]
    assert np.isfinite(estimates[:-1]).all() and np.isnan(estimates[-1]).all()


def test_a_link_inside_a_mask_is_shown_the_other_params():
    opt = optax.masked(vrjax.storm_gradient(0.5), {"a": True, "b": False})

    @functools.partial(jax.jit, static_argnums=0)
    def second_estimate(shown):
        state = opt.init({"a": 0.0, "b": 0.0})
        for params, scale in [({"a": 1.0, "b": 2.0}, 1), ({"a": 3.0, "b": 5.0}, 2)]:

            def value_fn(p, scale=scale):
                return scale * p["b"] * p["a"] ** 2 / 2

            extra = {"value_fn": value_fn, **({"all_params": params} if shown else {})}
            v, state = opt.update(jax.grad(value_fn)(params), state, params, **extra)
        return v["a"]

    assert second_estimate(True) == 30 + (2 - 10) / 2
    with pytest.raises(ValueError, match="all_params=params"):
        second_estimate(False)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "count", "bound"), [("svrg", 60, 1e-9), ("saga", 100, 1e-7), ("k_svrg", 100, 1e-7)]
)
def test_a_constant_step_reaches_the_optimum_on_digits(name, count, bound):
    X, y = sklearn.datasets.load_digits(return_X_y=True)
    X, y, n, steps = X / 16, np.where(y < 5, 1.0, -1.0), len(y), -(-len(y) // 32)

    def objective(w, rows=slice(None), mask=None):
        losses = jnp.logaddexp(0, -jnp.asarray(y)[rows] * (jnp.asarray(X)[rows] @ w))
        return jnp.average(losses, weights=mask) + 1e-2 / 2 * w @ w

    sizes = {"steps_per_epoch" if name == "svrg" else "num_batches": steps}
    opt = optax.chain(getattr(vrjax, f"{name}_gradient")(**sizes), optax.sgd(0.3))

    def error(schedule):
        def step(carry, batch):
            (state, w), (i, rows) = carry, batch
            value_fn = functools.partial(objective, rows=rows % n, mask=rows < n)
            extra = {"value_fn": value_fn, "batch_index": i, "batch_weight": jnp.sum(rows < n)}
            updates, state = opt.update(jax.grad(value_fn)(w), state, w, **extra)
            return (state, w + updates), None

        w = jnp.zeros(64)
        return objective(jax.lax.scan(step, (opt.init(w), w), schedule)[0][1]) - optimum

    def loader(rng):
        """SVRG gets new batches in each epoch, and the others fixed ones in a new order."""
        for epoch in range(count):
            if name == "svrg" or epoch == 0:
                batches = np.append(rng.permutation(n), np.arange(n, 32 * steps)).reshape(-1, 32)
            yield from ((i, batches[i]) for i in rng.permutation(steps))

    both, options = jax.jit(jax.value_and_grad(objective)), {"ftol": 0, "gtol": 1e-10}
    optimum = scipy.optimize.minimize(
        both, np.zeros(64), jac=True, method="L-BFGS-B", options=options
    ).fun
    for seed in range(3):
        schedule = tuple(map(np.array, zip(*loader(np.random.default_rng(seed)), strict=True)))
        assert abs(jax.jit(error)(schedule)) < bound


@pytest.mark.parametrize("factory", [vrjax.saga_gradient, vrjax.k_svrg_gradient])
def test_a_batch_of_weight_zero_does_not_shrink_the_estimate(factory):
    link, weights = factory(num_batches=3), jnp.array([2.0, 0, 6])
    slopes = jnp.array([1.0, 100, 5])

    def step(state, i):
        extra = {"batch_index": i, "batch_weight": weights[i], "value_fn": lambda w: slopes[i] * w}
        return link.update(slopes[i], state, jnp.zeros(()), **extra)[::-1]

    estimates = jax.lax.scan(step, link.init(jnp.zeros(())), jnp.arange(9) % 3)[1]
    np.testing.assert_allclose(estimates[3:], np.average(slopes, weights=weights), rtol=1e-6)
