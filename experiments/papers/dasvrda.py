"""Murata and Suzuki, "Doubly Accelerated Stochastic Variance Reduced Dual Averaging".

Redraws the a9a row of Figure 1, with batches of √n and the paper's three pairs of strengths. Only
the steps are tuned; momenta and Catalyst's κ keep vrjax's defaults. Katyusha and Catalyst run
without restarts, as they do there. APCG is left out.
"""

import math

import matplotlib.pyplot as plt
import numpy as np

import vrjax
from experiments import common
from experiments.papers import comparison

STEPS = 2.0 ** np.arange(-2, 5)

STRENGTHS = ((1e-4, 0.0), (1e-4, 1e-6), (0.0, 1e-6))

CASES = {
    "SVRG": ("svrg", STEPS, {}),
    "DASVRDA, restarted": ("dasvrda", STEPS / 2, {}),
    "DASVRDA": ("dasvrda", STEPS / 2, {"restart": None}),
    "SVRG++": ("svrg_plus_plus", STEPS, {}),
    "AccProxSVRG": ("acc_prox_svrg", STEPS, {}),
    "Catalyst + SVRG": ("catalyst", STEPS, {"restart": None}),
    "Katyusha": ("katyusha", STEPS, {"restart": None}),
}


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    folder = None if args.quick else args.data
    X, y = common.load("a9a", folder)
    strengths, found = STRENGTHS[1:2] if args.quick else STRENGTHS, {}
    figure, axes = plt.subplots(
        1, len(strengths), figsize=(6 * len(strengths), 5), sharey=True, squeeze=False
    )
    shared = {"max_passes": 60, "batch_size": math.isqrt(len(y))}
    with comparison.fixed_budgets():
        for axis, (l1, l2) in zip(axes[0], strengths, strict=True):
            problem = vrjax.glm(X, y, "logistic", l1=l1, l2=l2)
            best, curves = comparison.optimum(problem), {}
            for label, (method, steps, options) in list(CASES.items())[: 2 if args.quick else None]:
                curves[label] = comparison.tune(problem, method, steps, best, **shared, **options)
            comparison.show(axis, f"l1 = {l1:g}, l2 = {l2:g}", curves, (15, 30, 60))
            found[l1, l2] = curves
    common.save(figure, args.out, "dasvrda")
    plt.close(figure)
    return found


if __name__ == "__main__":
    main()
