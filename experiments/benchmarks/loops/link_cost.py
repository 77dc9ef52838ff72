"""Time a jitted step with each link, against its gradients plus the step of Adam alone."""

import functools
import time

import jax
import numpy as np
import optax

from experiments import common
from experiments.benchmarks.loops import training

BATCHES, CALLS = 40, 10


def stepper(name, loss, params, x, y):
    """A function that takes the next step."""
    opt = optax.chain(training.LINKS[name](BATCHES), optax.adam(1e-4))
    step = training.train_step(lambda: opt, loss)
    carry = jax.tree.map(jax.numpy.copy, params), opt.init(params)

    def call(i):
        nonlocal carry
        carry = jax.block_until_ready(step(*carry, i % BATCHES, x[i % len(x)], y[i % len(y)]))

    return call


def seconds(calls, rounds, clock):
    """The best time of each function. They take turns, so that a drift in speed reaches all."""
    best = dict.fromkeys(calls, np.inf)
    for start in range(0, (rounds + 1) * CALLS, CALLS):
        for name, call in calls.items():
            began = clock()
            for i in range(start, start + CALLS):
                call(i)
            best[name] = min(best[name], (clock() - began) / CALLS)
    return best


def measure(widths, batch_size, rounds, links, clock=time.perf_counter):
    """A row for each link, on a network with these widths, of which the first is its input's."""
    rng, model = np.random.default_rng(0), training.Network(widths[1:])
    x = jax.device_put([*rng.normal(size=(4, batch_size, widths[0])).astype(np.float32)])
    y = jax.device_put([*rng.integers(widths[-1], size=(4, batch_size), dtype=np.int32)])
    params = jax.jit(model.init)(jax.random.key(0), x[0])
    loss = functools.partial(training.cross_entropy, model, 0)
    gradient = jax.jit(jax.grad(loss))
    calls = {name: stepper(name, loss, params, x, y) for name in ("none", *links)}
    calls["gradient"] = lambda i: jax.block_until_ready(gradient(params, x[i % 4], y[i % 4]))
    found, rows = seconds(calls, rounds, clock), []
    for name in links:
        bare = found["none"] + (training.GRADIENTS[name] - 1) * found["gradient"]
        sizes = [optax.tree.size(params), batch_size, name, training.GRADIENTS[name]]
        rows.append([*sizes, 1e3 * found[name], 1e3 * bare, found[name] / bare])
    return rows


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    links = ["saga", "storm"] if args.quick else list(training.LINKS)[1:]
    cases = [((8, 4, 3), 4)] if args.quick else [((784, 256, 10), size) for size in (512, 128, 32)]
    rows = [row for case in cases for row in measure(*case, 1 if args.quick else 12, links)]
    header = ["params", "batch", "link", "gradients", "ms", "gradients and Adam, ms"]
    common.print_table([*header, "ratio"], rows)
    return rows


if __name__ == "__main__":
    main()
