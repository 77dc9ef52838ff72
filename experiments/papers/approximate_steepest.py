"""Stich, Raj and Jaggi, "Approximate Steepest Coordinate Descent".

Redraws Figure B.2 on the paper's synthetic data, and Figure B.3 on 1,000 documents and 2,000 words
of reuters in the place of RCV1, by epochs and by CPU time. The synthetic lasso has 2,000 columns
where the paper's has 5,000. The paper gives no targets or strengths.
"""

import functools

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import vrjax
from experiments import common
from experiments.papers import epochs
from vrjax.backend.releases import enable_x64


def synthetic(n, d):
    """Section B.13: sparse, correlated columns of unequal scale. A tenth of them make y."""
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((n, d)) + 1) * 10 * rng.standard_normal(d)
    X = scipy.sparse.csr_matrix(X * (rng.random((n, d)) < 10 * np.log(d) / d))
    return X, X @ (rng.standard_normal(d) * (rng.random(d) < 0.1)) + rng.standard_normal(n)


def panels(quick):
    """Each panel's title, the name of its problem, and the runs in it."""
    ascd = {"method": "ascd", "initial_gradient": True}
    uniform = {"uniform": {"method": "coordinate_descent", "selection": "uniform"}}
    steepest = {"method": "coordinate_descent", "selection": "gs-s", "price": None}
    exact = {"ASCD, exact": ascd | {"oracle": "exact"}}
    if quick:
        return [("B.2: lasso", "lasso", uniform | exact)]
    usual = uniform | {"steepest": steepest} | exact
    cheap = {"ASCD, random": ascd | {"oracle": "random"}}
    cheap |= {f"{v}-ASCD, random": cheap["ASCD, random"] | {"variant": v} for v in "au"}
    oracles = {"ASCD, exact, no first gradient": {"method": "ascd", "oracle": "exact"}}
    oracles["ASCD, sketch of 256"] = ascd | {"oracle": "sketch", "sketch_size": 256}
    return [
        ("B.2: ridge", "ridge", usual | cheap | oracles),
        ("B.2: lasso", "lasso", usual | cheap),
        ("B.3: ridge on text", "text ridge", usual | cheap),
        ("B.3: lasso on text", "text lasso", usual | cheap),
    ]


def main(argv=None):
    quick = (args := common.parser(__doc__).parse_args(argv)).quick
    shown, count, tables = panels(quick), 3 if quick else 5, {}
    figure, axes = plt.subplots(
        3, len(shown), figsize=(5 * len(shown), 11), layout="constrained", squeeze=False
    )

    @functools.cache
    def instance(kind):
        if kind.startswith("text"):
            X, y = epochs.bag_of_words(args.data, 1000, 2000)
        else:
            X, y = synthetic(*(40, 60) if quick else (1000, 1000 if kind == "ridge" else 2000))
        l1, l2 = np.abs(X.T @ y).max() / len(y) / 100, 0.1 if "text" in kind else 1.0
        strength = {"l2": l2} if kind.endswith("ridge") else {"l1": l1}
        problem = vrjax.glm(X, y, **strength)
        return problem, epochs.optimum_of(problem)

    @functools.cache
    def curve(kind, **options):
        # As in the paper, every method takes the fixed step 1 / max L.
        return epochs.follow(*instance(kind), count, learning_rate="theory", **options)

    with enable_x64(True):
        for column, (title, kind, runs) in zip(axes.T, shown, strict=True):
            curves = {name: curve(kind, **options) for name, options in runs.items()}
            epochs.draw(column, curves, "active_set", "size of the active set")
            column[0].set_title(title)
            tables[title] = epochs.summary(curves, "active_set")
            print(f"\n{title}: {instance(kind)[0].num_features} columns, {count} epochs\n")
            header = ["method", "relative error", "mean active set", "CPU time over uniform's"]
            common.print_table(header, tables[title])
    common.save(figure, args.out, "approximate_steepest")
    plt.close(figure)
    return tables


if __name__ == "__main__":
    main()
