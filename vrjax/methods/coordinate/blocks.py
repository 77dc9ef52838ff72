"""The block form of coordinate descent, for a group penalty.

Group sizes are data, not shapes, so a block is visited column by column in a loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vrjax._tree import per_row, ratio
from vrjax._types import Tree
from vrjax.methods.coordinate.steps import Data, all_coordinates
from vrjax.penalties.terms import Groups
from vrjax.problems.columns import partial_derivative
from vrjax.problems.glm import GLM
from vrjax.problems.quadratic_duals import Parts
from vrjax.problems.separable import separable_at

_POWER_STEPS = 8


class Blocks(NamedTuple):
    """Block b is the coordinates `members[starts[b] : starts[b + 1]]`, with the constant L_b."""

    members: Array
    starts: Array
    smoothness: Array

    def fold(self, block: Array, visit: Callable[[Array, Tree], Tree], carry: Tree) -> Tree:
        """Pass each of a block's coordinates to `visit`."""
        first, end = self.starts[block], self.starts[block + 1]
        return jax.lax.fori_loop(first, end, lambda k, c: visit(self.members[k], c), carry)


def groups_of(glm: GLM) -> Groups:
    """The problem's groups, and one of strength zero for an intercept."""
    term = glm.penalty.term
    assert isinstance(term, Groups)
    if not glm.fit_intercept:
        return term
    labels = jnp.append(term.labels, jnp.int32(len(term.strengths)))
    return Groups(jnp.pad(term.strengths, (0, 1)), labels)


def prepare_blocks(glm: GLM, data: Data) -> Blocks:
    """Sort the coordinates into blocks, and find each L_b by power iteration.

    That approaches L_b from below, and any estimate above half of it gives a descent step.
    """
    groups = groups_of(glm)
    labels, count = jnp.asarray(groups.labels), len(groups.strengths)
    members = jnp.argsort(labels).astype(jnp.int32)
    starts = jnp.searchsorted(labels[members], jnp.arange(count + 1)).astype(jnp.int32)
    blocks = Blocks(members, starts, jax.ops.segment_max(data.smoothness, labels, count))
    curvature, zero = glm.weighted(glm.curvature_bounds()), jnp.zeros((), glm.dtype)

    def multiply(block: Array, vector: Array) -> Array:
        image = blocks.fold(block, lambda j, z: data.columns.add(j, vector[j], z), 0 * curvature)

        def pull(j: Array, vector: Array) -> Array:
            return vector.at[j].set(data.columns.dot(j, lambda i: curvature[i] * image[i], zero))

        return blocks.fold(block, pull, vector)

    def iterate(_: Array, vector: Array) -> Array:
        unit = ratio(vector, groups.norms(vector)[labels])
        return jax.lax.fori_loop(0, count, multiply, unit)

    start = jnp.sin(jnp.arange(1, len(labels) + 1, dtype=glm.dtype) ** 1.5 + 0.5)
    estimate = groups.norms(jax.lax.fori_loop(0, _POWER_STEPS, iterate, start))
    return blocks._replace(smoothness=jnp.maximum(estimate, blocks.smoothness))


def block_step(
    problem: Parts,
    data: Data,
    blocks: Blocks,
    block: Array,
    step: Array,
    carry: tuple[Array, Array, Array],
) -> tuple[Array, Array, Array]:
    """A proximal step on one block. `carry` is the margins, the coordinates and a scratch copy."""
    glm, (margins, w, scratch) = problem.glm, carry

    def propose(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        gradient = partial_derivative(glm, data.columns, j, margins)
        new = separable_at(problem, j).prox_step(w[j], gradient, step)
        return carry[0].at[j].set(new), carry[1] + jnp.sum(new**2)

    scratch, squares = blocks.fold(block, propose, (scratch, jnp.zeros((), glm.dtype)))
    term = glm.penalty.term
    assert isinstance(term, Groups)
    strength = jnp.asarray(term.strengths).at[block].get(mode="fill", fill_value=0)
    kept = jnp.maximum(1 - ratio(step * strength / (1 + step * glm.l2), jnp.sqrt(squares)), 0)
    margins = blocks.fold(
        block, lambda j, z: data.columns.add(j, kept * scratch[j] - w[j], z), margins
    )
    return margins, blocks.fold(block, lambda j, w: w.at[j].set(kept * scratch[j]), w), scratch


def block_progress(rule: str, problem: Parts, w: Array, gradient: Array, steps: Array) -> Array:
    """What a steepest rule maximises, for each block."""
    groups, penalty = groups_of(problem.glm), all_coordinates(problem)
    norms = groups.norms(w)

    def spread(values: Array) -> Array:
        return per_row(values[groups.labels], w)

    if rule == "gs-s":
        slopes = groups.norms(
            penalty.steepest(w, gradient + spread(ratio(groups.strengths, norms)) * w)
        )
        return jnp.where(norms > 0, slopes, jnp.maximum(slopes - groups.strengths, 0))
    shrunk = penalty.prox_step(w, gradient, spread(steps))
    new = groups.prox(shrunk, spread(steps / (1 + steps * problem.ridge)))
    moves = groups.norms(new - w)
    if rule == "gs-r":
        return moves
    linear = (gradient * (new - w) + penalty.change(w, new)).reshape(len(w), -1).sum(axis=1)
    change = jax.ops.segment_sum(linear, groups.labels, len(norms))
    change += groups.strengths * (groups.norms(new) - norms)
    floor = moves**2 / (2 * steps)
    return jnp.maximum(-change - floor, floor)
