"""Solve awkward problems with `auto` in both dtypes, and count the answers that are false."""

import collections
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import vrjax
from experiments import common
from experiments.benchmarks.stress import awkward, judge
from vrjax.backend.releases import enable_x64

TOLERANCES = {"float32": (1e-4, 1e-6), "float64": (1e-6, 1e-8)}
FALSE = "gap below the true excess", "converged, outside its tolerance", "converged, over 1% off"
_OF_ONE = {
    "squared": lambda w, row: (row[0] @ w - row[1]) ** 2 / 2,
    "logistic": lambda w, row: jnp.logaddexp(0, -row[1] * (row[0] @ w)),
}


def pose(drawn, dtype):
    kind, X = drawn.kind, drawn.X.astype(dtype)
    options = {"l1": drawn.l1, "l2": drawn.l2, "sample_weight": drawn.weights}
    if kind.finite_sum:
        data, start = (X, drawn.y.astype(dtype)), np.zeros(X.shape[1], dtype)
        return vrjax.finite_sum(_OF_ONE[kind.loss], data, start, **options)
    if kind.penalty == "nonnegative":
        options["penalty"] = vrjax.penalties.nonnegative()
    if kind.penalty == "ball":
        options["penalty"] = vrjax.penalties.l2_ball(awkward.RADIUS)
    if kind.penalty == "groups":
        pairs = np.arange(X.shape[1]) // 2
        ones = np.ones(X.shape[1] // 2)
        options["penalty"] = vrjax.penalties.group_lasso(drawn.groups, pairs, weights=ones)
    X = scipy.sparse.csr_array(X) if kind.sparse else X
    return vrjax.glm(X, drawn.y, kind.loss, fit_intercept=kind.intercept, **options)


def trial(drawn, turn):
    """For each dtype, the set of things that are true of its answer."""
    results, reached = {}, {}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for dtype, tolerances in TOLERANCES.items():
            with enable_x64(dtype == "float64"):
                found = jax.device_get(vrjax.solve(pose(drawn, dtype), tol=tolerances[turn % 2]))
            params = found.params if drawn.kind.intercept else (found.params, 0)
            results[dtype], (reached[dtype], constant) = found, judge.deviance(drawn, *params)
        own = judge.least_deviance(drawn)
        at_zero = judge.deviance(drawn, 0 * params[0], 0)[0]
    # A rounded answer may lie just outside a ball, and so below the optimum.
    least, outcomes = min(own, reached["float64"]), {}
    for dtype, result in results.items():
        excess, tol = reached[dtype] - least, float(result.tol)
        at_floor = reached[dtype] <= np.finfo(dtype).eps ** 1.5 * at_zero
        claimed, bounded = result.converged and not at_floor, result.gap < np.inf
        facts = {
            "problems": True,
            "unanswered": not result.converged and result.status != vrjax.Status.SEPARABLE,
            FALSE[0]: max(excess, result.objective - constant - least) > result.gap,
            FALSE[1]: claimed and bounded and excess > tol * reached[dtype],
            FALSE[2]: claimed and not bounded and excess > 0.01 * reached[dtype],
            "judge within 1e-8": own - least <= 1e-8 * least + 1e-20 * at_zero,
        }
        outcomes[dtype] = {fact for fact, holds in facts.items() if holds}
    return outcomes


def family(kind):
    if kind.finite_sum:
        return "finite_sum"
    return "group or ball" if kind.penalty in ("groups", "ball") else "linear"


def count(kinds, each, rng):
    """The tally by (family, dtype, fact), for that many problems of each kind."""
    tally = collections.Counter()
    for kind in kinds:
        for turn in range(each):
            for dtype, facts in trial(awkward.draw(kind, rng), turn).items():
                tally.update((family(kind), dtype, fact) for fact in facts)
    return tally


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args(argv)
    rng, tally = np.random.default_rng(args.seed), collections.Counter()
    for kind in awkward.kinds(1 if args.quick else 36, rng):
        tally += (own := count([kind], 2 if args.quick else 56, rng))
        print(kind, {key[1:]: n for key, n in own.items() if key[2] in (*FALSE, "unanswered")})
        if not args.quick:
            jax.clear_caches()  # a process may hold only so many programs
    facts = ["problems", *FALSE, "unanswered", "judge within 1e-8"]
    cases = sorted({key[:2] for key in tally})
    common.print_table(["", "", *facts], [[*c, *(tally[*c, f] for f in facts)] for c in cases])
    return tally


if __name__ == "__main__":
    main()
