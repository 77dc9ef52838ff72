"""Lei and Jordan, "Less than a Single Pass: Stochastically Controlled Stochastic Gradient".

Redraws Figure 1: the squared gradient over five passes of multinomial regression with no penalty,
for SCSG's four variants, SVRG, and SGD with batches of B. In the place of MNIST are 20,000 images
of Fashion-MNIST, pooled to 14 × 14.
"""

import functools

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import sklearn.datasets

import vrjax
from experiments import common
from experiments.papers import comparison

STEPS, MARKS = 2.0 ** np.arange(-9, -1), (1, 2, 5)

VARIANTS = {
    "SCSG fixed, batch": {},
    "SCSG fixed, uniform": {"sampling": "uniform"},
    "SCSG geometric, batch": {"length": "geometric"},
    "SCSG geometric, uniform": {"length": "geometric", "sampling": "uniform"},
}


def images(folder):
    if folder is None:
        X, y = sklearn.datasets.load_digits(return_X_y=True)
        return X / 16, y
    X, y = (array[:20_000] for array in common.fashion("train", folder))
    return X.reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4)).reshape(len(X), -1) / 256, y


def squared_gradient(problem, params):
    return optax.tree.norm(problem.gradient(params), squared=True)


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    X, y = images(None if args.quick else args.data)
    shares, found = (0.25,) if args.quick else (0.01, 0.05, 0.25), {}
    figure, axes = plt.subplots(
        1, len(shares), figsize=(6 * len(shares), 5), sharey=True, squeeze=False
    )
    with comparison.fixed_budgets():
        problem = vrjax.glm(np.float32(X), y, "multinomial", fit_intercept=True)
        metrics = {"squared gradient": jax.tree_util.Partial(squared_gradient, problem)}
        limits = {"max_passes": 5, "check_every": 0.5, "metrics": metrics}
        tuned = functools.partial(comparison.tuned, problem, by="squared gradient", **limits)
        rivals = {} if args.quick else {"SVRG": tuned("svrg", 4 * STEPS, batch_size=1)}
        for axis, share in zip(axes[0], shares, strict=True):
            size = round(share * len(y))
            runs = {"SGD, B rows": tuned("sgd", 512 * STEPS, batch_size=size), **rivals}
            for label, options in VARIANTS.items():
                if not options or (share == 0.05 and not args.quick):
                    runs[label] = tuned("scsg", STEPS, snapshot_size=size, batch_size=1, **options)
            vrjax.plot.convergence(runs, y="squared gradient", ax=axis).set_title(f"B = {share} n")
            found[share] = {
                label: [comparison.median_at(r, *r.trace.extras.values(), m) for m in MARKS]
                for label, r in runs.items()
            }
            header = [f"B = {share} n", *(f"{mark} passes" for mark in MARKS)]
            common.print_table(header, [[label, *row] for label, row in found[share].items()])
    common.save(figure, args.out, "scsg")
    plt.close(figure)
    return found


if __name__ == "__main__":
    main()
