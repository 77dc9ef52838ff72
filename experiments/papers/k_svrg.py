"""Raj and Stich, "k-SVRG: Variance Reduction for Large Scale Optimization".

Redraws the comparison of the three variants with SVRG and SAGA, for logistic regression on a9a
with l2 = 1 / n, a warm start and one row in a step. The error is drawn against the rows read, as
in the paper, and against the gradients computed. Steps are tuned for 20 n reads.
"""

import matplotlib.pyplot as plt
import numpy as np

import vrjax
from experiments import common
from experiments.papers import comparison

STEPS, READS = 2.0 ** np.arange(-3, 2), 20


def both_axes(problem, best, method, reads, budget, **options):
    """The run with the step that is best for the reads: against them, and against its passes."""
    seen = []

    def work(trace):
        seen.append((trace.passes, reads(trace)))
        return seen[0][1]

    options |= {"batch_size": 1, "max_passes": budget, "check_every": 1}
    curve = comparison.tune(problem, method, STEPS, best, work=work, judged_at=READS, **options)
    return curve, curve._replace(work=seen[0][0][list(STEPS).index(curve.step)])


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    X, y = common.load("a9a", None if args.quick else args.data)
    n = len(y)
    with comparison.fixed_budgets():
        problem = vrjax.glm(X, y, "logistic", l2=1 / n)
        case = problem, comparison.optimum(problem)
        # SVRG stores a GLM's slopes at the snapshot, so each gradient is one read. The paper counts
        # two reads for a step of SAGA: the row, and its entry in the table.
        runs = {"SVRG": both_axes(*case, "svrg", lambda t: t.passes, 2 * READS, inner_steps=n)}
        if not args.quick:
            runs["SAGA"] = both_axes(*case, "saga", lambda t: 2 * t.passes, 2 * READS)
        for variant in ["k2"] if args.quick else ["k2", "v1", "v2"]:
            for k in [10] if args.quick else [10, 100]:
                options = {"k": k, "variant": variant, "warm_start": True}
                runs[f"{variant}, k = {k}"] = both_axes(
                    *case, "k_svrg", lambda t: t.extras["reads"], 2 * READS, **options
                )
    figure, axes = plt.subplots(1, 2, figsize=(12, 5), sharey=True)
    by_reads, by_passes = ({label: run[i] for label, run in runs.items()} for i in (0, 1))
    comparison.show(axes[0], "By rows read", by_reads, (5, 10, READS), "n reads")
    comparison.show(axes[1], "By gradients computed", by_passes, (10, 20, 2 * READS))
    common.save(figure, args.out, "k_svrg")
    plt.close(figure)
    return by_reads, by_passes


if __name__ == "__main__":
    main()
