"""Time a wide dense lasso with and without screening.

The problem has 1,000 Gaussian rows and 20,000 columns, of which 20 matter. It is solved at
l1_max / 20 to a relative gap of 1e-8.
"""

import functools
import time

import jax
import numpy as np

import vrjax
from experiments import common
from vrjax.backend.releases import enable_x64


def wide_lasso(n, d, relevant):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    y = X[:, :relevant] @ rng.standard_normal(relevant) + 0.5 * rng.standard_normal(n)
    return vrjax.glm(X, y, l1=float(vrjax.l1_max(vrjax.glm(X, y))) / 20)


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--relevant", type=int, default=20, help="the columns that matter")
    arguments = parser.parse_args(argv)
    shape = (30, 200, 3) if arguments.quick else (1000, 20_000, arguments.relevant)
    rows = []
    with enable_x64(True):
        problem = wide_lasso(*shape)
        for method in ("coordinate_descent", "fista"):
            times, passes = [], []
            for screening in (False, True):
                run = functools.partial(
                    vrjax.solve, problem, method, tol=1e-8, max_passes=5000, screening=screening
                )
                passes.append(float(run().passes))  # this call compiles
                began = time.perf_counter()
                jax.block_until_ready(run())
                times.append(time.perf_counter() - began)
            rows.append([method, *passes, *times, times[0] / times[1]])
    header = ["method", "passes", "passes, screened", "seconds", "seconds, screened"]
    common.print_table([*header, "speed-up"], rows)
    return rows


if __name__ == "__main__":
    main()
