"""One stage of accelerated variance-reduced dual averaging, which `dasvrda` and `svrda` repeat.

It is Algorithm 7 of Murata and Suzuki, "Doubly Accelerated Stochastic Variance Reduced Dual
Averaging".
"""

from typing import NamedTuple

import optax
from jax import Array

from vrjax._tree import mix
from vrjax._types import Params
from vrjax.methods.lazy.svrda_steps import lazy_svrda_steps
from vrjax.methods.stages import Draw, Tick, blank_snapshot
from vrjax.problems.base import Evaluation, SumProblem
from vrjax.problems.glm import GLM
from vrjax.sampling.rows import Minibatch


class SvrdaState(NamedTuple):
    """One stage of accelerated SVRDA (Algorithm 7), in the paper's symbols."""

    snapshot: Evaluation
    """At x̃."""
    origin: Params
    """ỹ = z_0."""
    x: Params
    z: Params
    mean_gradient: Params
    """ḡ_k."""

    def reported(self, params: Params) -> Params:
        return self.x


def svrda_init(problem: SumProblem, params: Params) -> SvrdaState:
    """The state before any stage."""
    zeros = optax.tree.zeros_like(params)
    return SvrdaState(blank_snapshot(problem, params), params, params, params, zeros)


def svrda_step(
    state: SvrdaState, y: Params, batch: Minibatch, tick: Tick
) -> tuple[SvrdaState, Params]:
    """Step k of Algorithm 7, from y_k to y_{k+1}.

    The weight 1 / θ_1 is 1, so the first step overwrites x, z and ḡ: a stage needs only its
    `snapshot` and `origin` set.
    """
    k = (tick.step + 1).astype(tick.learning_rate.dtype)
    previous, theta, following = k / 2, (k + 1) / 2, (k + 2) / 2
    mean_gradient = mix(state.mean_gradient, batch.corrected_gradient(y, state.snapshot), 1 / theta)
    z = batch.rows.prox_step(state.origin, mean_gradient, tick.learning_rate * theta * previous)
    x = mix(state.x, z, 1 / theta)
    return state._replace(x=x, z=z, mean_gradient=mean_gradient), mix(x, z, 1 / following)


def svrda_run(
    problem: SumProblem, length: int, state: SvrdaState, y: Params, steps: Array, draw: Draw
) -> tuple[SvrdaState, Params]:
    """The first `steps` steps of a stage of that length, taken lazily."""
    assert isinstance(problem, GLM)
    snapshot, origin, eta = state.snapshot, state.origin, draw(steps)[1].learning_rate
    x, z, mean, moved = lazy_svrda_steps(problem, snapshot, origin, eta, steps, length, draw)
    return optax.tree.where(
        steps > 0, (SvrdaState(snapshot, origin, x, z, mean), moved), (state, y)
    )
