"""What a sweep over seeds costs when each lane's stages have a random length of their own.

Under `vmap`, a snapshot behind a condition on one lane would be computed in every step. Each method
is timed against SVRG, whose lanes all take their snapshots together. Lanes that wait for the
longest stage cost a small factor; the last row shows what a full gradient in each step would cost.
"""

import functools

import jax
import jax.numpy as jnp

import vrjax
from experiments import common
from experiments.benchmarks.steps import step_cost

LANES, BATCH = 8, 4

CASES = {"svrg": {}, "s2gd": {}, "loopless_svrg": {}, "scsg": {"length": "geometric"}}


def by_sweep(problem, *, method, passes, **options):
    return vrjax.sweep(problem, method, seeds=LANES, tol=0, max_passes=passes, **options).params


def by_vmap(problem, **settings):
    return jax.vmap(lambda key: step_cost.by_update(problem, key, **settings))(jnp.arange(LANES))


def main(argv=None):
    quick = common.parser(__doc__).parse_args(argv).quick
    n, passes = (40, 6) if quick else (50_000, 18)
    problem = step_cost.dense_problem(n)
    steps = 2 * passes // 3 * n // BATCH  # SVRG spends a third of its passes on snapshots
    drivers = (
        functools.partial(by_sweep, passes=passes),
        functools.partial(by_vmap, steps=steps),
    )
    times = {}
    for method, options in list(CASES.items())[: 2 if quick else None]:
        settings = {"method": method, "batch_size": BATCH, "learning_rate": 0.01, **options}
        times[method] = [step_cost.seconds(driver, problem, **settings) for driver in drivers]

    gradients = jax.jit(jax.vmap(lambda problem, w: problem.gradient(w), (None, 0)))
    points = jnp.zeros((LANES, problem.num_features), problem.dtype)
    wasteful = "a full gradient in each step (projected)"
    times[wasteful] = [steps * common.seconds(lambda: gradients(problem, points), 10)] * 2
    rows = [
        [label, swept, swept / times["svrg"][0], looped, looped / times["svrg"][1]]
        for label, (swept, looped) in times.items()
    ]
    print(f"{LANES} seeds, n = {n:,}: {passes} passes by sweep, {steps:,} steps by update\n")
    ratio = "over svrg"
    common.print_table(["method", "sweep, s", ratio, "vmapped update, s", ratio], rows)
    return rows


if __name__ == "__main__":
    main()
