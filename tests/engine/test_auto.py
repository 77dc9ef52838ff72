import numpy as np
import pytest
import scipy.sparse

import vrjax
from tests.support import data
from vrjax.engine.auto import choose

X, y = data()
WIDE = scipy.sparse.random_array((len(y), 5000), density=0.01, rng=0)


@pytest.mark.parametrize(
    "build, name",
    [
        (lambda: vrjax.glm(X, y, "logistic", l1=0.1), "proximal_newton"),
        (lambda: vrjax.glm(WIDE, y, "logistic", l2=0.1), "newton_cg"),
        (lambda: vrjax.glm(X, y, "hinge", l2=0.1), "accelerated_sdca"),
        (lambda: vrjax.finite_sum(lambda w, x: (w @ x) ** 2, X, np.ones(X.shape[1])), "dasvrda"),
    ],
)
def test_the_choice_follows_the_problem(build, name):
    assert choose(build()) == name


def test_a_problem_that_nothing_suits_is_refused(monkeypatch):
    monkeypatch.setattr("vrjax.engine.auto.methods", lambda problem: {})
    with pytest.raises(ValueError, match="No method suits"):
        vrjax.solve(vrjax.glm(X, y, "hinge", l1=0.1))
