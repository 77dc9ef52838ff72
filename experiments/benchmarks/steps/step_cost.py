"""The cost of a variance-reduced step at 100 times the rows. It should stay flat.

Both sizes do the same work, snapshots included. A step that copied a table with an entry for each
row would give a ratio of tens. A ratio of up to ten has another cause: older releases of XLA
split the gather of a few rows among threads in a large problem.
"""

import functools
import warnings

import jax
import numpy as np

import vrjax
from experiments import common

BATCH = 4

TURNS = 7
"""The two sizes are timed in turns, so that a drift in the machine's speed reaches both."""

ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}

EVERY_WAY = "solve", "update", "update, one thread"

CASES = (
    ("saga", {}, EVERY_WAY),
    ("svrg", {}, EVERY_WAY),
    ("svrg", {"learning_rate": None}, ("solve", "update")),
    ("k_svrg", {}, EVERY_WAY),
    ("k_svrg", {"variant": "v1"}, ("solve",)),
    ("sag", {"plus": True}, ("solve",)),
    ("dasvrda", {"learning_rate": None}, ("solve", "update")),
)


def dense_problem(n, d=16):
    """Logistic regression in float32, with rows of about unit length."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d), np.float32) / np.float32(d**0.5)
    return vrjax.glm(X, X[:, 0] + rng.logistic(size=n) > 0, "logistic", l2=1e-4)


def by_solve(problem, key=None, *, method, gradients, **options):
    """Let `solve` compute that many example gradients, with no check that it can do without."""
    passes = gradients / problem.num_examples
    limits = {"tol": 0, "max_passes": passes, "check_every": passes}
    with warnings.catch_warnings(action="ignore", category=vrjax.ConvergenceWarning):
        return vrjax.solve(problem, method, key=key, **limits, **options).params


def by_update(problem, key=None, *, method, steps, **options):
    """Take that many steps in a plain loop over `update`."""
    opt, start = getattr(vrjax, method)(problem, key=key, **options), problem.initial_params()

    def step(_, carry):
        updates, state = opt.update(None, *carry)
        return state, carry[1] + updates

    return jax.lax.fori_loop(0, steps, step, (opt.init(start), start))[1]


def seconds(driver, problem, repeats=2, **settings):
    """The time of a driver, compiled with the problem as its argument."""
    compiled = jax.jit(functools.partial(driver, **settings))
    return common.seconds(lambda: compiled(problem), repeats)


def main(argv=None):
    quick = common.parser(__doc__).parse_args(argv).quick
    sizes = (8, 800) if quick else (2000, 200_000)
    problems, rows = [dense_problem(n) for n in sizes], []
    for method, options, names in CASES[:1] if quick else CASES:
        label = common.label(method, options)
        settings = {"method": method, "batch_size": BATCH, "learning_rate": 1e-3, **options}
        loop = functools.partial(by_update, steps=sizes[1] // BATCH, **settings)
        drivers = {
            "solve": functools.partial(by_solve, gradients=3 * sizes[1], **settings),
            "update": jax.jit(loop),
            "update, one thread": jax.jit(loop, compiler_options=ONE_THREAD),
        }
        for name in names[:2] if quick else names:
            runs = [functools.partial(drivers[name], problem) for problem in problems]
            turns = [[common.seconds(run, 1) for run in runs] for _ in range(1 if quick else TURNS)]
            small, large = (1e3 * np.min(turns, axis=0)).tolist()
            rows.append([label, name, small, large, large / small])
    print(
        f"Batches of {BATCH}: {3 * sizes[1]:,} example gradients by solve, "
        f"{sizes[1] // BATCH:,} steps by update\n"
    )
    common.print_table(["method", "run by", *(f"ms, n = {n:,}" for n in sizes), "ratio"], rows)
    return rows


if __name__ == "__main__":
    main()
