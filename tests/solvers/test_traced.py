import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax
from tests.support import data, logistic_problem
from vrjax.solvers import job, loop, traced

X, y = data()


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """Turn the cache on, as on one device. The result lists the programs in it."""
    monkeypatch.setattr(jax, "device_count", lambda: 1)
    values = jax.config.values | {"jax_compilation_cache_dir": str(tmp_path)}
    monkeypatch.setattr(type(jax.config), "values", property(lambda _: values))
    return lambda: sorted((tmp_path / "vrjax-traced").glob("*"))


def attempt(problem, method="auto", **options):
    """Solve as a new process would, with nothing traced yet."""
    program = jax.jit(traced.remembered(job.attempt.plain.__wrapped__))
    return program(job.make_job(problem, method, options), np.float64(np.inf))[0]


def lower(problem, method="auto", **options):
    program = jax.jit(traced.remembered(job.start.plain.__wrapped__))
    program.trace(job.make_job(problem, method, options))


def test_a_kept_program_is_not_traced_again_and_takes_new_numbers(kept, monkeypatch):
    expected = vrjax.solve(logistic_problem(l1=0.05))
    attempt(logistic_problem())
    monkeypatch.setattr(loop, "start", None)
    result = attempt(logistic_problem(l1=0.05))
    assert result.converged and result.method == expected.method
    np.testing.assert_allclose(result.params, expected.params, atol=1e-12)


def test_whatever_shapes_a_program_gives_it_a_file_of_its_own(kept):
    calls = [
        lambda: lower(vrjax.glm(X, y)),
        lambda: lower(vrjax.glm(X[1:], y[1:])),
        lambda: lower(vrjax.glm(X.astype(np.float32), y)),
        lambda: lower(vrjax.glm(X, y, fit_intercept=True)),
        lambda: lower(vrjax.glm(X, y, vrjax.losses.smooth_hinge(width=1.0))),
        lambda: lower(vrjax.glm(X, y, vrjax.losses.smooth_hinge(width=0.5))),
        lambda: lower(vrjax.glm(X, y), "newton_cg"),
        lambda: lower(vrjax.glm(X, y), "newton_cg", inner_steps=7),
    ]
    for count, call in enumerate(calls, 1):
        call()
        assert len(kept()) == count
    calls[5]()
    assert len(kept()) == len(calls)


def test_a_users_function_is_never_kept_even_under_a_borrowed_name(kept):
    @functools.wraps(vrjax.losses.squared().value)
    def loss(y, z):
        return jnp.cosh(z - y)

    lower(vrjax.glm(X, y, loss))
    lower(vrjax.finite_sum(lambda w, x: (w @ x) ** 2, X, np.ones(X.shape[1])))
    lower(vrjax.glm(X, y), "svrg", learning_rate=lambda count: 0.1)
    assert not kept()


def test_a_problem_on_disk_is_never_kept(kept, tmp_path):
    np.save(tmp_path / "X.npy", X)
    lower(vrjax.glm(np.load(tmp_path / "X.npy", mmap_mode="r"), y, l2=0.1))
    assert not kept()


def test_a_damaged_file_is_replaced(kept):
    lower(logistic_problem())
    (file,) = kept()
    whole = file.read_bytes()
    file.write_bytes(whole[: len(whole) // 2])
    lower(logistic_problem())
    assert len(file.read_bytes()) > 0.9 * len(whole)


def test_a_folder_that_cannot_be_written_is_no_error(kept, tmp_path):
    (tmp_path / "vrjax-traced").write_text("a file in the folder's place")
    assert attempt(logistic_problem()).converged


def test_nothing_is_kept_once_the_source_has_been_edited(kept, monkeypatch):
    monkeypatch.setattr(traced, "_IMPORTED", traced._IMPORTED[1:])
    lower(logistic_problem())
    assert not kept()
