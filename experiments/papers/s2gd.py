"""Konečný and Richtárik, "Semi-Stochastic Gradient Descent Methods".

Redraws Figure 1 (theory against practice, at a fifth of its n and κ) and Figures 2 and 3 (logistic
regression with l2 = 1 / n and a penalised bias). Every step takes one row, as in the paper.
"""

import math

import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.sparse

import vrjax
from experiments import common
from experiments.papers import comparison
from experiments.papers.comparison import Curve

STEPS = 2.0 ** np.arange(-3, 3)


def least_squares(n, d, kappa):
    """A ridge problem whose L / μ is κ: the data have next to no curvature in some directions."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d)) * np.geomspace(1, 1e-3, d)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    return vrjax.glm(X, X @ rng.normal(size=d) + 0.1 * rng.normal(size=n), l2=1 / (kappa - 1))


def theory_and_practice(n, d, kappa, nus):
    """Runs at the settings of least work, and the bounds of Theorem 4, in the paper's passes."""
    problem, curves = least_squares(n, d, kappa), {}
    best = comparison.optimum(problem)
    for nu in nus:
        plan = vrjax.theory.s2gd_minimum_work(n, kappa, 1e-6, nu=nu)
        options = {"nu": nu, "inner_steps": plan.inner_steps, "batch_size": 1, "seeds": 3}
        run = comparison.tune(
            problem, "s2gd", [plan.step_size], best, work=papers_work, max_passes=40, **options
        )
        factor = vrjax.theory.s2gd_contraction(kappa, plan.step_size, plan.inner_steps, nu)
        stages = np.arange(3 * plan.epochs)
        bound = Curve(stages * plan.passes / plan.epochs, run.error[0] * factor**stages)
        curves |= {f"ν = {nu}": run, f"ν = {nu}, bound": bound}
    return curves


def papers_work(trace):
    """The passes if each step took two gradients. vrjax stores the snapshot's, and takes one."""
    snapshots = np.cumsum(np.diff(trace.passes, prepend=0) > 0, axis=-1)
    return 2 * trace.passes - snapshots


def lbfgs(X, y, l2, best, passes):
    """SciPy's L-BFGS, with a pass for each evaluation."""
    values = []

    def objective(w):
        margins = y * (X @ w)
        values.append(np.logaddexp(0, -margins).mean() + l2 / 2 * w @ w)
        return values[-1], l2 * w - X.T @ (y * np.exp(-np.logaddexp(0, margins))) / len(y)

    options = {"maxfun": passes, "ftol": 0, "gtol": 0}
    start = np.zeros(X.shape[1])
    scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    errors = comparison.relative_error(np.minimum.accumulate(values), best)
    return Curve(np.arange(len(values)), errors)


def logistic(X, y, passes, labels):
    n = len(y)
    X = scipy.sparse.hstack([scipy.sparse.csr_array(X), np.ones((n, 1))], format="csr")
    problem = vrjax.glm(X, y, "logistic", l2=1 / n)
    best, kappa = comparison.optimum(problem), comparison.largest_smoothness(problem) * n
    cases = {
        "SGD": ("sgd", 4 * (STEPS / 4) ** 2, {}),
        "SAG": ("sag", STEPS, {}),
        "SAG+": ("sag", STEPS, {"plus": True}),
        "S2GD": ("s2gd", STEPS, {"inner_steps": 2 * n}),
        "S2GDcon": ("s2gd", [0.1], {"inner_steps": math.ceil(kappa)}),
        "S2GD+": ("s2gd_plus", STEPS, {}),
    }
    curves = {"L-BFGS": lbfgs(X, y, 1 / n, best, passes)}
    for label in labels or cases:
        method, steps, options = cases[label]
        curves[label] = comparison.tune(
            problem, method, steps, best, max_passes=passes, batch_size=1, **options
        )
    return curves


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    folder = None if args.quick else args.data
    names = ("a9a", "reuters") if folder else ("breast cancer",)
    figure, axes = plt.subplots(1, 1 + len(names), figsize=(6 + 6 * len(names), 5))
    with comparison.fixed_budgets():
        n, d, nus = (500, 5, ["mu"]) if args.quick else (20_000, 100, ["mu", 0])
        found = {"theory": theory_and_practice(n, d, n / 10, nus)}
        title = f"Least squares, n = {n:,}, κ = {n // 10:,}"
        comparison.show(axes[0], title, found["theory"], (10, 20, 40), "passes, two for a step")
        axes[0].set_ylim(bottom=comparison.FLOOR / 2)
        for axis, name in zip(axes[1:], names, strict=True):
            found[name] = logistic(*common.load(name, folder), 30, ["S2GD"] * args.quick)
            comparison.show(axis, name, found[name], (5, 15, 30))
    common.save(figure, args.out, "s2gd")
    plt.close(figure)
    return found


if __name__ == "__main__":
    main()
