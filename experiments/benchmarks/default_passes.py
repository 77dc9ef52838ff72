"""The passes that each variance-reduced method needs on a9a, with its default options.

The problem is logistic regression with l1 = 1e-4 and l2 = 1e-6. SAG has no theory for l1, and gets
l2 = 1e-4 alone. The exit status is 1 if a method misses a relative error of 1e-6 in 300 passes.
"""

import sys

import numpy as np

import vrjax
from experiments import common
from experiments.papers import comparison

TOLERANCE, BUDGET = 1e-6, 300

CASES = (
    ("svrg", {}),
    ("sag", {}),
    ("sag", {"plus": True}),
    ("saga", {}),
    ("s2gd", {}),
    ("s2gd_plus", {}),
    ("k_svrg", {}),
    ("k_svrg", {"variant": "v1"}),
    ("k_svrg", {"variant": "v2"}),
    ("dasvrda", {}),
    ("loopless_svrg", {}),
    ("svrg_plus_plus", {}),
    ("acc_prox_svrg", {}),
    ("katyusha", {}),
    ("catalyst", {}),
    ("scsg", {"growth": 1.25}),
)


def measure(problem, best, method, options, key):
    """The passes until the error is small, and until the gap proves it; inf for a miss."""
    result = vrjax.solve(problem, method, tol=TOLERANCE, max_passes=BUDGET, key=key, **options)
    small = np.asarray(result.trace.objective) / best - 1 <= TOLERANCE
    reached = np.min(np.asarray(result.trace.passes)[small], initial=np.inf)
    return float(reached), float(result.passes if result.converged else np.inf)


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--key", type=int, help="seeds the methods")
    args = parser.parse_args(argv)
    folder = None if args.quick else args.data
    X, y = common.load("a9a", folder)
    l2, missed = 1e-6 if folder else 1e-3, []

    def rows(net, ridge):
        for method, options in CASES[:2] if args.quick else CASES:
            label = common.label(method, options)
            reached, proven = measure(*ridge if method == "sag" else net, method, options, args.key)
            if reached > BUDGET:
                missed.append(label)
            yield label, reached, proven

    with comparison.fixed_budgets():
        problems = (
            vrjax.glm(X, y, "logistic", l1=1e-4, l2=l2),
            vrjax.glm(X, y, "logistic", l2=max(l2, 1e-4)),
        )
        cases = [(problem, comparison.optimum(problem)) for problem in problems]
        print(f"{'a9a' if folder else 'Breast cancer'}, optimum {cases[0][1]:.12f}\n")
        header = "method", f"passes to 1e-6 (at most {BUDGET})", "passes to prove it"
        common.print_table(header, rows(*cases))
    if missed:
        print(f"Missed: {'; '.join(missed)}", file=sys.stderr)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
