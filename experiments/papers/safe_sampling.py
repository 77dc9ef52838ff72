"""Stich, Raj and Jaggi, "Safe Adaptive Importance Sampling".

Redraws Figures C.2 to C.9, by epochs and by CPU time, on 1,000 documents and 1,000 words of
reuters. As in the paper, the coordinates share one smoothness, so that fixed sampling is uniform.
"""

import matplotlib.pyplot as plt
import numpy as np

import vrjax
from experiments import common
from experiments.papers import epochs
from vrjax.backend.releases import enable_x64

PANELS = {
    "C.2, C.5, C.6: lasso": ("cd", "squared", "l1"),
    "C.2, C.5, C.6: ridge": ("cd", "squared", "l2"),
    "C.3: squared hinge, l1": ("cd", "squared_hinge", "l1"),
    "C.3: squared hinge, l2": ("cd", "squared_hinge", "l2"),
    "C.4: logistic, l1": ("cd", "logistic", "l1"),
    "C.4: logistic, l2": ("cd", "logistic", "l2"),
    "C.7, C.9: SGD, lasso": ("sgd", "squared", "l1"),
    "C.8, C.9: SGD, ridge": ("sgd", "squared", "l2"),
}


def runs(kind, loss, small, quick):
    """The big step is the adaptive 1 / v, and the small one is 1 / sum L."""
    safe = {"method": f"safe_sampling_{kind}"} | (
        {"common_smoothness": True} if kind == "cd" else {}
    )
    chosen = {"fixed": safe | {"sampling": "fixed"}, "safe": safe}
    if kind == "cd" and loss != "squared":  # a step reads its column again, for the new bound
        chosen["safe"] = safe | {"price": 2}
    if quick:
        return chosen
    chosen["optimal"] = safe | {"sampling": "optimal", "price": None}
    return chosen | ({"safe, small step": safe | {"learning_rate": small}} if small else {})


def main(argv=None):
    quick = (args := common.parser(__doc__).parse_args(argv)).quick
    X, y = epochs.bag_of_words(None if quick else args.data, 1000, 1000)
    (n, d), count, tables = X.shape, 5, {}
    panels = dict(list(PANELS.items())[: 1 if quick else None])
    strengths = {"l1": np.abs(X.T @ y).max() / n / (2 if quick else 50), "l2": 0.1}
    figure, axes = plt.subplots(
        3, len(panels), figsize=(4 * len(panels), 10), layout="constrained", squeeze=False
    )
    with enable_x64(True):
        for column, (title, (kind, loss, norm)) in zip(axes.T, panels.items(), strict=True):
            problem = vrjax.glm(X, y, loss, **{norm: strengths[norm]})
            small = 1 / (d * float(problem.column_squares.max() + problem.l2))
            chosen = runs(kind, loss, small * title.startswith("C.2"), quick)
            optimum = epochs.optimum_of(problem)
            curves = {
                name: epochs.follow(problem, optimum, count, **o) for name, o in chosen.items()
            }
            epochs.draw(column, curves, "value", "v over that of fixed sampling")
            column[0].set_title(title)
            tables[title] = epochs.summary(curves, "value")
            print(f"\n{title}: {n} x {d}, {count} epochs\n")
            header = ["sampling", "relative error", "mean v over fixed's", "CPU time over fixed's"]
            common.print_table(header, tables[title])
    common.save(figure, args.out, "safe_sampling")
    plt.close(figure)
    return tables


if __name__ == "__main__":
    main()
