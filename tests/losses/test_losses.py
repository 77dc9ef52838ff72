import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax
from tests.problems.reference import LOSSES, K, examples
from vrjax.losses.catalogue import NAMED, as_loss


def margins(name, values):
    """One margin for each row, or for each row and class."""
    shape = (24, K) if name == "multinomial" else (24,)
    return np.random.default_rng(0).permutation(np.resize(values, np.prod(shape))).reshape(shape)


def parts(loss):
    @jax.jit
    def compute(y, z):
        slope, derivative = loss.slope(y, z), jax.grad(lambda z: loss.value(y, z).sum())(z)
        mismatches = loss.mismatch(y, z, slope), loss.mismatch(y, z, slope / 2)
        return loss.value(y, z), slope, loss.curvature(y, z), derivative, *mismatches

    return lambda y, z: jax.device_get(compute(y, z))


def test_every_loss_has_a_reference():
    assert NAMED.keys() == LOSSES.keys()


@pytest.mark.parametrize("name", LOSSES)
def test_derivatives_and_conjugate_agree_with_the_definition(name):
    y, z, h = examples(name)[1], margins(name, np.linspace(-3.1, 2.9, 23)), 1e-4
    loss, exact = as_loss(name), LOSSES[name][0]
    value, slope, curvature, derivative, at_slope, elsewhere = parts(loss)(y, z)
    step = h * np.eye(K)[0] if name == "multinomial" else h
    up, down, first = exact(y, z + step), exact(y, z - step), (slice(None), 0)[: z.ndim]
    np.testing.assert_allclose(value, exact(y, z), rtol=1e-12)
    np.testing.assert_allclose(slope[first], (up - down) / (2 * h), atol=1e-6)
    np.testing.assert_allclose(curvature[first], (up - 2 * value + down) / h**2, atol=1e-5)
    np.testing.assert_allclose(derivative, slope, atol=1e-12)
    np.testing.assert_allclose(at_slope, 0, atol=1e-12)
    assert elsewhere.min() >= -1e-12 and elsewhere.max() > 0.01
    assert curvature.max() <= (loss.smoothness or np.inf)


@pytest.mark.quick_cases(4)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", LOSSES)
def test_margins_of_a_thousand_are_stable(name, dtype):
    y, z = examples(name)[1], margins(name, [1000.0, -1000.0])
    found = parts(as_loss(name))(y if name == "multinomial" else y.astype(dtype), z.astype(dtype))
    assert all(np.isfinite(part).all() and part.dtype == dtype for part in found)
    rows = {"poisson": z < 0, "gamma": z > 0}.get(name, slice(None))  # no dtype holds exp(1000)
    np.testing.assert_allclose(found[0][rows], LOSSES[name][0](y[rows], z[rows]), rtol=1e-6)
    np.testing.assert_allclose(found[3], found[1], rtol=1e-5, atol=1e-6)


def test_a_tiny_loss_keeps_its_digits():
    z = np.float32([[40, 0], [0, 40]])
    several = jax.jit(vrjax.losses.multinomial().value)(np.arange(2), z)
    two = jax.jit(vrjax.losses.logistic().value)(np.float32(1), z[0, 0])
    np.testing.assert_allclose([*several, two], np.exp(-40), rtol=1e-5)


def test_a_loss_takes_its_own_parameter():
    y, z = np.ones(3), np.array([0.75, -1.0, 5.0])
    huber, hinge = vrjax.losses.huber(delta=2), vrjax.losses.smooth_hinge(width=0.5)
    np.testing.assert_allclose(parts(huber)(y, z)[0], [1 / 32, 2, 6])
    np.testing.assert_allclose(parts(hinge)(y, z)[0], [1 / 16, 1.75, 0])
    assert hinge.smoothness == 2
    assert vrjax.losses.huber(delta=jnp.array(2.0)) is huber
    assert vrjax.losses.huber(delta=1) is as_loss("huber") is as_loss(vrjax.losses.huber)


def test_a_function_becomes_one_loss_with_its_derivatives():
    def quartic(y, z):
        return (z - y) ** 4

    loss = as_loss(quartic)
    found = jax.jit(lambda y, z: [f(y, z) for f in (loss.value, loss.slope, loss.curvature)])
    np.testing.assert_allclose(found(np.ones(2), np.array([3.0, 0])), [[16, 1], [32, -4], [48, 12]])
    assert as_loss(quartic) is loss and loss.name == "quartic" and loss.mismatch is None


@pytest.mark.parametrize(
    "make, cause",
    [
        (lambda: vrjax.losses.huber(delta=0), "delta must be positive"),
        (lambda: vrjax.losses.smooth_hinge(width=[1, 2]), "width must be one number"),
        (lambda: jax.jit(lambda d: vrjax.losses.huber(delta=d))(1.0), "delta .* cannot be traced"),
        (lambda: vrjax.losses.custom("squared"), "must be a function"),
        (lambda: vrjax.losses.custom(lambda y, z: jnp.stack([y, z])), "one number"),
    ],
)
def test_bad_parameters_are_refused(make, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        make()


def test_a_custom_loss_is_not_taken_for_the_built_in_one_of_its_name():
    def squared(y, z):
        return (y * z - 1) ** 4

    problem = vrjax.glm(np.eye(2), np.array([1.0, 2.0]), squared, l2=1.0)
    assert problem.loss.name not in NAMED and not problem.loss.quadratic
