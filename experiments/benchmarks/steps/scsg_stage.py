"""The cost of an SCSG stage at ten times the rows and the same batch, its drawing included."""

import functools

from experiments import common
from experiments.benchmarks.steps import step_cost


def main(argv=None):
    quick = common.parser(__doc__).parse_args(argv).quick
    n, size, stages = (100, 8, 5) if quick else (200_000, 1000, 1000)
    problems, rows = [step_cost.dense_problem(rows) for rows in (n, 10 * n)], []
    options = {"method": "scsg", "snapshot_size": size, "batch_size": 4, "learning_rate": 0.01}
    proven = {"length": "geometric", "sampling": "uniform"}
    # A stage takes B gradients for its snapshot, and one or two more for each of about B draws.
    cases = {
        "default, by update": functools.partial(step_cost.by_update, steps=stages * size // 4),
        "default, by solve": functools.partial(step_cost.by_solve, gradients=2 * stages * size),
        "geometric and uniform, by solve": functools.partial(
            step_cost.by_solve, gradients=3 * stages * size, **proven
        ),
    }
    for label, driver in list(cases.items())[: 1 if quick else None]:
        small, large = (1e6 * step_cost.seconds(driver, p, 3, **options) / stages for p in problems)
        rows.append([label, small, large, large / small])
    print(f"B = {size:,}, mean of {stages:,} stages; solve's first and last checks are included\n")
    common.print_table(["variant", f"µs, n = {n:,}", f"µs, n = {10 * n:,}", "ratio"], rows)
    return rows


if __name__ == "__main__":
    main()
