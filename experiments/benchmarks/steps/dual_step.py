"""The cost of one dual step as the number of rows grows. It should stay flat."""

import functools
from typing import Any

import jax
import numpy as np

import vrjax
from experiments import common

METHODS = "dual_coordinate_ascent", "accelerated_dual_coordinate_ascent", "sdca", "accelerated_sdca"


def by_solve(problem: Any, method: str, steps: int) -> Any:
    passes = steps / problem.num_examples
    return vrjax.solve(problem, method, tol=0, max_passes=passes, check_every=passes).params


@functools.partial(jax.jit, static_argnames="method")
def by_update(problem: Any, method: str, steps: int) -> Any:
    opt, start = getattr(vrjax, method)(problem), problem.initial_params()

    def step(_: Any, carry: Any) -> Any:
        updates, state = opt.update(None, *carry)
        return state, carry[1] + updates

    return jax.lax.fori_loop(0, steps, step, (opt.init(start), start))[1]


def main(argv: list[str] | None = None) -> list[list[Any]]:
    quick = common.parser(__doc__).parse_args(argv).quick
    sizes, steps, d = ((20, 2000), 2000, 4) if quick else ((1000, 100_000), 200_000, 64)
    drivers = {"solve": jax.jit(by_solve, static_argnames="method"), "update": by_update}
    rng, rows = np.random.default_rng(0), []
    sets = [rng.normal(size=(n, d)).astype(np.float32) for n in sizes]
    for method in METHODS[:1] if quick else METHODS:
        for name, driver in drivers.items():
            costs = []
            for X in sets:
                y = X[:, 0] > 0
                problem = (
                    vrjax.glm(X, y, "hinge", l2=1e-4)
                    if "sdca" in method
                    else vrjax.perceptron(X, y)
                )
                run = functools.partial(driver, problem, method, steps)
                costs.append(1e6 * common.seconds(run, repeats=1) / steps)
            rows.append([method, name, *costs, costs[1] / costs[0]])
    common.print_table(["Method", "Run by", *(f"µs, n = {n}" for n in sizes), "Ratio"], rows)
    return rows


if __name__ == "__main__":
    main()
