"""Each "theory" step, against the value that its paper's formula gives by hand."""

import numpy as np
import pytest

import vrjax
from vrjax.methods.stages import stages_of

# n = 16 rows, each of smoothness L = 4, and μ = 1/2.
PROBLEM = vrjax.glm(np.tile(2 * np.eye(4), (4, 1)), np.ones(16), l2=0.5)


@pytest.mark.parametrize(
    ("name", "options", "step"),
    [
        ("svrg", {}, 1 / 40),  # 0.1 / L
        ("s2gd", {}, 1 / 40),
        ("s2gd_plus", {}, 1 / 40),
        ("saga", {}, 1 / 12),  # 1 / 3L
        ("sag", {}, 1 / 64),  # 1 / 16L
        ("svrg_plus_plus", {}, 1 / 28),  # 1 / 7L
        ("loopless_svrg", {}, 1 / 24),  # 1 / 6L
        ("katyusha", {}, 1 / 12),  # 1 / 3L
        ("scsg", {"snapshot_size": 16}, 1 / 12),
        ("scsg", {"snapshot_size": 4}, 1 / 104),
        ("k_svrg", {"k": 4, "variant": "v2"}, 1 / 51),  # 1 / 3(μn + 2L), where L includes μ
        ("k_svrg", {"k": 4, "variant": "v1"}, 29 / 1360),  # 2 (1 - (ℓ - 1) / 2n) / 5(μn + 2L)
        ("acc_prox_svrg", {"batch_size": 16}, 1 / 800),  # (b / 80)² μ / L²
        ("svrda", {"inner_steps": 15}, 1 / 196),  # 1 / (1 + 3 (m + 1) / b) L
        ("dasvrda", {"inner_steps": 15, "gamma": 3.0}, 1 / 196),
        ("variance_reduced_dual_averaging", {}, 1 / 7440),  # 1 / 1860L, before its schedule
    ],
)
def test_the_step_is_the_papers(name, options, step):
    opt = getattr(vrjax, name)(PROBLEM, learning_rate="theory", **{"batch_size": 1} | options)
    assert stages_of(opt).rate.base() == pytest.approx(step, rel=1e-12)
