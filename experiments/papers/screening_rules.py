"""Raj, Olbrich, Gärtner, Schölkopf and Jaggi, "Screening Rules for Convex Problems".

Redraws Figure A.1: pairwise Frank-Wolfe on least squares in an l1 ball, and on the same problem
written over a simplex, with a column for each sign. The rules are applied along the plain run, by
iterations; then `solve` is timed to a series of gaps, with and without screening.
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


def formulations(n, d, nonzero):
    """Section A.6, with the radius at half the l1 norm of the truth, and unit noise."""
    rng = np.random.default_rng(0)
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


def main(argv=None):
    quick = (args := common.parser(__doc__).parse_args(argv)).quick
    shape, steps = ((60, 15, 4), 100) if quick else ((3000, 600, 70), 400)
    tols = [1e-7] if quick else [1e-1, 1e-3, 1e-5, 1e-7]
    figure, axes = plt.subplots(2, 2, figsize=(12, 8), sharex="col", layout="constrained")
    rows, iterations = [], np.arange(STRIDE, steps + 1, STRIDE)

    def halved_at(shares):
        return int(iterations[np.argmax(shares < 0.5)]) if shares.min() < 0.5 else "never"

    with enable_x64(True):
        radius, forms = formulations(*shape)
        for (name, (X, y, problem)), color in zip(forms.items(), ("C0", "C3"), strict=True):
            start = np.zeros(X.shape[1])
            if name == "simplex":  # zero, as in the ball, but with weight on only two vertices
                start[[0, shape[1]]] = radius / 2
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
            speed_up = float(plain[0, -1] / screened[0, -1])
            rows.append([name, halved_at(left), halved_at(printed), float(left[-1]), speed_up])
    for row, label in zip(axes, ("share of variables not fixed", "gap"), strict=True):
        for axis, unit in zip(row, ("iterations", "CPU seconds"), strict=True):
            axis.set(xlabel=unit, ylabel=label)
            axis.legend()
    header = ["constraint", "half fixed at step", "by the paper's rule", "share left at the end"]
    common.print_table([*header, "speed-up in CPU time"], rows)
    common.save(figure, args.out, "screening_rules")
    plt.close(figure)
    return rows


if __name__ == "__main__":
    main()
