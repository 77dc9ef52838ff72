"""Newton's methods at the limits of float32."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special

import vrjax

pytestmark = pytest.mark.usefixtures("float32")


def test_a_gap_over_very_many_equal_rows_keeps_its_digits():
    """From zero, the slopes scaled by s are feasible, and their gap is known in closed form."""
    n = 1 << 19
    y = np.where(np.arange(n) % 2, 1.0, -1.0)
    for scale in (0.1, 0.3, 0.5):
        problem = vrjax.glm(y[:, None], y, "logistic", l1=scale / 2)
        gap = vrjax.solve(problem, "newton_cg", tol=0, max_passes=1).trace.gap[0]
        entropy = scipy.special.entr([scale / 2, 1 - scale / 2]).sum()
        assert gap == pytest.approx(np.log(2) - entropy, rel=1e-5)


def test_newton_cg_settles_soon_after_rounding_holds_its_gap():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random(300, 600, 0.03, format="csr", random_state=0)
    y = X @ (rng.normal(size=600) * (rng.random(600) < 0.2)) + 0.01 * rng.normal(size=300)
    result = vrjax.solve(vrjax.glm(X, y, l1=1e-4), "newton_cg")
    assert result.converged and result.tol == np.float32(1e-4)
    gaps = np.asarray(result.trace.gap)
    assert np.sum(gaps < 2 * gaps[-1]) <= 5
