"""Stich, Raj and Jaggi, "Safe Adaptive Importance Sampling".

Redraws Figure C.2, by epochs and by CPU time. Like the paper's rcv1', the data are a random subset
of a text collection's words, with every nonzero entry set to 1; here the collection is reuters.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import vrjax
from experiments import common
from experiments.papers import epochs
from vrjax.backend.releases import enable_x64


def bag_of_words(folder, words):
    X, y = common.load("reuters", folder)
    X = scipy.sparse.csc_matrix(X > 0, dtype=float)
    used = np.flatnonzero(X.getnnz(axis=0))
    return X[:, np.random.default_rng(0).permutation(used)[:words]], y


def runs(small, quick):
    """The big step is the adaptive 1 / v, and the small one is 1 / sum L."""
    safe = {"method": "safe_sampling_cd"}
    optimal = safe | {"sampling": "optimal", "full_gradients": True}
    chosen = {"fixed": safe | {"sampling": "fixed"}, "safe, big step": safe}
    if quick:
        return chosen
    return {
        **chosen,
        "safe, small step": safe | {"learning_rate": small},
        "optimal, big step": optimal,
        "optimal, small step": optimal | {"learning_rate": small},
    }


def main(argv=None):
    quick = (args := common.parser(__doc__).parse_args(argv)).quick
    X, y = bag_of_words(None if quick else args.data, 2000)
    (n, d), count, tables = X.shape, 5, {}
    strengths = {"Lasso": {"l1": np.abs(X.T @ y).max() / n / (2 if quick else 50)}}
    strengths |= {} if quick else {"Ridge": {"l2": 0.1}}
    figure, axes = plt.subplots(
        3, len(strengths), figsize=(6 * len(strengths), 11), layout="constrained", squeeze=False
    )
    with enable_x64(True):
        for column, (title, strength) in zip(axes.T, strengths.items(), strict=True):
            problem = vrjax.glm(X, y, **strength)
            optimum, small = epochs.optimum_of(problem), 1 / (X.nnz / n + d * strength.get("l2", 0))
            curves = {
                name: epochs.follow(problem, optimum, count, **options)
                for name, options in runs(small, quick).items()
            }
            epochs.draw(column, curves, "value", "v / sum L")
            column[0].set_title(title)
            tables[title] = epochs.summary(curves, "value")
            print(f"\n{title}: {n} x {d}, {count} epochs\n")
            header = ["method", "relative error", "mean v / sum L", "CPU time over fixed's"]
            common.print_table(header, tables[title])
    common.save(figure, args.out, "safe_sampling")
    plt.close(figure)
    return tables


if __name__ == "__main__":
    main()
