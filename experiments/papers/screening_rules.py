"""Raj, Olbrich, Gärtner, Schölkopf and Jaggi, "Screening Rules for Convex Problems".

Redraws Figure A.1: pairwise Frank-Wolfe on least squares in an l1 ball, and on the same problem
written over a simplex, with a column for each sign. The rules are applied along the plain run, by
iterations; then `solve` is timed to a series of gaps, with and without screening. Last come
Tables A.1 and A.2: the time to a gap of 1e-7, on 5,000 and 10,000 rows.
"""

import functools
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import vrjax
from experiments import common
from vrjax.backend.releases import enable_x64

STRIDE = 10
"""The steps between two uses of the rules."""


def formulations(n, d, nonzero, seed=0):
    """Section A.6, with the radius at half the l1 norm of the truth, and unit noise."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d))
    y = X[:, :nonzero] @ rng.choice([-1.0, 1.0], nonzero) + rng.standard_normal(n)
    radius, signed = nonzero / 2, np.hstack([X, -X])
    return radius, {
        "l1 ball": (X, y, vrjax.glm(X, y, penalty=vrjax.penalties.l1_ball(radius))),
        "simplex": (signed, y, vrjax.glm(signed, y, penalty=vrjax.penalties.simplex(radius))),
    }


def printed_rule(name, X, y, radius, w):
    """The Wolfe gap, and what Theorem A.4.2.2 or A.4.1.2 fixes. The scaling makes L = μ = 1."""
    A, point = radius * X / len(y) ** 0.5, X @ w / len(y) ** 0.5
    slope = point - y / len(y) ** 0.5
    pulls, own, squares = slope @ A, point @ slope, jnp.sum(A**2, axis=0)
    if name == "l1 ball":
        uphill, reach = -jnp.abs(pulls) - own, jnp.sqrt(squares) + jnp.linalg.norm(point)
    else:
        uphill, reach = pulls - own, jnp.sqrt(squares - 2 * point @ A + point @ point)
    gap = jnp.maximum(-jnp.min(uphill), 1e-14)
    return gap, uphill > jnp.sqrt(gap) * reach


@functools.partial(jax.jit, static_argnames=("name", "steps"))
def by_iterations(name, X, y, problem, radius, start, steps):
    """After every few steps: the gap, and the shares that vrjax's rule and the paper's leave."""
    opt = vrjax.frank_wolfe(problem)

    def step(_, carry):
        updates, state = opt.update(None, *carry)
        return state, carry[1] + updates

    def stretch(carry, _):
        state, w = jax.lax.fori_loop(0, STRIDE, step, carry)
        gap, printed = printed_rule(name, X, y, radius, w)
        return (state, w), (gap, jnp.mean(~vrjax.screen(problem, w).fixed), jnp.mean(~printed))

    return jax.lax.scan(stretch, (opt.init(start), start), length=steps // STRIDE)[1]


def by_time(problem, start, tols, screening):
    """For each tolerance: the CPU seconds of a compiled solve, its gap, and the share left."""
    rows = []
    for tol in tols:
        run = functools.partial(
            vrjax.solve, problem, "frank_wolfe", start, tol, 20_000, screening=screening
        )
        if screening or not rows:
            run()  # each size of working set compiles once
        began, result = time.process_time(), jax.device_get(run())
        left = result.trace.extras["active"][-1] / problem.num_features if screening else 1
        rows.append((time.process_time() - began, result.gap, left))
    return np.transpose(rows)


def start_of(name, X, radius):
    """Zero. On the simplex that has weight on two vertices."""
    start = np.zeros(X.shape[1])
    start[[0, X.shape[1] // 2]] = radius / 2 * (name == "simplex")
    return start


def halved_at(shares):
    """The first step at which half of the variables are fixed."""
    return STRIDE * (1 + int(np.argmax(shares < 0.5))) if shares.min() < 0.5 else np.inf


def over_seeds(shape, steps, seeds):
    """For each form, the steps until vrjax's rule and the paper's have fixed half, by seed."""
    found = {"l1 ball": [], "simplex": []}
    for seed in range(seeds):
        radius, forms = formulations(*shape, seed)
        for name, (X, y, problem) in forms.items():
            run = by_iterations(name, X, y, problem, radius, start_of(name, X, radius), steps)
            found[name].append([halved_at(np.asarray(shares)) for shares in run[1:]])
    return {name: np.transpose(counts) for name, counts in found.items()}


def clock_table(heights, d, nonzero):
    """Tables A.1 and A.2."""
    for n in heights:
        radius, forms = formulations(n, d, nonzero)
        for name, (X, _, problem) in forms.items():
            start = start_of(name, X, radius)
            plain, screened = (by_time(problem, start, [1e-7], on)[0, 0] for on in (False, True))
            yield [n, name, plain, screened, plain / screened]


def main(argv=None):
    quick = (args := common.parser(__doc__).parse_args(argv)).quick
    shape, steps = ((60, 15, 4), 100) if quick else ((3000, 600, 70), 200)
    tols = [1e-7] if quick else [1e-1, 1e-3, 1e-5, 1e-7]
    figure, axes = plt.subplots(2, 2, figsize=(12, 8), sharex="col", layout="constrained")
    rows, iterations = [], np.arange(STRIDE, steps + 1, STRIDE)

    with enable_x64(True):
        radius, forms = formulations(*shape)
        for (name, (X, y, problem)), color in zip(forms.items(), ("C0", "C3"), strict=True):
            start = start_of(name, X, radius)
            gaps, left, printed = jax.device_get(
                by_iterations(name, X, y, problem, radius, start, steps)
            )
            axes[0, 0].plot(iterations, left, color, label=name)
            axes[0, 0].plot(iterations, printed, color, ls=":", label=f"{name}, the paper's rule")
            axes[1, 0].semilogy(iterations, gaps, color, label=name)
            plain, screened = (by_time(problem, start, tols, on) for on in (False, True))
            axes[0, 1].semilogx(*screened[::2], color, marker="o", label=f"{name}, screened")
            axes[1, 1].loglog(*screened[:2], color, marker="o", label=f"{name}, screened")
            axes[1, 1].loglog(*plain[:2], color, marker="x", ls="--", label=name)
        for name, (ours, papers) in over_seeds(shape, steps, 2 if quick else 5).items():
            rows.append([name, np.median(ours), f"{ours.min()} to {ours.max()}", np.median(papers)])
        clocks = list(clock_table([] if quick else [5000, 10_000], *shape[1:]))
    for row, label in zip(axes, ("share of variables not fixed", "gap"), strict=True):
        for axis, unit in zip(row, ("iterations", "CPU seconds"), strict=True):
            axis.set(xlabel=unit, ylabel=label)
            axis.legend()
    common.print_table(["form", "half fixed at step", "range", "by the paper's rule"], rows)
    common.print_table(["rows", "form", "CPU seconds", "screened", "ratio"], clocks)
    common.save(figure, args.out, "screening_rules")
    plt.close(figure)
    return rows


if __name__ == "__main__":
    main()
