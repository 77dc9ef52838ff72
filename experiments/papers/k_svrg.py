"""Raj and Stich, "k-SVRG: Variance Reduction for Large Scale Optimization".

Redraws Figure E.1, where a short step shows SVRG's stalls; the comparison of the three variants
with SVRG and SAGA, on 8,000 rows of a9a with l2 = 1 / n, a warm start and one row in a step; and
the bound of Theorem E.4.2.1 on a loss that is not convex.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

import vrjax
from experiments import common
from experiments.papers import comparison

STEPS, READS = 2.0 ** np.arange(-3, 3), 20


def by_reads(runs):
    """The paper counts two reads for a step of SAGA: the row, and its entry in the table."""
    reads = runs.trace.extras.get("reads", runs.trace.passes * (1 + (runs.method == "saga")))
    return comparison.against(runs, reads)


def stalls(axis, problem, least):
    """Figure E.1: the error after every step, against the gradients so far."""
    n, rate = problem.num_examples, 0.1 / comparison.largest_smoothness(problem)
    options = {"learning_rate": rate, "batch_size": 1}
    methods = {
        "SVRG": vrjax.svrg(problem, inner_steps=n, **options),
        "SAGA": vrjax.saga(problem, **options),
        "k2-SVRG, k = 10": vrjax.k_svrg(problem, k=10, **options),
    }
    for label, opt in methods.items():

        def step(carry, _, opt=opt):
            updates, state = opt.update(None, *carry)
            params = carry[1] + updates
            return (state, params), (opt.update.stages.spent(state), problem.objective(params))

        start = problem.initial_params()
        passes, values = jax.lax.scan(step, (opt.init(start), start), length=4 * n)[1]
        axis.semilogy(passes, values - least, label=label)
    axis.set(title="A step of 0.1 / L", xlabel="passes", ylabel="objective − optimum", xlim=(0, 8))
    axis.legend()


def not_convex(X, y):
    """The summed squared gradients of a run at the theorem's settings, over its bound."""
    problem = vrjax.finite_sum(
        lambda w, row: 1 - 1 / (1 + (row[0] @ w - row[1]) ** 2), (X, y), np.zeros(X.shape[1])
    )
    # The loss's second derivative is at most 2.
    plan = vrjax.theory.k_svrg_nonconvex_plan(len(y), 2 * np.sum(X**2, axis=1).max())

    def run(key):
        opt = vrjax.k_svrg(problem, key=key, **plan.options)

        def step(carry, _):
            updates, state = opt.update(None, *carry)
            return (state, carry[1] + updates), (problem.gradient(carry[1]) ** 2).sum()

        start = problem.initial_params()
        (_, end), squares = jax.lax.scan(step, (opt.init(start), start), length=20 * len(y))
        return squares.sum() / (plan.constant * (problem.objective(start) - problem.objective(end)))

    return float(np.mean(jax.jit(jax.vmap(run))(np.arange(comparison.SEEDS))))


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    X, y = (array[:8000] for array in common.load("a9a", None if args.quick else args.data))
    X, n = X.toarray() if scipy.sparse.issparse(X) else X, len(y)
    cases = {"SVRG": ("svrg", {"inner_steps": n})} | ({} if args.quick else {"SAGA": ("saga", {})})
    for variant in ["k2"] if args.quick else ["k2", "v1", "v2"]:
        for k in [10] if args.quick else [1, 10, 100]:
            options = {"k": k, "variant": variant, "warm_start": True}
            cases[f"{variant}, k = {k}"] = "k_svrg", options
    figure, axes = plt.subplots(1, 3, figsize=(18, 5))
    with comparison.fixed_budgets():
        problem = vrjax.glm(X, y, "logistic", l2=1 / n)
        least = comparison.optimum(problem)
        shared = {"batch_size": 1, "max_passes": 2 * READS, "check_every": 1}
        runs = {
            label: comparison.tuned(problem, method, STEPS, **shared, **options)
            for label, (method, options) in cases.items()
        }
        reads = {label: by_reads(run) for label, run in runs.items()}
        found = {
            "reads": comparison.show(
                axes[0], "By rows read", reads, least, (5, 10, READS), "n reads"
            ),
            "passes": comparison.show(axes[1], "By gradients", runs, least, (10, 20, 2 * READS)),
        }
        small = vrjax.glm(X[:500], y[:500], "logistic", l2=1 / 500)
        stalls(axes[2], small, comparison.optimum(small))
        found["not convex"] = not_convex(X[:500], y[:500])
    print(f"\nNot convex: the squared gradients sum to {found['not convex']:.2g} of the bound.")
    common.save(figure, args.out, "k_svrg")
    plt.close(figure)
    return found


if __name__ == "__main__":
    main()
