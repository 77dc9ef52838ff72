"""Two processes on loopback, each with its own rows, find the optimum of one that has them all."""

import json
import os
import pathlib
import socket
import subprocess
import sys

import numpy as np
import pytest

import vrjax
from experiments import many_processes
from tests.problems.spread.test_sharding import ragged

# Left alone, Gloo listens on whatever address the machine's name has.
WORKER = """
import functools, json, sys
from jaxlib import _jax
gloo = _jax.make_gloo_tcp_collectives
_jax.make_gloo_tcp_collectives = functools.partial(gloo, hostname="127.0.0.1")
from tests.experiments.test_many_processes import work
print(json.dumps(work(*sys.argv[1:])))
"""


def weighted_sparse(rows):
    X, y = ragged(203, 60)
    weights = 1.0 + np.arange(203)[rows]
    return vrjax.glm(X[rows], y[rows], "logistic", l2=0.05, sample_weight=weights), weights.sum()


def work(address, process, folder):
    """What each process does: the script, and then what the script does not show."""
    cluster = ["--coordinator", address, "--processes", "2", "--process", process]
    script = many_processes.main(["--quick", *cluster])

    own, total = weighted_sparse(slice(0, 9) if process == "0" else slice(9, None))
    with pytest.raises(ValueError, match="total_weight"):
        vrjax.shard(own)
    with pytest.raises(ValueError, match="differ in more than their rows"):
        vrjax.shard(vrjax.glm(np.eye(2), np.ones(2), l2=float(process)))
    with pytest.raises(ValueError, match="differ in more than their rows"):
        vrjax.shard(vrjax.glm(np.eye(2), np.ones(2), vrjax.losses.huber(delta=1 + int(process))))
    sharded, options = vrjax.shard(own, total_weight=total), {"tol": 1e-5, "batch_size": 32}
    whole = vrjax.solve(sharded, "svrg", **options)
    with pytest.warns(vrjax.ConvergenceWarning):
        vrjax.solve(sharded, "svrg", max_passes=5, checkpoint=folder, **options)
    resumed = vrjax.solve(sharded, "svrg", checkpoint=folder, **options)
    np.testing.assert_array_equal(resumed.params, whole.params)
    assert script.converged and whole.converged
    return [float(script.objective), float(whole.objective)]


@pytest.mark.slow
def test_two_processes_find_the_optimum_of_one(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    environment["XLA_FLAGS"] = environment["XLA_FLAGS"].replace("count=4", "count=2")
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, address, str(process), tmp_path],
            cwd=pathlib.Path(many_processes.__file__).parents[1],
            env=environment,
            stdout=subprocess.PIPE,
            text=True,
        )
        for process in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=600)[0] for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert [worker.returncode for worker in workers] == [0, 0]
    assert "| 2 | 4 |" in outputs[0]
    first, second = (json.loads(output.splitlines()[-1]) for output in outputs)
    problems = many_processes.own_problem(0, 1, rows=3), weighted_sparse(slice(None))[0]
    optima = [float(vrjax.solve(problem, "fista", tol=5e-6).objective) for problem in problems]
    assert first == second
    np.testing.assert_allclose(first, optima, rtol=1e-5)


@pytest.mark.slow
def test_the_script_runs_alone(capsys):
    assert many_processes.main(["--quick"]).converged
    assert "| 1 | 4 |" in capsys.readouterr().out
