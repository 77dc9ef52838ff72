"""Figures B.1 and B.4 of Stich, Raj and Jaggi, "Approximate Steepest Coordinate Descent"."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import vrjax
from experiments import common
from vrjax.backend.releases import enable_x64

N, S = 100, 10


def competitive_ratio(away, steps, seed):
    """The share of the active set that matters. Any other that is drawn stays out for `away`."""
    rng, ratios = np.random.default_rng(seed), []
    returns = np.append(np.zeros(S), rng.integers(1, away + 1, N - S))
    for step in range(steps):
        active = np.flatnonzero(returns <= step)
        ratios.append(S / len(active))
        if (drawn := rng.choice(active)) >= S:
            returns[drawn] = step + away + 1
    return np.array(ratios)


def limit(away):
    """Formula (B.28), for c = 1."""
    theta = N**2 - 2 * N * away + 4 * S * away + away**2
    return 2 * S / (N - away + np.sqrt(theta))


def hard_quadratic(n=20, alpha=0.01):
    """`n |∇q|∞² / |∇q|²` along steepest descent on the quadratic of Theorem B.9.2.1."""
    Q = (alpha - 1) / n + np.eye(n)
    problem = vrjax.glm(np.sqrt(n) * np.linalg.cholesky(Q).T, np.zeros(n))
    opt = vrjax.coordinate_descent(problem, selection="gs-s")

    def step(carry, _):
        updates, state = opt.update(None, *carry)
        return (state, carry[1] + updates), carry[1] @ Q

    gradients = np.asarray(jax.lax.scan(step, (opt.init(np.ones(n)), np.ones(n)), length=10 * n)[1])
    return n * np.max(gradients**2, axis=1) / np.sum(gradients**2, axis=1), 3 + 3 * alpha


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    rows = []
    for colour, away in enumerate((50, 100, 400)):
        ratios = np.mean([competitive_ratio(away, 2000, seed) for seed in range(5)], axis=0)
        left.plot(ratios, color=f"C{colour}", label=f"T = {away}")
        left.axhline(limit(away), color=f"C{colour}", linestyle=":")
        rows.append([f"competitive ratio, T = {away}", float(ratios[1000:].mean()), limit(away)])
    with enable_x64(True):
        gains, bound = hard_quadratic()
    right.plot(gains)
    right.axhline(bound, linestyle=":")
    rows.append(["steepest's gain over uniform, late", float(gains[-40:].max()), bound])
    left.set(title="Figure B.1 (dotted: the limit)", xlabel="step", ylabel="competitive ratio")
    right.set(title="Figure B.4 (dotted: the bound)", xlabel="step", ylabel="gain over uniform")
    left.legend()
    common.print_table(["", "measured", "the theorem's"], rows)
    common.save(figure, args.out, "steepest_theory")
    plt.close(figure)
    return rows


if __name__ == "__main__":
    main()
