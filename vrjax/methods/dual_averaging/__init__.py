"""Dual averaging: an online learner, two ways to average it, and the methods built from them."""

from collections.abc import Sequence

from vrjax.methods.dual_averaging import binding
from vrjax.methods.dual_averaging.accelerated import accelerated_dual_averaging
from vrjax.methods.dual_averaging.conversion import anytime_online_to_batch, online_to_batch
from vrjax.methods.dual_averaging.ftrl import dual_averaging, optimistic_ftrl
from vrjax.methods.dual_averaging.svrda import svrda
from vrjax.methods.dual_averaging.universal import universal_dual_averaging
from vrjax.methods.dual_averaging.variance_reduced import variance_reduced_dual_averaging
from vrjax.methods.record import SMOOTH, SUM, Factory, Method, Need

__all__ = [
    "accelerated_dual_averaging",
    "anytime_online_to_batch",
    "dual_averaging",
    "online_to_batch",
    "optimistic_ftrl",
    "svrda",
    "universal_dual_averaging",
    "variance_reduced_dual_averaging",
]

_OPTIMISM = (
    "Joulani, Raj, György and Szepesvári, A Simpler Approach to Accelerated Stochastic "
    "Optimization: Iterative Averaging Meets Optimism"
)
_XIAO = "Xiao, Dual Averaging Methods for Regularized Stochastic Learning and Online Optimization"


def _fed(
    factory: Factory,
    rate: str,
    paper: str = _OPTIMISM,
    requirements: Sequence[Need] = (SUM, SMOOTH),
) -> Method:
    return Method(factory, paper, rate, "d", requirements, bind=getattr(binding, factory.__name__))


METHODS: tuple[Method, ...] = (
    _fed(optimistic_ftrl, "1/t; 1/√t under noise"),
    _fed(dual_averaging, "1/t; 1/√t under noise", _XIAO),
    _fed(online_to_batch, "the learner's regret over the weights' sum"),
    _fed(anytime_online_to_batch, "the learner's regret over the weights' sum"),
    _fed(accelerated_dual_averaging, "1/t²; linear given the strong convexity"),
    _fed(universal_dual_averaging, "1/t² if smooth and exact; else 1/√t", requirements=(SUM,)),
    Method(
        variance_reduced_dual_averaging, _OPTIMISM, "1/t²; linear with restart", "d + n scalars"
    ),
    Method(
        svrda,
        "Murata and Suzuki, Doubly Accelerated Stochastic Variance Reduced Dual Averaging",
        "linear if strongly convex",
        "d + n scalars",
    ),
)
