"""Estimate what a billion rows would cost on 8, 64 and 256 devices. Nothing of that size is run.

Bytes and operations are XLA's counts for one device's share, compiled from shapes alone. Seconds
follow from the device speeds that you give, and the number of stages from a small run.
"""

import dataclasses
import math

import jax
import numpy as np

import vrjax
from experiments import common
from vrjax.methods.stages import stages_of

ROWS, FEATURES = 10**9, 64


def small_problem(rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(rows, FEATURES)) * np.geomspace(0.1, 1, FEATURES) / 4
    y = X @ rng.normal(size=FEATURES) + rng.logistic(size=rows) > 0
    return vrjax.glm(X.astype(np.float32), y, loss="logistic", l1=1e-5, l2=1e-5)


def of_size(problem, rows):
    """The shapes that a problem would have with that many rows."""
    X, y, weights = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((rows, *leaf.shape[1:]), leaf.dtype),
        (problem.X, problem.y, problem.weights),
    )
    return dataclasses.replace(problem, X=X, y=y, weights=weights)


def cost(function, *shapes):
    """The operations and the bytes of memory traffic in a program without loops."""
    counts = jax.jit(function).lower(*shapes).compile().cost_analysis()
    return counts["flops"], counts["bytes accessed"]


def snapshot(problem, params):
    evaluation = problem.evaluate(params)
    return evaluation, problem.certify(evaluation).gap


def step_cost(problem, batch_size):
    """One DASVRDA step. X has just one batch's rows here, which is all that a step reads."""

    def method(problem):
        return vrjax.dasvrda(problem, batch_size=batch_size, sampling="uniform")

    def step(problem, state, params):
        stages = stages_of(method(problem))
        inner, params = stages.step(
            state.inner, params, stages.minibatch(state), stages.tick(state)
        )
        return inner.stage[2:], params

    shapes, params = of_size(problem, batch_size), problem.params_shape()
    state = jax.eval_shape(lambda problem, params: method(problem).init(params), shapes, params)
    return cost(step, shapes, state, params)


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--bandwidth", type=float, default=800, help="a device's GB/s")
    parser.add_argument("--teraflops", type=float, default=10, help="in full float32")
    parser.add_argument("--latency", type=float, default=5, help="µs for each doubling of devices")
    args = parser.parse_args(argv)

    problem = small_problem(1024 if args.quick else 2**16)
    stages = len(vrjax.solve(problem, "dasvrda", tol=1e-5).trace.gap) - 1
    batch = math.isqrt(ROWS)
    steps = -(-ROWS // batch)

    def seconds(operations, traffic):
        return max(operations / (args.teraflops * 1e12), traffic / (args.bandwidth * 1e9))

    columns = {}
    for devices in (256,) if args.quick else (8, 64, 256):
        share, own_batch = ROWS // devices, -(-batch // devices)
        step = step_cost(problem, own_batch)
        whole = cost(snapshot, of_size(problem, share), problem.params_shape())
        all_reduce = args.latency * 1e-6 * math.log2(devices)
        stage = seconds(*whole) + steps * (seconds(*step) + all_reduce)
        columns[f"{devices} devices"] = {
            "data on each (GB)": share * (FEATURES + 2) * 4 / 1e9,
            "rows in a step, on each": own_batch,
            "step: million operations": step[0] / 1e6,
            "step: MB moved": step[1] / 1e6,
            "step: bytes all-reduced": 4 * FEATURES,
            "snapshot and gap: billion operations": whole[0] / 1e9,
            "snapshot and gap: GB moved": whole[1] / 1e9,
            "estimate: a stage (s)": stage,
            "estimate: share spent in all-reduces": steps * all_reduce / stage,
            f"estimate: {stages} stages (s)": stages * stage,
        }
    labels = next(iter(columns.values()))
    common.print_table(["", *columns], ([k, *(c[k] for c in columns.values())] for k in labels))
    return columns


if __name__ == "__main__":
    main()
