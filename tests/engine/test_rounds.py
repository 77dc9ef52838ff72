"""However the host cuts a run into rounds, the result is the same."""

import chex
import jax
import pytest

import vrjax
from tests import support
from vrjax.backend.releases import is_staging
from vrjax.engine import rounds

PROBLEM = support.logistic_problem()


def test_a_small_run_that_outlasts_its_one_round_starts_over(monkeypatch):
    untils, resume = [], rounds.resume
    monkeypatch.setattr(rounds, "resume", lambda *a: untils.append(a[2]) or resume(*a))
    in_one = vrjax.solve(PROBLEM, "svrg", tol=0, max_passes=60)
    assert not untils

    monkeypatch.setattr(rounds, "_ROUND_SECONDS", 2e-4)
    monkeypatch.setattr(rounds, "MAX_PASSES", 1)
    chex.assert_trees_all_close(
        vrjax.solve(PROBLEM, "svrg", tol=0, max_passes=60), in_one, atol=1e-13
    )
    assert len(untils) > 1


def test_a_jit_that_passes_in_nothing_is_noticed():
    assert not is_staging()
    assert jax.eval_shape(lambda: vrjax.solve(PROBLEM, "svrg")).trace.gap.shape == (512,)
    with pytest.raises(ValueError, match="under jit"):
        jax.eval_shape(lambda: vrjax.solve(PROBLEM, "svrg", checkpoint="unused"))
