"""Figure G.2 of Raj, Musco and Mackey: the proximal point method under three kinds of sampling.

The paper's synthetic data is made as it describes. Its three real data sets are not bundled, so
with --data 2,000 rows each of a9a and w8a stand in for them.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.special

import vrjax
from experiments import common

L2 = 0.002
"""The paper's penalty is 0.001 |x|²."""
INNER_STEPS = 20


def synthetic(n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    return X, np.sign(X @ rng.normal(size=d) + 0.1 * rng.normal(size=n))


def optimum(X: np.ndarray, y: np.ndarray) -> float:
    def objective(w: np.ndarray) -> tuple[float, np.ndarray]:
        margins = y * (X @ w)
        gradient = L2 * w - X.T @ (y * scipy.special.expit(-margins)) / len(y)
        return np.logaddexp(0, -margins).mean() + L2 / 2 * w @ w, gradient

    options = {"ftol": 0, "gtol": 1e-10}
    start = np.zeros(X.shape[1])
    return scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", options=options
    ).fun


@functools.partial(jax.jit, static_argnames=("sampling", "size", "corrected", "rounds"))
def sampled(problem: Any, key: int, sampling: str, size: int, corrected: bool, rounds: int) -> Any:
    """The objective after each round."""
    options = {"sampling": sampling, "sample_size": size, "corrected": corrected}
    opt = vrjax.sensitivity_proximal_point(problem, inner_steps=INNER_STEPS, key=key, **options)

    def one_round(carry: Any, _: None) -> Any:
        updates, state = opt.update(None, *carry)
        return (state, carry[1] + updates), problem.objective(carry[1] + updates)

    start = problem.initial_params()
    return jax.lax.scan(one_round, (opt.init(start), start), length=rounds)[1]


@functools.partial(jax.jit, static_argnames="rounds")
def full_batch(problem: Any, rounds: int) -> Any:
    """The same rounds on all the rows, each by gradient descent."""
    smoothness = problem.smoothness() + L2

    def gradient(w: jax.Array) -> jax.Array:
        return problem.gradient(w) + L2 * w

    def one_round(centre: jax.Array, _: None) -> Any:
        pull = 2 * jnp.sqrt(jnp.linalg.norm(gradient(centre)))

        def step(_: Any, w: jax.Array) -> jax.Array:
            return w - (gradient(w) + pull * (w - centre)) / (smoothness + pull)

        w = jax.lax.fori_loop(0, INNER_STEPS, step, centre)
        return w, problem.objective(w)

    return jax.lax.scan(one_round, problem.initial_params(), length=rounds)[1]


def main(argv: list[str] | None = None) -> dict[tuple[str, str], float]:
    """Return the error at the end, for each data set and method."""
    parser = common.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--rounds", type=int, help="300 by default")
    arguments = parser.parse_args(argv)
    longest, seeds = arguments.rounds or (60 if arguments.quick else 300), range(arguments.seeds)
    sets = {"synthetic": synthetic(400, 5) if arguments.quick else synthetic(3000, 300)}
    for name in ("a9a", "w8a") if arguments.data and not arguments.quick else ():
        X, y = common.load(name, arguments.data)
        rows = np.random.default_rng(0).permutation(len(y))[:2000]
        sets[name] = X[rows].toarray(), y[rows]

    picture, axes = plt.subplots(2, len(sets), figsize=(5 * len(sets), 8), squeeze=False)
    ends = {}
    for (name, (X, y)), (top, bottom) in zip(sets.items(), axes.T, strict=True):
        problem, least = vrjax.glm(X, y, "logistic", l2=L2), optimum(X, y)
        runs = {
            "uniform, 100 rows": (top, "uniform", 100, False),
            "leverage, 100 rows": (top, "leverage", 100, False),
            "local, 100 rows": (top, "local_sensitivity", 100, False),
            "all rows": (bottom,),
            "local, 10% of rows": (bottom, "local_sensitivity", len(y) // 10, False),
            "corrected, 10% of rows": (bottom, "local_sensitivity", len(y) // 10, True),
        }
        if arguments.quick:
            del runs["leverage, 100 rows"], runs["local, 10% of rows"]
        for label, (axis, *options) in runs.items():
            rounds = longest if axis is top else min(longest, 60)
            if options:
                objectives = np.median([sampled(problem, k, *options, rounds) for k in seeds], 0)
            else:
                objectives = np.asarray(full_batch(problem, rounds))
            errors = np.maximum(objectives - least, np.finfo(objectives.dtype).eps * least)
            ends[name, label] = float(np.median(errors[-max(rounds // 10, 1) :]))
            axis.semilogy(INNER_STEPS * np.arange(1, rounds + 1), errors, label=label)
        for axis in (top, bottom):
            axis.set(title=name, xlabel="inner gradient calls", ylabel="objective - optimum")
            axis.legend()
    picture.tight_layout()
    common.save(picture, arguments.out, "local-sensitivity-G.2")
    plt.close(picture)
    table = ([label, *(ends[name, label] for name in sets)] for label in runs)
    common.print_table(["Error over the last tenth of the rounds", *sets], table)
    return ends


if __name__ == "__main__":
    main()
