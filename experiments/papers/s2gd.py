"""Konečný and Richtárik, "Semi-Stochastic Gradient Descent Methods".

Redraws Figure 1 (theory against practice, at a fifth of its n and κ), and Figures 2 and 3 with
Table 5 (logistic regression with l2 = 1 / n and a penalised bias). Every step takes one row.
"""

import math
import time

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.sparse

import vrjax
from experiments import common
from experiments.papers import comparison

STEPS, PASSES = 2.0 ** np.arange(-3, 3), 30


def least_squares(n, d, kappa):
    """A ridge problem whose L / μ is κ: the data have next to no curvature in some directions."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)) * np.geomspace(1, 1e-3, d)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    return vrjax.glm(X, X @ rng.normal(size=d) + 0.1 * rng.normal(size=n), l2=1 / (kappa - 1))


def theory_and_practice(axis, n, d, nus):
    """Runs at the settings of least work, and the bounds of Theorem 4, in the paper's passes."""
    kappa, runs, bounds = n / 10, {}, {}
    problem = least_squares(n, d, kappa)
    least = comparison.optimum(problem)
    for nu in nus:
        plan = vrjax.theory.s2gd_minimum_work(n, kappa, 1e-6, nu=nu)
        options = {"nu": nu, "inner_steps": plan.inner_steps, "batch_size": 1, "max_passes": 40}
        run = comparison.tuned(problem, "s2gd", [plan.step_size], **options)
        # The paper counts two gradients for a step. vrjax stores the snapshot's, and takes one.
        snapshots = np.cumsum(np.diff(run.trace.passes, prepend=0) > 0, axis=-1)
        runs[f"ν = {nu}"] = comparison.against(run, 2 * run.trace.passes - snapshots)
        factor = vrjax.theory.s2gd_contraction(kappa, plan.step_size, plan.inner_steps, nu)
        start = comparison.error_at(run, least, 0)
        bounds[f"ν = {nu}"] = start * factor ** (40 * plan.epochs / plan.passes)
        axis.plot(
            [0, 40], least * np.array([start, bounds[f"ν = {nu}"]]), ":", c=f"C{len(runs) - 1}"
        )
    title = f"Least squares, n = {n:,}, κ = {n // 10:,} (dotted: bounds)"
    errors = comparison.show(axis, title, runs, least, (10, 20, 40), "passes, two for a step")
    common.print_table(["setting", "bound at 40"], bounds.items())
    return errors, bounds


def lbfgs(X, y, l2):
    """The objective after each evaluation by SciPy's L-BFGS, and the seconds of them all."""
    values, began = [], time.perf_counter()

    def objective(w):
        margins = y * (X @ w)
        values.append(np.logaddexp(0, -margins).mean() + l2 / 2 * w @ w)
        return values[-1], l2 * w - X.T @ (y * np.exp(-np.logaddexp(0, margins))) / len(y)

    options = {"maxfun": PASSES, "ftol": 0, "gtol": 0}
    start = np.zeros(X.shape[1])
    scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    return np.minimum.accumulate(values)[: PASSES + 1], time.perf_counter() - began


def logistic(axis, title, X, y, labels):
    n = len(y)
    X = scipy.sparse.hstack([scipy.sparse.csr_array(X), np.ones((n, 1))], format="csr")
    problem = vrjax.glm(X, y, "logistic", l2=1 / n)
    least, L = comparison.optimum(problem), comparison.largest_smoothness(problem)
    # A stage of S2GD has a random length, whose mean is about n here. S2GD+ gets that length.
    cases = {
        "SAG": ("sag", STEPS, {}),
        "SAG+": ("sag", STEPS, {"plus": True}),
        "S2GD": ("s2gd", STEPS, {"inner_steps": 2 * n, "nu": 0}),
        "S2GDcon": ("s2gd", [0.1], {"inner_steps": math.ceil(L * n)}),
        "S2GD+": ("s2gd_plus", STEPS, {"inner_steps": n, "sgd_learning_rate": STEPS[:4:2] / L}),
    }
    runs = {
        label: comparison.tuned(problem, method, steps, max_passes=PASSES, batch_size=1, **options)
        for label, (method, steps, options) in cases.items()
        if label in (labels or cases)
    }
    values, seconds = lbfgs(X, y, 1 / n)
    axis.plot(np.maximum(values - least, 1e-16), color="black", label="L-BFGS")
    errors = comparison.show(axis, title, runs, least, (5, 15, PASSES))
    rows = [[label, errors[label][-1], float(np.mean(run.seconds))] for label, run in runs.items()]
    rows.append(["L-BFGS", float(values[-1] / least - 1), seconds])
    common.print_table(["Table 5", "error", f"seconds for {PASSES} passes"], rows)
    return errors


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    folder = None if args.quick else args.data
    names = ("a9a", "reuters") if folder else ("breast cancer",)
    figure, axes = plt.subplots(1, 1 + len(names), figsize=(6 + 6 * len(names), 5))
    with comparison.fixed_budgets():
        shape = (500, 5, ["mu"]) if args.quick else (20_000, 100, ["mu", 0])
        found = {"theory": theory_and_practice(axes[0], *shape)}
        for axis, name in zip(axes[1:], names, strict=True):
            found[name] = logistic(axis, name, *common.load(name, folder), ["S2GD"] * args.quick)
    common.save(figure, args.out, "s2gd")
    plt.close(figure)
    return found


if __name__ == "__main__":
    main()
