import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vrjax
from vrjax.backend import compiling
from vrjax.backend.compiling import Program, Tuning
from vrjax.engine.job import make_job


@pytest.mark.parametrize("tuning", [Tuning(), Tuning(one_thread=True, fused_sums=True)])
def test_a_program_runs_alone_and_inside_other_transformations(tuning):
    program, x = Program(lambda x: jnp.sum(x**2), lambda _: tuning), np.arange(3.0)
    assert program(x) == jax.jit(program)(x) == jax.jit(lambda: program(x))() == 5
    np.testing.assert_array_equal(jax.vmap(jax.grad(program))(x), 2 * x)


def test_an_option_is_used_only_if_the_compiler_takes_it(monkeypatch):
    assert compiling.is_accepted("xla_disable_hlo_passes", "tree_reduction_rewriter")
    assert not compiling.is_accepted("xla_cpu_no_such_option", True)
    assert not compiling.is_accepted("xla_cpu_prefer_vector_width", "wide")
    assert (
        "cpu-parallel" in compiling.cpu_options(Tuning(one_thread=True))["xla_disable_hlo_passes"]
    )
    monkeypatch.setattr(compiling, "is_accepted", lambda name, value: False)
    assert compiling.cpu_options(Tuning(one_thread=True, fused_sums=True)) == {}


@pytest.mark.parametrize(
    "method, rows, short",
    [
        ("svrg", 2048, True),
        ("fista", 64, False),
        ("newton_cg", 64, True),
        ("newton_cg", 2048, False),
    ],
)
def test_only_methods_with_short_steps_are_kept_on_one_thread(method, rows, short):
    problem = vrjax.glm(np.ones((rows, 512)), np.ones(rows), l2=1.0)
    assert make_job(problem, method, {}).tuning().one_thread == short


def test_fused_sums_keep_the_objective_accurate_when_every_row_is_the_same():
    problem = vrjax.glm(np.ones((200_001, 1)), np.full(200_001, 0.3))
    program = Program(lambda p: p.objective(np.full(1, 1.1)), lambda _: Tuning(fused_sums=True))
    assert abs(program(problem) / ((1.1 - 0.3) ** 2 / 2) - 1) <= 16 * np.finfo(float).eps


def test_a_gram_matrix_is_the_same_under_each_choice_of_library():
    A = np.random.default_rng(0).normal(size=(600, 130)).astype(np.float32)
    for tuning in Tuning(grams=True), Tuning(grams=True, fused_sums=True):
        found = Program(lambda A: A.T @ A, lambda _, tuning=tuning: tuning)(A)
        np.testing.assert_allclose(found, A.T.astype(float) @ A, atol=2e-3)


@pytest.mark.parametrize("method", ["newton_cg", "fista", "proximal_newton"])
def test_a_loop_over_a_large_matrix_is_not_made_one_kernel(method):
    tuning = make_job(vrjax.glm(np.ones((2048, 512)), np.ones(2048), l2=1.0), method, {}).tuning()

    def power(X):
        return jax.lax.while_loop(lambda w: w[0] < 9, lambda w: X @ w @ X, X[0])

    compiled = jax.jit(power).lower(np.ones((2048, 512))).compile(compiling.cpu_options(tuning))
    # The sweeps of coordinate descent inside proximal_newton need XLA's usual way.
    assert tuning.long_turns == (method != "proximal_newton")
    assert not (tuning.long_turns and "small_call" in compiled.as_text())
