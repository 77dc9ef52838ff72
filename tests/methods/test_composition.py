"""The methods inside optax's own wrappers, each held against the same method run bare."""

import chex
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vrjax
from tests.driving import drive, quadratic, scan
from tests.support import L2, D, data, logistic_optimum, logistic_problem, stepped
from vrjax.backend.releases import enable_x64

F, STEPS = quadratic(), 12
L1 = vrjax.penalties.l1(0.01)
ATOMS = np.random.default_rng(0).normal(size=(8, 5)) / 2


def _cases(quick, slow):
    marked = [pytest.param(f, id=name, marks=pytest.mark.slow) for name, f in slow.items()]
    return [pytest.param(f, id=name) for name, f in quick.items()] + marked


_QUICK = {
    "accelerated": lambda rate: vrjax.accelerated_dual_averaging(1 / rate, L1),
    "online_to_batch": lambda rate: vrjax.online_to_batch(optax.adam(rate)),
}
_SLOW = {
    "ftrl": lambda rate: vrjax.optimistic_ftrl(rate, penalty=L1),
    "dual_averaging": lambda rate: vrjax.dual_averaging(rate, L1),
    "anytime": lambda rate: vrjax.anytime_online_to_batch(optax.sgd(rate), weights="linear"),
    "linear_rate": lambda rate: vrjax.accelerated_dual_averaging(1 / rate, strong_convexity=0.1),
    "universal": lambda rate: vrjax.universal_dual_averaging(4 * rate, L1),
    "matching": lambda rate: vrjax.matching_pursuit(ATOMS, 1 / rate),
    "random": lambda rate: vrjax.random_pursuit(None, 1 / rate),
    "greedy_accelerated": lambda rate: vrjax.accelerated_matching_pursuit(None, 1 / rate),
    "random_accelerated": lambda rate: vrjax.accelerated_random_pursuit(ATOMS, 1 / rate),
}
every_gradient_method = pytest.mark.parametrize("make", [*_QUICK.values(), *_SLOW.values()])
ON_PROBLEM = _cases(
    {"svrg": vrjax.svrg},
    {
        name: getattr(vrjax, name)
        for name in ("saga", "dasvrda", "svrda", "variance_reduced_dual_averaging")
    },
)


def gradient(x, step=None):
    return (x - F.solution.astype(x.dtype)) @ F.hessian.astype(x.dtype)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("make", _cases(_QUICK, _SLOW))
def test_gradient_methods_are_unchanged_by_optax_wrappers(make):
    def clipped(x, step):
        return gradient(x) / jnp.maximum(1, jnp.linalg.norm(gradient(x)) / 0.3)

    def on_part(opt):
        tree = {"w": jnp.zeros(5), "rest": {"b": jnp.zeros(())}}
        run = scan(opt, lambda p, _: {"w": gradient(p["w"]), "rest": {"b": 1.0}}, tree, STEPS)
        return run.reported["w"], run.reported["rest"]["b"]

    def runs(x):
        opt, other = make(0.5), vrjax.anytime_online_to_batch(optax.sgd(2.0))
        twice, guarded = optax.MultiSteps(opt, 2), optax.apply_if_finite(opt, 3)
        injected = optax.inject_hyperparams(make)(optax.constant_schedule(0.5))
        spoilt = scan(guarded, lambda x, t: gradient(x) + jnp.where(t % 2, 0, jnp.nan), x, 24)
        halves = scan(twice, lambda x, t: gradient(x) + (-1) ** t, x, 24)
        masked = on_part(optax.masked(opt, {"w": True, "rest": False}))
        parted = on_part(optax.partition({"a": opt, "b": other}, {"w": "a", "rest": "b"}))
        same = [scan(injected, gradient, x, STEPS).reported, masked[0], parted[0]]
        same += [spoilt.reported[1::2], halves.reported[1::2]]
        chain = optax.chain(optax.clip_by_global_norm(0.3), opt)
        bare = jax.vmap(lambda clip: scan(opt, _either(clip, clipped), x, STEPS).reported)
        return bare(jnp.arange(2)), same, scan(chain, gradient, x, STEPS).reported, masked, parted

    (bare, bare_clipped), same, chained, masked, parted = jax.device_get(jax.jit(runs)(np.zeros(5)))
    assert F.value(bare[-1]) < F.value(np.zeros(5)) and np.abs(bare - bare_clipped).max() > 1e-4
    for reported in same:
        np.testing.assert_allclose(reported, bare, atol=1e-6)  # MultiSteps rounds to float32
    np.testing.assert_allclose(chained, bare_clipped, atol=1e-9)
    np.testing.assert_allclose(masked[1], np.arange(1, STEPS + 1))
    np.testing.assert_allclose(parted[1], -np.arange(1, STEPS + 1))


def _either(clip, clipped):
    return lambda x, step: jnp.where(clip, clipped(x, step), gradient(x))


@pytest.mark.parametrize("make", _cases(_QUICK, _SLOW))
def test_float32_lanes_follow_float64_and_zero_gradients_do_nothing(make):
    def lanes(x):
        def lane(rate, scale):
            chain = optax.chain(optax.clip_by_global_norm(1.0), make(rate))
            return scan(chain, lambda x, _: scale * gradient(x), x, STEPS)

        return jax.vmap(lane)(jnp.array([0.25, 0.5], x.dtype), jnp.array([1, 0], x.dtype))

    alone = drive(
        optax.chain(optax.clip_by_global_norm(1.0), make(0.25)), gradient, np.zeros(5), 12
    )
    with enable_x64(False):
        single = jax.device_get(jax.jit(lanes)(np.zeros(5, np.float32)))
    assert single.reported.dtype == np.float32
    np.testing.assert_allclose(single.reported[0], alone.reported, atol=1e-3)
    np.testing.assert_array_equal(single.reported[1], 0)
    chex.assert_tree_all_finite(single.state)


@every_gradient_method
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32])
def test_narrow_params_keep_their_dtype_and_params_are_required(make, dtype):
    params = {"a": jax.ShapeDtypeStruct((2, 2), dtype), "b": jax.ShapeDtypeStruct((), jnp.float32)}
    opt = make(0.5)
    state = jax.eval_shape(opt.init, params)
    updates, after = jax.eval_shape(opt.update, params, state, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(after, state)
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        jax.eval_shape(vrjax.eval_params, state, params), params
    )
    with pytest.raises(ValueError, match="needs the current params"):
        opt.update(params, state)


def test_a_scheduled_rate_equals_an_injected_one():
    schedule = optax.linear_schedule(0.5, 0.1, STEPS)
    direct = drive(vrjax.dual_averaging(schedule, L1), gradient, np.zeros(5), STEPS)
    injected = optax.inject_hyperparams(vrjax.dual_averaging)(schedule, penalty=L1)
    np.testing.assert_allclose(drive(injected, gradient, np.zeros(5), STEPS).params, direct.params)


@pytest.mark.parametrize("factory", [vrjax.proximal, vrjax.proximal_adam, vrjax.dual_averaging])
def test_an_injected_warm_up_may_start_at_zero(factory):
    schedule, start = optax.linear_schedule(0.0, 0.1, STEPS), np.zeros(5)
    injected = optax.inject_hyperparams(lambda rate: factory(rate, L1))(schedule)
    assert injected.init(start).hyperparams["rate"] == 0
    ours, direct = (drive(o, gradient, start, STEPS) for o in (injected, factory(schedule, L1)))
    np.testing.assert_allclose(ours.params, direct.params, equal_nan=False)
    with pytest.raises(ValueError, match="must be positive"):
        factory(0.0, L1)


ROWS = np.random.default_rng(0).integers(48, size=(STEPS, 4))


def feed_rows(opt, problem, rows, spoil=lambda step: 0):
    """A loop that chooses the rows and takes the gradient itself."""

    def step(carry, item):
        (state, w), (count, chosen) = carry, item
        grads = problem.gradient(w, chosen) + spoil(count)
        updates, state = opt.update(grads, state, w, indices=chosen)
        return (state, w + updates), vrjax.eval_params(state, w + updates)

    start = jnp.zeros(D, problem.dtype)
    return jax.lax.scan(step, (opt.init(start), start), (jnp.arange(len(rows)), rows))[1]


@pytest.mark.parametrize("factory", ON_PROBLEM)
def test_variance_reduced_methods_are_unchanged_by_optax_wrappers(factory):
    problem, doubled = logistic_problem(), np.repeat(ROWS, 2, axis=0)

    def make(rate):
        return factory(problem, learning_rate=rate, batch_size=4)

    def runs():
        opt = make(0.2)
        guarded = optax.apply_if_finite(optax.chain(opt, optax.clip_by_global_norm(1e3)), 3)
        return (
            jax.vmap(lambda rate: feed_rows(make(rate), problem, ROWS))(jnp.array([0.2, 0.1])),
            feed_rows(optax.inject_hyperparams(make)(optax.constant_schedule(0.2)), problem, ROWS),
            feed_rows(guarded, problem, doubled, lambda t: jnp.where(t % 2, 0, jnp.nan))[1::2],
            feed_rows(optax.MultiSteps(opt, 2), problem, doubled, lambda t: (-1) ** t)[1::2],
        )

    (bare, slower), *wrapped = jax.device_get(jax.jit(runs)())
    assert np.linalg.norm(bare[-1]) > np.linalg.norm(slower[-1]) > 0
    for reported in wrapped:
        np.testing.assert_allclose(reported, bare, atol=1e-6)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize(
    "link", _cases({"svrg": vrjax.svrg_gradient}, {"saga": vrjax.saga_gradient})
)
def test_a_link_with_a_clip_and_a_schedule_finds_the_optimum(link, x64):
    def run(problem, seed):
        schedule = optax.linear_schedule(0.05, 0.4, 50)
        opt = optax.chain(
            link(problem, batch_size=4, key=seed),
            optax.clip_by_global_norm(0.5),
            vrjax.proximal(schedule, problem.penalty),
        )
        return scan(opt, lambda *_: None, problem.initial_params(), 600).reported[-1]

    with enable_x64(x64):
        found = jax.jit(jax.vmap(run, (None, 0)))(logistic_problem(), jnp.arange(2))
    np.testing.assert_allclose(found, [logistic_optimum()[0]] * 2, atol=1e-6 if x64 else 1e-5)


@pytest.mark.quick_cases(2)
@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("svrg", 3000),
        ("newton_cg", 20),
        ("proximal_newton", 20),
        ("dasvrda", 3000),
        ("catalyst", 6000),
        ("sensitivity_trust_region", 60),
    ],
)
def test_a_method_follows_a_penalty_that_rises_after_it_has_converged(name, steps):
    def make(l1):
        return getattr(vrjax, name)(logistic_problem(l1, L2))

    opt = optax.inject_hyperparams(make)(lambda count: jnp.where(count < steps, 0.001, 0.05))
    seen = drive(opt, lambda *_: None, jnp.zeros(D), 2 * steps).reported
    np.testing.assert_allclose(seen[steps - 1], logistic_optimum(0.001)[0], atol=1e-5)
    np.testing.assert_allclose(seen[-1], logistic_optimum(0.05)[0], atol=1e-5)


def test_newton_takes_one_step_to_each_ridge_of_a_continuation():
    X, y = data()
    strengths = jnp.array([10, 10, 0.01, 1, 1e-4])
    opt = optax.inject_hyperparams(lambda l2: vrjax.proximal_newton(vrjax.glm(X, y, l2=l2)))
    seen = drive(opt(lambda count: strengths[count]), lambda *_: None, jnp.zeros(D), 5).params
    exact = [np.linalg.solve(X.T @ X + len(X) * l2 * np.eye(D), X.T @ y) for l2 in strengths]
    np.testing.assert_allclose(seen, exact, atol=1e-9)


@pytest.mark.quick_cases(1)
@pytest.mark.parametrize("factory", [vrjax.svrg, vrjax.svrg_gradient, vrjax.newton_cg])
def test_update_names_params_that_only_init_could_convert(factory):
    problem = vrjax.glm(*data(), fit_intercept=True)
    opt, plain = factory(problem), (np.zeros(D), 0)
    with pytest.raises(ValueError, match=r"needs params of the form .*LinearModel.*as_params"):
        jax.eval_shape(lambda: stepped(opt, plain, 1))
    with pytest.warns(UserWarning, match="integer params"):
        jax.eval_shape(lambda: stepped(opt, problem.pack(*plain), 1))
    assert (
        jax.eval_shape(lambda: stepped(opt, problem.as_params(plain), 1)).intercept.dtype == float
    )


def test_masks_go_after_a_link_and_never_around_a_method():
    problem = vrjax.glm(*data(), loss="logistic", fit_intercept=True)
    start = problem.initial_params()
    parts = {"fit": vrjax.online_to_batch(optax.sgd(0.5)), "still": optax.set_to_zero()}
    opt = optax.chain(
        vrjax.svrg_gradient(problem, batch_size=4),
        optax.masked(optax.add_decayed_weights(0.05), type(start)(True, False)),
        optax.partition(parts, type(start)("fit", "still")),
    )
    run = drive(opt, lambda *_: None, start, 1500)
    np.testing.assert_allclose(run.params.coef[-1], logistic_optimum(l1=0.0)[0], atol=1e-6)
    np.testing.assert_allclose(run.reported.coef[-1], run.params.coef.sum(axis=0) / 1501)
    assert not run.reported.intercept.any()
    with pytest.raises(ValueError, match="must see all the params"):
        optax.masked(vrjax.svrg(problem), type(start)(True, False)).init(start)


class Network(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(1)(nn.tanh(nn.Dense(8)(x)))[..., 0]


@pytest.mark.parametrize(
    "make",
    _cases(
        {"accelerated": lambda problem: vrjax.accelerated_dual_averaging(1.0)},
        {
            "universal": lambda problem: vrjax.universal_dual_averaging(3.0),
            "pursuit": lambda problem: vrjax.accelerated_matching_pursuit(None, 1.0),
            "svrg_adam": lambda problem: optax.chain(
                vrjax.svrg_gradient(problem), optax.adam(0.02)
            ),
        },
    ),
)
def test_trains_a_flax_model(make, float32):
    X = np.random.default_rng(0).normal(size=(64, 2)).astype(np.float32)
    model, y, rows = Network(), X[:, 0] * X[:, 1] > 0, jnp.arange(64)

    def loss(params, example):
        return optax.sigmoid_binary_cross_entropy(model.apply(params, example[0]), example[1])

    @jax.jit
    def accuracy(key):
        params = model.init(key, X)
        opt = make(vrjax.finite_sum(loss, (X, y.astype(np.float32)), params))
        slope = jax.grad(lambda p: loss(p, (X, y)).mean())
        run = scan(opt, lambda p, _: slope(p), params, 800, lambda _: {"indices": rows})
        return jnp.mean((model.apply(jax.tree.map(lambda a: a[-1], run.reported), X) > 0) == y)

    assert accuracy(jax.random.key(0)) > 0.9
