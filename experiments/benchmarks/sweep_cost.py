"""What a sweep of 32 step sizes of SVRG on a9a costs, in single runs. The target is at most 8."""

import warnings

import numpy as np

import vrjax
from experiments import common
from vrjax.backend.releases import enable_x64

LANES, TARGET = 32, 8


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    X, y = common.load("a9a", None if args.quick else args.data)
    limits = {"tol": 0, "max_passes": 3 if args.quick else 21}
    rates = np.logspace(-2, 0, LANES)

    def measure(dtype):
        problem = vrjax.glm(X.astype(dtype), y, loss="logistic", l1=1e-4, l2=1e-6)
        one = common.seconds(lambda: vrjax.solve(problem, "svrg", learning_rate=0.1, **limits))
        grid = common.seconds(lambda: vrjax.sweep(problem, "svrg", learning_rate=rates, **limits))
        return dtype, one, grid, grid / one, f"at most {TARGET}"

    rows = []
    for dtype in ["float32"] if args.quick else ["float32", "float64"]:
        with enable_x64(dtype == "float64"), warnings.catch_warnings():
            warnings.simplefilter("ignore", vrjax.ConvergenceWarning)
            rows.append(measure(dtype))
    common.print_table(["dtype", "one run (s)", f"{LANES} lanes (s)", "ratio", "target"], rows)


if __name__ == "__main__":
    main()
