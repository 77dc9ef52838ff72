"""The rates and settings that the papers prove.

S2GD is from Konečný and Richtárik, "Semi-Stochastic Gradient Descent Methods"; SCSG from Lei and
Jordan, "Less than a Single Pass: Stochastically Controlled Stochastic Gradient"; and k-SVRG from
Raj and Stich, "k-SVRG: Variance Reduction for Large Scale Optimization". All take one row in a
step, so run their settings with `batch_size=1`. L bounds the smoothness of every row's term, l2
included: it is `problem.example_smoothness().max() + problem.l2`.
"""

from vrjax.theory.k_svrg import k_svrg_nonconvex_plan
from vrjax.theory.s2gd import S2gdPlan as S2gdPlan
from vrjax.theory.s2gd import s2gd_contraction, s2gd_convex_plan, s2gd_minimum_work, s2gd_plan
from vrjax.theory.scsg import ScsgPlan as ScsgPlan
from vrjax.theory.scsg import heterogeneity, scsg_plan

__all__ = [
    "heterogeneity",
    "k_svrg_nonconvex_plan",
    "s2gd_contraction",
    "s2gd_convex_plan",
    "s2gd_minimum_work",
    "s2gd_plan",
    "scsg_plan",
]
