"""Lei and Jordan, "Less than a Single Pass: Stochastically Controlled Stochastic Gradient".

Redraws Figure 1: the first five passes of SCSG's four variants, SVRG and SGD with batches of B.
The problem is logistic regression on a9a with l2 = 1 / n, and the error is in the objective. SGD
with one row in a step, which the paper leaves out, is drawn too.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np

import vrjax
from experiments import common
from experiments.papers import comparison

STEPS = 2.0 ** np.arange(-7, -1)

VARIANTS = {
    "SCSG fixed, batch (default)": {},
    "SCSG fixed, uniform": {"sampling": "uniform"},
    "SCSG geometric, batch": {"length": "geometric"},
    "SCSG geometric, uniform": {"length": "geometric", "sampling": "uniform"},
}


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    X, y = common.load("a9a", None if args.quick else args.data)
    shares, found = (0.25,) if args.quick else (0.01, 0.05, 0.25), {}
    figure, axes = plt.subplots(
        1, len(shares), figsize=(6 * len(shares), 5), sharey=True, squeeze=False
    )
    with comparison.fixed_budgets():
        problem = vrjax.glm(X, y, "logistic", l2=1 / len(y))
        limits = {"max_passes": 5, "check_every": 0.25, "seeds": 3}
        tune = functools.partial(
            comparison.tune, problem, best=comparison.optimum(problem), **limits
        )
        rivals = {}
        if not args.quick:
            rivals["SVRG"] = tune("svrg", 8 * STEPS, batch_size=1, inner_steps=len(y))
            rivals["SGD, one row"] = tune("sgd", STEPS / 4, batch_size=1)
        for axis, share in zip(axes[0], shares, strict=True):
            size = round(share * len(y))
            curves = {"SGD, B rows": tune("sgd", 256 * STEPS, batch_size=size), **rivals}
            for label, options in list(VARIANTS.items())[: 1 if args.quick else None]:
                curves[label] = tune("scsg", STEPS, snapshot_size=size, batch_size=1, **options)
            comparison.show(axis, f"B = {share} n", curves, (1, 2, 5))
            found[share] = curves
    common.save(figure, args.out, "scsg")
    plt.close(figure)
    return found


if __name__ == "__main__":
    main()
