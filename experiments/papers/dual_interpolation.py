"""Figures H.1 and H.2 of Raj and Bach: mistakes made by the l2 and the sparse perceptron."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import vrjax
from experiments import common

FIGURES = {"H.1": (1.5, 2.0), "H.2": (1.0, "sparse")}
"""For each figure, the power by which the features' variances fall, and p."""

METHODS = {
    "accelerated dual": functools.partial(vrjax.accelerated_dual_coordinate_ascent, restart=None),
    "plain dual": vrjax.dual_coordinate_ascent,
    "mirror descent": functools.partial(vrjax.mirror_descent, learning_rate="theory"),
    "classical perceptron": vrjax.classical_perceptron,
    "accelerated dual, defaults": vrjax.accelerated_dual_coordinate_ascent,
    "mirror descent, defaults": vrjax.mirror_descent,
}
"""First as the paper has them, and then where vrjax's defaults differ."""


def make_data(figure: str, n: int, d: int, seed: int) -> tuple[np.ndarray, ...]:
    """Section H.4's training and test sets. Points within 0.1 of the boundary are dropped."""
    (decay, p), rng = FIGURES[figure], np.random.default_rng(seed)
    truth = rng.normal(size=d)
    if p == "sparse":
        truth[rng.permutation(d)[min(50, d // 2) :]] = 0
    X = np.zeros((0, d))
    while len(X) < 2 * n:
        drawn = rng.normal(size=(n, d)) * np.arange(1, d + 1) ** (-decay / 2)
        X = np.vstack([X, drawn[np.abs(drawn @ truth + 0.005) > 0.1]])
    X = X.astype(np.float32)
    y = np.sign(X @ truth + 0.005).astype(np.float32)
    return X[:n], y[:n], X[n : 2 * n], y[n : 2 * n]


@functools.partial(jax.jit, static_argnames=("method", "p", "stride", "looks"))
def mistakes(method: str, data: Any, p: Any, key: Any, stride: int, looks: int) -> jax.Array:
    """The training and test mistakes after every `stride` steps, up to the first clean look.

    Later looks repeat that one.
    """
    X, y, X_test, y_test = data
    problem = vrjax.perceptron(X, y, p)
    opt, start = METHODS[method](problem, key=key), problem.initial_params()

    def step(_: Any, carry: Any) -> Any:
        updates, state = opt.update(None, *carry)
        return state, carry[1] + updates

    def look(carry: Any) -> Any:
        number, run, counts = carry
        run = jax.lax.fori_loop(0, stride, step, run)
        wrong = jnp.array(
            [jnp.sum(y * (X @ run[1]) <= 0), jnp.sum(y_test * (X_test @ run[1]) <= 0)]
        )
        return number + 1, run, jnp.where(jnp.arange(looks)[:, None] >= number, wrong, counts)

    carry = 0, (opt.init(start), start), jnp.full((looks, 2), len(y))
    return jax.lax.while_loop(lambda c: (c[0] < looks) & (c[2][-1, 0] > 0), look, carry)[2]


def main(argv: list[str] | None = None) -> dict[tuple[str, str], float]:
    """Return the median steps to zero training mistakes, for each figure and method."""
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--passes", type=int, default=100, help="the most that a run may take")
    parser.add_argument("--figures", nargs="+", choices=FIGURES, default=list(FIGURES))
    arguments = parser.parse_args(argv)
    n, d, stride = (300, 600, 100) if arguments.quick else (1000, 2000, 500)
    methods = list(METHODS)[:3] if arguments.quick else list(METHODS)
    looks = arguments.passes * n // stride
    steps = stride * np.arange(1, looks + 1)

    medians, rows = {}, []
    for figure in arguments.figures:
        p = FIGURES[figure][1]
        sets = [make_data(figure, n, d, seed) for seed in range(arguments.seeds)]
        picture, axes = plt.subplots(1, 2, figsize=(11, 4))
        for method in methods:
            counts = np.array(
                [mistakes(method, data, p, key, stride, looks) for key, data in enumerate(sets)]
            )
            needed = np.where(counts[:, :, 0] == 0, steps, np.inf).min(axis=1)
            median = medians[figure, method] = float(np.median(needed))
            shown = f"{median:.0f}" if median < np.inf else f"over {steps[-1]}"
            rows.append([figure, method, shown, float(np.median(counts[:, -1, 1]))])
            for axis, curve in zip(axes, np.median(counts, axis=0).T, strict=True):
                axis.plot(steps[steps <= median], curve[steps <= median], label=method)
        for axis, title in zip(axes, ("training", "test"), strict=True):
            axis.set(xlabel="steps", ylabel=f"{title} mistakes of {n}, median", xscale="log")
        axes[0].set_yscale("symlog", linthresh=1)
        axes[0].set_ylim(bottom=0)
        axes[0].legend(loc="lower left", fontsize="small")
        picture.suptitle(f"Figure {figure}: perceptron with p = {p}")
        common.save(picture, arguments.out, f"perceptron-{figure}")
        plt.close(picture)
    common.print_table(
        ["Figure", "Method", "Steps to no training mistakes", "Test mistakes then"], rows
    )
    return medians


if __name__ == "__main__":
    main()
