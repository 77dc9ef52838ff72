"""The cost of a lazy step as the features grow from 10,000 to 1,000,000, at fixed nonzeros.

A step's time is that of a whole `solve` over its steps, so it includes its share of the snapshots,
the checks and each stage's last catch-up. Columns are uniform, the worst case for the cache.
"""

import functools

import jax
import numpy as np
import scipy.sparse

import vrjax
from experiments import common

ROW_ENTRIES = 20

CASES = {"svrg": (1, 3), "s2gd_plus": (1, 3), "saga": (1, 2), "dasvrda": (16, 4)}
"""Each method's batch size, and the passes in which it draws 2 n rows and takes its snapshots."""


def sparse_problem(n, d):
    rng, entries = np.random.default_rng(0), n * ROW_ENTRIES
    values = rng.normal(size=entries).astype(np.float32) / np.float32(ROW_ENTRIES**0.5)
    starts = np.arange(0, entries + 1, ROW_ENTRIES)
    X = scipy.sparse.csr_array((values, rng.integers(d, size=entries), starts), shape=(n, d))
    return vrjax.glm(X, X @ rng.normal(size=d) > 0, "logistic", l1=1e-7, l2=1e-6)


@functools.partial(jax.jit, static_argnames="method")
def run(problem, method):
    batch_size, passes = CASES[method]
    options = {"batch_size": batch_size, "learning_rate": 1e-3, "lazy": True}
    return vrjax.solve(problem, method, tol=0, max_passes=passes, check_every=passes, **options)


def main(argv=None):
    quick = common.parser(__doc__).parse_args(argv).quick
    n, widths = (50, (100, 10_000)) if quick else (200_000, (10_000, 1_000_000))
    problems, rows = [sparse_problem(n, d) for d in widths], []
    for method in ["svrg"] if quick else CASES:
        steps = 2 * n / CASES[method][0]
        times = [common.seconds(functools.partial(run, p, method), 2) for p in problems]
        costs = [1e6 * time / steps for time in times]
        rows.append([method, CASES[method][0], *costs, costs[1] / costs[0]])
    print(f"{n:,} rows of {ROW_ENTRIES} nonzeros, float32, elastic net\n")
    common.print_table(["method", "batch", *(f"µs, d = {d:,}" for d in widths), "ratio"], rows)
    return rows


if __name__ == "__main__":
    main()
