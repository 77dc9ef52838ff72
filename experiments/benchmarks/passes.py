"""What one pass costs (objective, gradient and gap), beside BLAS and SciPy, and as n grows."""

import time
from typing import Any

import jax
import numpy as np
import scipy.sparse

import vrjax
from experiments import common


@jax.jit
def one_pass(problem: Any, params: Any) -> Any:
    evaluation = problem.evaluate(params)
    return evaluation.gradient, problem.certify(evaluation).gap


def measure(X: Any, y: np.ndarray) -> tuple[float, int]:
    """The seconds of a pass, and the bytes of its data and temporaries."""
    problem = vrjax.glm(X, y, loss="logistic", l1=1e-5, l2=1e-6)
    params = jax.device_put(np.full(X.shape[1], 0.01))
    compiled = one_pass.lower(problem, params).compile()
    memory = compiled.memory_analysis()
    seconds = common.seconds(lambda: compiled(problem, params), repeats=20)
    return seconds, memory.argument_size_in_bytes + memory.temp_size_in_bytes


def reference(X: Any) -> float:
    """The seconds of one BLAS product, or of SciPy's pair."""
    w, u = np.ones(X.shape[1]), np.ones(X.shape[0])
    sparse = scipy.sparse.issparse(X)
    seconds = common.seconds(lambda: (X @ w, X.T @ u) if sparse else X @ w, repeats=20)
    time.sleep(0.3)  # for BLAS's threads to fall asleep
    return seconds


def synthetic(n: int, sparse: bool) -> tuple[Any, np.ndarray]:
    rng = np.random.default_rng(0)
    if sparse:
        return scipy.sparse.random_array((n, 10_000), density=2e-3, rng=rng).tocsr(), np.arange(
            n
        ) % 2
    return rng.random((n, 200)), np.arange(n) % 2


def main(argv: list[str] | None = None) -> None:
    args = common.parser(__doc__).parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    folder, rows = None if args.quick else args.data, []
    for name in ("fashion", "a9a", "w8a", "reuters") if folder else ("breast-cancer",):
        X, y = common.load(name, folder)
        theirs, ours = reference(X), measure(X, y)[0]
        rows.append((name, 1e3 * ours, 1e3 * theirs, ours / theirs))
    common.print_table(("data", "pass, ms", "BLAS or SciPy, ms", "ratio"), rows)

    n, rows = 50 if args.quick else 50_000, []
    for layout in ("dense",) if args.quick else ("dense", "sparse"):
        small, large = (measure(*synthetic(size, layout == "sparse")) for size in (n, 10 * n))
        rows.append((f"{layout}, {n} to {10 * n} rows", large[0] / small[0], large[1] / small[1]))
    common.print_table(("ten times the rows", "time", "memory"), rows)


if __name__ == "__main__":
    main()
