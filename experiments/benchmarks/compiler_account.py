"""The TPU compiler's own account of a solve on 1, 4 and 16 chips. Nothing is run.

It needs libtpu on the path, and no TPU. `--quick` asks the CPU's compiler instead.
"""

import dataclasses
import math
import re
import time
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax.sharding import Mesh, NamedSharding

import vrjax
from experiments import common
from vrjax.engine.job import make_job
from vrjax.methods.stages import stages_of
from vrjax.problems.spread.sharded import AXIS, SPLIT, WHOLE, Sharded

BANDWIDTH, FLOPS, LATENCY = 819e9, 197e12 / 6, 5e-6
"""A v5e's bytes a second, its float32 operations a second (six bfloat16 products make one), and
an assumed time for one small all-reduce."""

_COLLECTIVE = re.compile(r" (all-reduce|all-gather|all-to-all|collective-permute)(-start)?\(")


class Account(NamedTuple):
    """What the compiler says of a program. Bytes and operations are one chip's."""

    seconds: float
    scratch: float
    """Over the bytes of the problem's arrays."""
    moved: float
    operations: float
    collectives: int
    """A loop's body counts once."""


def devices(chips, quick):
    if quick:
        return jax.devices()[:chips]
    from jax.experimental.topologies import get_topology_desc

    return get_topology_desc("v5e:4x4" if chips > 4 else "v5e:2x2", "tpu").devices[:chips]


def described(X, y, on):
    """The shapes that the problem has on those devices."""
    problem = vrjax.glm(X, y, "logistic", l1=1e-4, l2=1e-6)
    mesh = Mesh(np.array(on), (AXIS,))

    def shapes(tree, spec, copies=1):
        def shape(leaf):
            sides = (leaf.shape[0] * copies, *leaf.shape[1:]) if spec == SPLIT else leaf.shape
            return jax.ShapeDtypeStruct(sides, leaf.dtype, sharding=NamedSharding(mesh, spec))

        return jax.tree.map(shape, tree)

    if len(on) == 1:
        return shapes(problem, WHOLE)
    rows = len(y) // len(on)
    share = vrjax.glm(X[:rows], y[:rows], "logistic", l1=1e-4, l2=1e-6)
    share = vrjax.shard(share, Mesh(np.array(jax.devices()[:1]), (AXIS,)))
    by_row = {name: getattr(share, name) for name in ("rows", "y", "weights")}
    rest = shapes(dataclasses.replace(share, mesh=mesh), WHOLE)
    return dataclasses.replace(rest, **shapes(by_row, SPLIT, len(on)))


def account(function, problem, *others):
    began = time.process_time()
    compiled = jax.jit(function).lower(problem, *others).compile()
    seconds, cost = time.process_time() - began, compiled.cost_analysis()
    data = sum(
        math.prod(leaf.sharding.shard_shape(leaf.shape)) * leaf.dtype.itemsize
        for leaf in jax.tree.leaves(problem)
    )
    scratch = compiled.memory_analysis().temp_size_in_bytes / data
    collectives = len(_COLLECTIVE.findall(compiled.as_text()))
    return Account(seconds, scratch, cost["bytes accessed"], cost["flops"], collectives)


def of_a_step(problem, method):
    """The account of one step, and the passes that it stands for."""

    def step(problem, state, params):
        stages = make_job(problem, method, {}).stages()
        return stages.step(state.inner, params, stages.minibatch(state), stages.tick(state))

    def blank(problem):
        return make_job(problem, method, {}).stages().blank_state(problem.initial_params())

    mesh = jax.tree.leaves(problem)[0].sharding.mesh

    def placed(leaf):
        split = isinstance(problem, Sharded) and leaf.shape[:1] == (problem.num_examples,)
        layout = NamedSharding(mesh, SPLIT if split else WHOLE)
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=layout)

    given = jax.tree.map(placed, (jax.eval_shape(blank, problem), problem.params_shape()))
    sizes = []
    jax.eval_shape(lambda p: sizes.append(stages_of(vrjax.svrg(p)).rows.batch_size), problem)
    passes = sizes[0] / problem.num_examples if method == "svrg" else 1
    return account(step, problem, *given), passes


def data_sets(args):
    rng = np.random.default_rng(0)
    n = 4096 if args.quick else 500_000
    yield f"{n:,} × 54", rng.normal(size=(n, 54)).astype(np.float32), np.arange(n) % 2
    for name in ("a9a", "fashion") if args.data and not args.quick else ():
        X, y = common.load(name, args.data)
        yield name, (scipy.sparse.csr_array(X) if name == "a9a" else X).astype(np.float32), y


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--chips", type=int, nargs="*", default=[1, 4, 16])
    parser.add_argument("--cases", nargs="*", default=[""], help="keep those that start so")
    args = parser.parse_args(argv)
    rows = []
    for number, (name, X, y) in enumerate(data_sets(args)):
        if not name.startswith(tuple(args.cases)):
            continue
        counts = {1, jax.device_count()} if args.quick else args.chips[: 1 if number else None]
        for chips in sorted(counts):
            problem = described(X, y, devices(chips, args.quick))
            one_pass = account(lambda p: p.evaluate(p.initial_params() + p.l2), problem)
            for method in ("auto", "svrg"):
                whole = account(lambda p, m=method: vrjax.solve(p, m), problem)
                step, passes = of_a_step(problem, method)
                # The compiler prices a gather by the whole array that it reads from.
                moved = min(step.moved, 2 * passes * one_pass.moved)
                busy = max(moved / BANDWIDTH, step.operations / FLOPS)
                bound = 1e3 * (busy + step.collectives * LATENCY) / passes
                rows.append((name, chips, method, *whole[:2], step.collectives / passes, bound))
            if chips == 1 and not args.quick:
                rates = np.geomspace(0.01, 1, 128)
                lanes = account(lambda p, r=rates: vrjax.sweep(p, "svrg", learning_rate=r), problem)
                rows.append((name, chips, "128 lanes of svrg", *lanes[:2], "", ""))
    header = "data", "chips", "method", "compiling, CPU s", "scratch / data"
    common.print_table((*header, "collectives a pass", "roofline, ms a pass"), rows)
    return rows


if __name__ == "__main__":
    main()
