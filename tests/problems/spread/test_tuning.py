"""Paths and cross-validation treat a linear model alike, wherever its rows are."""

import numpy as np
import pytest

import vrjax
from tests import support

X, Y = support.data(101, 4)
GRID = {"l2": [1.0, 0.01]}


@pytest.fixture(params=["sharded", pytest.param("streamed", marks=pytest.mark.slow)])
def spread(request, tmp_path):
    def glm(X, *arguments, **options):
        if request.param == "sharded":
            return vrjax.shard(vrjax.glm(X, *arguments, **options))
        np.save(tmp_path / "X.npy", X)
        return vrjax.glm(np.load(tmp_path / "X.npy", mmap_mode="r"), *arguments, **options)

    return glm


@pytest.mark.parametrize("loss", ["squared", "logistic", "multinomial"])
def test_l1_max_fits_the_intercept_first(spread, loss):
    y = {"squared": Y + 100, "logistic": X[:, 0] > 1, "multinomial": np.digitize(X[:, 0], [0, 1])}
    targets = np.eye(3)[y[loss]] if loss == "multinomial" else 1.0 * y[loss]
    expected = np.abs(X.T @ (targets - targets.mean(axis=0))).max() / len(X)
    found = vrjax.l1_max(spread(X + 50, y[loss], loss, fit_intercept=True))
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow
def test_a_rare_class_is_dealt_evenly(spread):
    y = np.arange(len(X)) < 3
    problem = spread(X, y, "logistic", fit_intercept=True)
    for key in range(4):
        folds = vrjax.cross_validate(problem, folds=3, key=key, **GRID).folds
        assert sorted(np.asarray(folds)[:3]) == [0, 1, 2]


@pytest.mark.slow
def test_the_callers_folds_and_metric_work(spread):
    def errors(held, w):
        return held.mean(1.0 * (held.y * held.margins(w) <= 0))

    call = GRID | {"folds": np.arange(len(X)) % 3, "metric": errors}
    plain = vrjax.cross_validate(vrjax.glm(X, Y, "logistic"), **call)
    problem = spread(X, Y, "logistic")
    np.testing.assert_allclose(vrjax.cross_validate(problem, **call).losses, plain.losses)
    with pytest.raises(ValueError, match="folds has length 100"):
        vrjax.cross_validate(problem, folds=np.arange(100) % 3, **GRID)
