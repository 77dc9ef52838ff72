"""The time and memory of sketched leverage scores on 10 times the rows."""

import functools
from typing import Any

import jax
import numpy as np
import scipy.sparse

import vrjax
from experiments import common
from vrjax.data.inputs import as_design
from vrjax.sampling import leverage


def megabytes(X: Any) -> float:
    """The compiled program's arguments, temporaries and results."""
    design, squares = as_design(X)
    ridge, key = np.zeros((), squares.dtype), np.zeros(2, np.uint32)
    use = leverage.design_scores.lower(design, ridge, key, "sketch").compile().memory_analysis()
    return (use.argument_size_in_bytes + use.temp_size_in_bytes + use.output_size_in_bytes) / 1e6


def main(argv: list[str] | None = None) -> list[list[Any]]:
    quick = common.parser(__doc__).parse_args(argv).quick
    n, d = (300, 10) if quick else (20_000, 200)
    rng, rows = np.random.default_rng(0), []
    makers = {
        "dense": lambda n: jax.device_put(rng.standard_normal((n, d), np.float32)),
        "sparse": lambda n: scipy.sparse.random_array(
            (n, d), density=0.05, dtype=np.float32, rng=rng, format="csr"
        ),
    }
    for layout, make in list(makers.items())[: 1 if quick else 2]:
        matrices = make(n), make(10 * n)
        scores = functools.partial(vrjax.sampling.leverage_scores, method="sketch")
        times = [common.seconds(functools.partial(scores, X)) for X in matrices]
        for measure, (small, large) in {"seconds": times, "MB": map(megabytes, matrices)}.items():
            rows.append([layout, measure, small, large, large / small])
    common.print_table(["Matrix", "Measure", f"{n} x {d}", f"{10 * n} x {d}", "Ratio"], rows)
    return rows


if __name__ == "__main__":
    main()
