"""Murata and Suzuki, "Doubly Accelerated Stochastic Variance Reduced Dual Averaging".

Redraws Figure 1, with batches of √n and the paper's three pairs of strengths, on a9a and on the
sparse reuters in the place of rcv1. Only the steps are tuned, and APCG's convexity; momenta and
Catalyst's κ keep vrjax's defaults. Katyusha and Catalyst run without restarts, as they do there.
"""

import math

import matplotlib.pyplot as plt
import numpy as np

import vrjax
from experiments import common
from experiments.papers import comparison

STEPS = 2.0 ** np.arange(-2, 5)

STRENGTHS = ((1e-4, 0.0), (1e-4, 1e-6), (0.0, 1e-6))

APCG = {"restart": None, "dual_convexity": [1e-5, 1e-4, 1e-3, 1e-2], "step_scale": [0.5, 1.0, 2.0]}

CASES = {
    "SVRG": ("svrg", STEPS, {}),
    "DASVRDA, restarted": ("dasvrda", STEPS / 2, {}),
    "DASVRDA": ("dasvrda", STEPS / 2, {"restart": None}),
    "AccProxSVRG": ("acc_prox_svrg", STEPS, {}),
    "Catalyst + SVRG": ("catalyst", STEPS, {"restart": None}),
    "Katyusha": ("katyusha", STEPS, {"restart": None}),
    "APCG": ("accelerated_sdca", None, APCG),
}


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    folder = None if args.quick else args.data
    names, found = ("a9a", "reuters") if folder else ("breast cancer",), {}
    strengths = STRENGTHS[1:2] if args.quick else STRENGTHS
    shape = len(names), len(strengths)
    figure, axes = plt.subplots(*shape, figsize=(6 * shape[1], 5 * shape[0]), squeeze=False)
    with comparison.fixed_budgets():
        for row, name in zip(axes, names, strict=True):
            X, y = common.load(name, folder)
            shared = {"max_passes": 60, "batch_size": math.isqrt(len(y))}
            for axis, (l1, l2) in zip(row, strengths, strict=True):
                problem = vrjax.glm(X, y, "logistic", l1=l1, l2=l2)
                runs = {
                    label: comparison.tuned(problem, method, steps, **shared, **options)
                    for label, (method, steps, options) in CASES.items()
                    if (l2 or label != "APCG")  # the dual needs l2
                    and (not args.quick or label in list(CASES)[:2])
                }
                title, least = f"{name}, l1 = {l1:g}, l2 = {l2:g}", comparison.optimum(problem)
                found[name, l1, l2] = comparison.show(axis, title, runs, least, (15, 30, 60))
    common.save(figure, args.out, "dasvrda")
    plt.close(figure)
    return found


if __name__ == "__main__":
    main()
