import re

import jax
import jax.export
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import vrjax
from tests import support
from vrjax.backend import elementary

TRANSCENDENTAL = r"stablehlo\.(log|log_plus_one|exponential|exponential_minus_one|logistic|tanh) "


@pytest.fixture
def as_accelerator(monkeypatch):
    """Take the branches that a TPU would."""
    monkeypatch.setattr(elementary, "by_platform", lambda cpu, other: other())
    yield from afresh()


def afresh():
    functions = [getattr(elementary, name).fun for name in ("log", "log1p", "exp", "expm1")]
    for function in functions:
        function.clear_cache()
    yield
    for function in functions:
        function.clear_cache()


def points(name, dtype):
    tiny = 1e4 * np.finfo(dtype).tiny
    small = np.geomspace(tiny, 0.999, 4001)
    return {
        "log": np.r_[small, 1 / small, np.linspace(0.5, 2, 4001)],
        "log1p": np.r_[0, small, -small, np.linspace(-0.9, 3, 4001), 1 / small],
    }.get(name, np.r_[0, small, -small, np.linspace(-86, 88.7, 8001)]).astype(dtype)


@pytest.mark.parametrize("name", ["log", "log1p"])
def test_a_cpus_series_is_within_a_few_roundings_of_numpy(name):
    x = points(name, np.float64)
    ours, eps = getattr(elementary, name)(x), np.finfo(float).eps
    np.testing.assert_allclose(ours, getattr(np, name)(x), rtol=4 * eps, atol=0)


@pytest.mark.parametrize("name", ["log", "log1p", "exp", "expm1"])
def test_an_accelerators_series_is_within_a_few_roundings_of_numpy(name, as_accelerator):
    x = points(name, np.float32)
    ours, eps = getattr(elementary, name)(x), np.finfo(np.float32).eps
    assert ours.dtype == np.float32
    np.testing.assert_allclose(ours, getattr(np, name)(x.astype(float)), rtol=3 * eps, atol=0)
    assert np.isnan(getattr(elementary, name)(np.float32([np.nan])))


def test_the_exponential_ends_at_zero_and_infinity(as_accelerator):
    x = np.float32([-np.inf, -200, 200, np.inf])
    assert elementary.exp(x).tolist() == [0, 0, np.inf, np.inf]
    assert elementary.expm1(x).tolist() == [-1, -1, np.inf, np.inf]
    assert elementary.sigmoid(x).tolist() == [0, 0, 1, 1]


def test_a_nan_stays():
    nan = np.array([np.nan])
    assert np.isnan(elementary.log(nan)) and np.isnan(elementary.log1p(nan))


def test_the_derivatives():
    x = np.float64(3.0)
    assert jax.grad(elementary.log)(x) == pytest.approx(1 / 3)
    assert jax.grad(jax.grad(elementary.log1p))(x) == pytest.approx(-1 / 16)
    assert jax.grad(elementary.expm1)(x) == pytest.approx(np.exp(3))
    assert jax.grad(elementary.sigmoid)(np.float64(-800)) == 0


def problem_of(loss):
    X, y = support.data()
    y = y if loss == "logistic" else 1 + np.arange(len(y)) % 3
    return vrjax.glm(X.astype(np.float32), y, loss, l1=0.01, l2=0.01, fit_intercept=True)


def lowered_check(problem):
    def check(problem, params):
        return problem.certify(problem.evaluate(params))

    export = jax.export.export(jax.jit(check), platforms=["tpu"])
    return export(problem, problem.params_shape()).mlir_module()


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson"])
def test_no_certificate_rests_on_a_tpus_own_functions(loss, float32):
    assert not re.search(TRANSCENDENTAL, lowered_check(problem_of(loss)))


def test_float64_is_not_bit_cast_off_the_cpu():
    text = lowered_check(support.logistic_problem())
    assert "f64" in text and "bitcast_convert" not in text


@pytest.mark.parametrize("accelerator", [True, False])
def test_a_gap_survives_a_device_whose_own_functions_are_far_off(accelerator, monkeypatch, request):
    """With a TPU's errors in the device's functions, only the series keep the gap true."""
    for name, units in {"log": 4000, "log1p": 4000, "exp": 240, "expm1": 240}.items():
        exact = getattr(jnp, name)
        monkeypatch.setattr(jnp, name, lambda x, f=exact, u=units: f(x) * (1 - u * 2.0**-24))
    monkeypatch.setattr(elementary, "by_platform", lambda cpu, other: (cpu, other)[accelerator]())
    clearing = afresh()
    next(clearing)
    request.addfinalizer(lambda: next(clearing, None))

    (X, y), (best, optimum) = support.data(), support.logistic_optimum()
    problem = vrjax.glm(X.astype(np.float32), y, "logistic", l1=support.L1, l2=support.L2)
    found = jax.jit(lambda w: problem.certify(problem.evaluate(w)))(np.float32(best))
    assert (abs(found.objective - optimum) <= found.gap) == accelerator


def test_softmax_agrees_with_scipy():
    z = np.array([[0.0, 1000.0, 999.0], [-3.0, 2.0, 0.5]])
    np.testing.assert_allclose(elementary.softmax(z), scipy.special.softmax(z, axis=1))
    np.testing.assert_allclose(elementary.log_softmax(z), scipy.special.log_softmax(z, axis=1))
