"""A problem's memory is its own while it lives, and is free as soon as it does not."""

import gc
import mmap
import weakref

import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import vrjax
from tests import support
from vrjax.data import memory
from vrjax.data.memory import aligned_empty, aligned_together
from vrjax.sklearn import Lasso

recycles = pytest.mark.skipif(not hasattr(mmap, "MADV_FREE"), reason="the system has no lazy free")


@pytest.fixture(autouse=True)
def no_collector():
    """A large array counts for as little as any other object towards the next collection."""
    gc.collect()
    memory._spare.clear()
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("rows", [3, 100_000])
def test_arrays_made_together_are_apart_and_adopted_without_a_copy(rows):
    arrays = aligned_together([((rows, 3), np.int32), ((0, 2), float), ((rows, 5), float)])
    for number, array in enumerate(arrays):
        array[...] = number
    for number, array in ((0, arrays[0]), (2, arrays[2])):
        assert (array == number).all() and array.ctypes.data % 64 == 0
    assert jax.device_put(arrays[2]).unsafe_buffer_pointer() == arrays[2].ctypes.data


@pytest.mark.quick_cases(3)
@pytest.mark.filterwarnings("ignore::vrjax.ConvergenceWarning", "ignore:The best run")
@pytest.mark.parametrize(
    "use",
    [
        vrjax.solve,
        vrjax.svrg,
        lambda problem: vrjax.saga(problem).init(problem.initial_params()),
        lambda problem: vrjax.solve(problem, screening=True),
        lambda problem: vrjax.solve(problem, optax.adam(0.1), max_passes=2),
        lambda problem: vrjax.sweep(problem, "svrg", learning_rate=[0.1, 0.2], max_passes=3),
        lambda problem: vrjax.tune(problem, "svrg", learning_rate=[0.1, 0.2], max_passes=6),
        lambda problem: vrjax.path(problem, l1=[0.1, 0.01]),
        lambda problem: vrjax.cross_validate(problem, l1=[0.1, 0.01]),
    ],
)
def test_a_dropped_problem_is_freed_at_once(use):
    problem = support.logistic_problem()
    matrix = weakref.ref(problem.X.values)
    use(problem)
    del problem
    assert matrix() is None


@pytest.mark.slow
def test_a_fitted_estimator_keeps_no_copy_of_its_data():
    def matrices():
        return sum(array.ndim == 2 for array in jax.live_arrays())

    before = matrices()
    fitted = Lasso(0.01).fit(*support.data())
    assert fitted.coef_.any() and matrices() == before


@recycles
def test_the_next_problem_takes_over_the_memory_and_none_of_its_contents():
    rng = np.random.default_rng(0)
    first = vrjax.glm(np.full((3000, 400), 7.0), np.ones(3000))
    place = first.X.values.unsafe_buffer_pointer()
    del first
    X = scipy.sparse.random_array((5000, 900), density=0.05, format="csr", rng=rng)
    second = vrjax.glm(X, np.ones(5000))
    assert second.X.columns.unsafe_buffer_pointer() == place
    w, u = rng.normal(size=900), rng.normal(size=5000)
    np.testing.assert_allclose(second.X.matvec(w), X @ w, atol=1e-12)
    np.testing.assert_allclose(second.X.rmatvec(u), X.T @ u, atol=1e-12)


@pytest.mark.parametrize("hold", [lambda a: a[-3:], jax.device_put, memoryview])
def test_memory_is_not_handed_out_while_anything_holds_it(hold):
    first = aligned_empty((1 << 20,), float)
    first[...] = 1
    held = hold(first)
    del first
    aligned_empty((1 << 20,), float)[...] = 2
    assert (np.asarray(held) == 1).all()


@recycles
@pytest.mark.parametrize("entries", [1 << 18, 1 << 23])
def test_a_spare_of_another_size_is_let_go(entries):
    aligned_empty((1 << 21,), float)
    (spare,) = map(weakref.ref, memory._spare)
    assert aligned_empty((entries,), float).size == entries and spare() is None


def test_too_much_is_a_memory_error():
    with pytest.raises(MemoryError):
        aligned_empty((1 << 58,), float)
