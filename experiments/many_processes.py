"""Fit one problem from several processes, each of which makes only its own rows.

On a TPU pod, or under a scheduler that JAX knows, run this on every host:

    python -m experiments.many_processes --detect

As two local processes, run it once with `--process 0` and once with `--process 1`:

    python -m experiments.many_processes --coordinator 127.0.0.1:7878 --processes 2 --process 0

With neither, it runs alone. The data, and so the optimum, is the same in every case.
"""

import jax
import numpy as np

import vrjax
from experiments import common

FEATURES = 20
FILES = 257
"""The data comes in this many parts, as if in files. No even split of them exists."""


def read_file(number, rows):
    """Stands for reading one file: logistic data that depends on its number alone."""
    rng = np.random.default_rng(number)
    X = rng.normal(size=(rows, FEATURES)) / np.sqrt(FEATURES)
    truth = 3 * np.sin(np.arange(FEATURES)) * (np.arange(FEATURES) % 2)
    return X.astype(np.float32), X @ truth + rng.logistic(size=rows) > 0


def own_problem(process, processes, rows):
    """The problem on one process's files."""
    files = [read_file(number, rows) for number in range(process, FILES, processes)]
    X, y = (np.concatenate(parts) for parts in zip(*files, strict=True))
    return vrjax.glm(X, y, loss="logistic", l1=1e-3, l2=1e-3)


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--detect", action="store_true", help="let JAX find the other hosts")
    parser.add_argument("--coordinator", help="host:port of process 0")
    parser.add_argument("--processes", type=int, help="how many there are")
    parser.add_argument("--process", type=int, help="which one this is")
    parser.add_argument("--checkpoint", help="a folder that every process can read")
    args = parser.parse_args(argv)
    if args.coordinator and None in (args.processes, args.process):
        parser.error("--coordinator needs --processes and --process")
    if args.detect:
        jax.distributed.initialize()
    elif args.coordinator:
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.process,
            cluster_detection_method="deactivate",
            coordinator_bind_address=args.coordinator,
        )

    own = own_problem(jax.process_index(), jax.process_count(), rows=3 if args.quick else 1000)
    result = vrjax.solve(vrjax.shard(own), tol=1e-5, checkpoint=args.checkpoint)
    if jax.process_index() == 0:
        figures = float(result.passes), f"{float(result.objective):.7f}", float(result.gap)
        common.print_table(
            ["processes", "devices", "method", "passes", "objective", "gap"],
            [(jax.process_count(), jax.device_count(), result.method, *figures)],
        )
    return result


if __name__ == "__main__":
    main()
