"""Fit a 4 GiB memory-mapped data set in under 1 GB of other memory, and SCSG in under a pass.

The file is written to a temporary folder (see `--scratch`), and deleted afterwards.
"""

import contextlib
import pathlib
import tempfile
import threading
import time
import warnings

import numpy as np

import vrjax
from experiments import common

FEATURES = 256
SCSG_BUDGET = 0.5


def write_data(path, rows):
    """Write logistic data whose columns differ tenfold in scale, and return the labels."""
    rng = np.random.default_rng(0)
    scales = np.geomspace(0.1, 1, FEATURES, dtype=np.float32)
    scales *= np.sqrt(12 / np.sum(scales**2))  # rows of about unit length
    truth, labels = 2 * rng.standard_normal(FEATURES, np.float32), []
    with open(path, "wb") as file:
        for start in range(0, rows, 2048):
            words = rng.bit_generator.random_raw((min(2048, rows - start), FEATURES // 8))
            block = words.view(np.int8) * (scales / 256)  # eight uniform entries from each word
            labels.append(block @ truth + rng.logistic(size=len(block)) > 0)
            block.tofile(file)
    return np.concatenate(labels)


def non_file_gigabytes():
    """This process's memory that no file backs, or NaN where the system does not say."""
    status = pathlib.Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    sizes = [line.split()[1] for line in lines if line.startswith(("RssAnon", "RssShmem"))]
    return sum(map(int, sizes)) * 1024 / 1e9 if sizes else np.nan


@contextlib.contextmanager
def watching_memory():
    """Yield a list that grows by a reading every 10 ms."""
    readings, done = [non_file_gigabytes()], threading.Event()

    def watch():
        while not done.wait(0.01):
            readings.append(non_file_gigabytes())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield readings
    finally:
        done.set()
        watcher.join()


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--gibibytes", type=float, default=4, help="the size of the data")
    parser.add_argument("--scratch", help="a folder on disk for the data's file")
    args = parser.parse_args(argv)
    rows = 20_000 if args.quick else int(args.gibibytes * 2**30) // (4 * FEATURES)

    with tempfile.TemporaryDirectory(dir=args.scratch) as folder, watching_memory() as readings:
        y = write_data(pathlib.Path(folder, "X.f32"), rows)
        X = np.memmap(pathlib.Path(folder, "X.f32"), np.float32, "r", shape=(rows, FEATURES))
        problem, building = timed(vrjax.glm, X, y, loss="logistic", l2=1e-4)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "With tol=0")
            rough = timed(vrjax.solve, problem, "scsg", tol=0, max_passes=SCSG_BUDGET)
        exact = timed(vrjax.solve, problem, "svrg", tol=1e-4, inner_steps=1024)

    # The optimum is at least this, so each excess in the table is an upper bound.
    floor = float(exact[0].objective) - float(exact[0].gap)
    table = [
        (r.method, float(r.passes), float(r.objective) / floor - 1, float(r.gap) / floor, seconds)
        for r, seconds in (rough, exact)
    ]
    print(f"{rows} x {FEATURES} float32, {X.nbytes / 2**30:.2f} GiB; read in {building:.1f} s\n")
    common.print_table(["method", "passes", "relative excess", "relative gap", "seconds"], table)
    print()
    common.print_table(
        ["measure", "value"],
        [
            ("peak non-file memory (GB)", max(readings)),
            (f"SCSG's excess after {table[0][1]:.2f} passes", table[0][2]),
        ],
    )
    return table


if __name__ == "__main__":
    main()
