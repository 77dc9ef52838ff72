"""What a new process pays for its first solve: compilation, cached or not, and memory.

The yardstick is the first call of the ten-line, vmapped SVRG in `sweep_cost`. The floor is the
least that any certified run compiles: gradient descent at a given step, its gap, and the stopping.
The other half of `auto` is Newton's steps, which are also compiled with no gap and no stopping.
"""

import collections
import json
import os
import pathlib
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
import scipy.sparse

import vrjax
from experiments import common
from experiments.benchmarks.sweeps.sweep_cost import compile_seconds
from vrjax.engine.job import JobProgram, make_job

RUNS = (
    ("a9a", "auto"),
    ("w8a", "auto"),
    ("reuters", "auto"),
    ("fashion", "auto"),
    ("a9a", "svrg"),
    ("a9a", "saga"),
    ("a9a", "dasvrda"),
    ("a9a", "fista"),
    ("a9a", "floor"),
    ("a9a", "steps"),
    ("fashion", "floor"),
    ("fashion", "steps"),
    ("fashion × 3", "auto"),
)


def _kilobytes(field: str) -> int:
    """A figure from Linux's account of this process."""
    lines = pathlib.Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field))


@JobProgram
def _steps_alone(job):
    stages, params = job.stages(), job.problem.initial_params()

    def step(_, carry):
        state, params, _ = stages.begin(*carry, None)
        return stages.end(*stages.advance(state, params, np.int32(1)))

    return jax.lax.fori_loop(0, 3, step, (stages.blank_state(params), params))[1]


def _solve(problem, method: str):
    if method == "steps":
        return _steps_alone(make_job(problem, "auto", {}))
    if method == "floor":
        return vrjax.solve(problem, "gradient_descent", learning_rate=0.1, tol=0, max_passes=2)
    return vrjax.solve(problem, method, tol=0.1)


def child(folder: pathlib.Path, name: str, method: str, cache: str) -> None:
    """Print what the first solve adds by the clock, in XLA and on all cores, and its peak bytes."""
    jax.config.update("jax_enable_x64", True)
    if cache:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.devices()
    imported, times, peaks = _kilobytes("VmRSS"), [], []
    events: collections.defaultdict[str, float] = collections.defaultdict(float)

    def listen(event: str, seconds: float, **_: object) -> None:
        events[event.rpartition("/")[2]] += seconds

    jax.monitoring.register_event_duration_secs_listener(listen)
    y, dense = np.load(folder / f"{name}.y.npy"), folder / f"{name}.npy"
    X = np.load(dense) if dense.exists() else scipy.sparse.load_npz(folder / f"{name}.npz")
    problem = vrjax.glm(X, y, loss="logistic", l1=1e-5, l2=1e-6)
    for _ in range(2):
        began = np.array([time.perf_counter(), time.process_time()])
        jax.block_until_ready(_solve(problem, method))
        times.append([time.perf_counter(), time.process_time()] - began)
        peaks.append(1024 * (_kilobytes("VmHWM") - imported))
    clock, cores = times[0] - times[1]
    print(json.dumps([clock, events["backend_compile_duration"], cores, peaks[0]]))


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--child", nargs=3, help="for the script's own use")
    args = parser.parse_args(argv)
    if args.child:
        return child(args.data, *args.child)
    source, rows = None if args.quick else args.data, []
    for name, method in RUNS if source else [("breast-cancer", "auto")]:
        stem, _, copies = name.partition(" × ")
        X, y = common.load(stem, source)
        if copies:
            X, y = np.tile(X, (int(copies), 1)), np.tile(y, int(copies))
        with tempfile.TemporaryDirectory() as folder:
            dense, stem = isinstance(X, np.ndarray), f"{folder}/{name}"
            np.save(f"{stem}.y.npy", y)
            (np.save if dense else scipy.sparse.save_npz)(stem, X)
            command = [sys.executable, "-m", __spec__.name, "--data", folder, "--child"]
            # The second process fills the cache for the third, and writes its programs out.
            dump = {"XLA_FLAGS": f"--xla_dump_to={folder}/programs"}
            (cold, xla, cores, peak), _, (cached, *_) = (
                json.loads(subprocess.check_output([*command, name, method, cache], env=env))
                for cache, env in (
                    ("", None),
                    (f"{folder}/cache", os.environ | dump),
                    (f"{folder}/cache", None),
                )
            )
            programs = pathlib.Path(folder).glob("programs/*after_optimizations.txt")
            kernels = sum(program.read_text().count(" fusion(") for program in programs)
        memory = peak / X.nbytes if name.startswith("fashion") else ""
        rows.append((name, method, cold, xla, cores, kernels, cached, memory))
    header = "compiling, s", "in XLA, s", "CPU, s", "kernels", "from the cache, s", "peak / input"
    common.print_table(("data", "method", *header), rows)
    if source:
        print(
            f"\nThe yardstick takes {np.median([compile_seconds('hand') for _ in range(3)]):.2f} s."
        )


if __name__ == "__main__":
    main()
