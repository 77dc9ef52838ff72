import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import vrjax
from tests.support import logistic_problem
from vrjax.solvers.compiling import Program
from vrjax.solvers.job import make_job


@pytest.mark.parametrize("small", [False, True])
def test_a_program_runs_alone_and_inside_other_transformations(small):
    program, x = Program(lambda x: jnp.sum(x**2), lambda _: small), np.arange(3.0)
    assert program(x) == jax.jit(program)(x) == jax.jit(lambda: program(x))() == 5
    np.testing.assert_array_equal(jax.vmap(jax.grad(program))(x), 2 * x)


def test_the_users_blas_threads_are_given_back():
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threadpoolctl.threadpool_info()
        vrjax.solve(logistic_problem())
        assert threadpoolctl.threadpool_info() == before


@pytest.mark.parametrize("method, small", [("svrg", True), ("fista", False), ("newton_cg", False)])
def test_only_methods_with_small_steps_are_kept_on_one_thread(method, small):
    assert make_job(logistic_problem(), method, {}).small_steps == small
