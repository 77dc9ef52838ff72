import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import vrjax
from tests.methods.variance_reduction.runs import START, corrected, watch, whole_stages
from tests.support import L2, N, data, logistic_gradient, logistic_problem, prox
from vrjax.methods.lengths import failures, truncated_geometric
from vrjax.sampling import draws


def draw_many(draw, count=20_000):
    return np.asarray(jax.jit(jax.vmap(lambda key: draw(draws.seed(key))))(jnp.arange(count)))


@pytest.mark.parametrize("mu", [None, 0.3])
def test_s2gd_matches_algorithm_1(mu):
    opt = vrjax.s2gd(
        logistic_problem(), learning_rate=0.2, batch_size=2, inner_steps=6, perturbation=mu
    )
    rows, lengths, params, _ = watch(opt, 60, lambda state: state.inner.length)
    x, left, shrink = START, 0, 1 + 0.2 * (mu or 0)
    for t in range(60):
        if left == 0:
            snapshot, left = x, lengths[t]
        moved = x - 0.2 * (corrected(x, snapshot, rows[t]) - (mu or 0) * START)
        x, left = prox(moved / shrink, 0.2 / shrink), left - 1
        np.testing.assert_allclose(params[t], x, atol=1e-12)
    assert set(lengths) <= set(range(1, 7)) and len(set(lengths)) > 3


def test_stage_lengths_follow_the_geometric_law_of_nu_and_the_step():
    def first_length(key, nu):
        opt = vrjax.s2gd(logistic_problem(), learning_rate=2.0, inner_steps=8, nu=nu, key=key)
        return opt.init(START).inner.length

    lengths = jax.jit(jax.vmap(lambda key: [first_length(key, nu) for nu in (0.0, 0.2, "mu")]))
    for nu, drawn in zip((0, 0.2, L2), lengths(jnp.arange(20_000)), strict=True):
        law = (1 - nu * 2.0) ** (8 - np.arange(1, 9))
        counts = np.bincount(drawn, minlength=9)[1:]
        assert scipy.stats.chisquare(counts, law / law.sum() * 20_000).pvalue > 1e-3


def test_the_law_is_stable_for_millions_of_steps_in_float32():
    m, decays = 5_000_000, np.array([0, 1e-30, 1e-9, 4e-7, 1e-3, 1, 7], np.float32)
    lengths = draw_many(lambda seed: jax.vmap(lambda d: truncated_geometric(seed, m, d))(decays))
    assert lengths.min() >= 1 and (lengths[:, -2:] == m).all()
    for decay, short in zip(decays[:-2].astype(float), m - lengths.T, strict=False):
        law = np.exp(np.arange(m) * np.log1p(-decay))
        assert short.mean() == pytest.approx(law @ np.arange(m) / law.sum(), rel=0.03)


def test_failures_are_geometric_and_may_be_zero():
    counts = draw_many(lambda seed: jnp.stack([failures(seed, p, float) for p in (0.25, 1.0)]))
    np.testing.assert_allclose(
        np.bincount(counts[:, 0])[:3] / 20_000, [1 / 4, 3 / 16, 9 / 64], 0.05
    )
    assert not counts[:, 1].any()


def test_the_perturbed_problem_has_its_ridge_at_the_start_and_on_the_intercept():
    X, y = data()
    opt = vrjax.s2gd(vrjax.glm(X, y, fit_intercept=True), perturbation=0.5)
    start = vrjax.glm(X, y, fit_intercept=True).as_params((START, 2.0))
    coef, intercept = jax.jit(lambda: whole_stages(opt, start, 40)[1])()
    A = np.c_[X, np.ones(N)]
    exact = np.linalg.solve(A.T @ A / N + 0.5 * np.eye(7), A.T @ y / N + 0.5 * np.r_[START, 2])
    np.testing.assert_allclose(np.r_[coef[-1], intercept[-1]], exact, atol=1e-9)


def test_s2gd_plus_matches_algorithm_2_and_pays_no_first_full_gradient():
    opt = vrjax.s2gd_plus(
        logistic_problem(), learning_rate=0.3, sgd_learning_rate=0.1, batch_size=4, inner_steps=5
    )
    rows, passes, params, _ = watch(opt, 27, lambda state: state.passes)
    x = START
    for t in range(27):
        if t < 12:
            x = prox(x - 0.1 * logistic_gradient(x, rows[t]), 0.1)
        else:
            snapshot = x if (t - 12) % 5 == 0 else snapshot  # noqa: F821
            x = prox(x - 0.3 * corrected(x, snapshot, rows[t]), 0.3)
        np.testing.assert_allclose(params[t], x, atol=1e-12)
    np.testing.assert_allclose(passes[[0, 12, 17]], [0, 1, 2 + 20 / N])


@pytest.mark.parametrize(
    "options", [{"nu": -1.0}, {"nu": "lambda"}, {"perturbation": -1.0}, {"inner_steps": 2**31}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        vrjax.s2gd(logistic_problem(), **options)
