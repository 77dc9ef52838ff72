"""`vrjax check`: run the toolkit in float32 on the devices present, against float64 on the host."""

import argparse
import collections
import functools
import importlib.metadata
import platform
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse

import vrjax
from vrjax._types import Params, Tree
from vrjax.backend import elementary
from vrjax.backend.precision import float64_on_host
from vrjax.backend.products import exact_dot
from vrjax.backend.releases import enable_x64
from vrjax.cli.output import Row, note, print_json, print_table
from vrjax.problems.glm import GLM

_COLUMNS, _TOL, _ULPS = 24, 1e-4, 8
"""The problems' width, the gap to reach, and the error that a gap allows a function."""

_FAMILIES = {
    "baselines": "fista",
    "variance reduction": "saga",
    "dual averaging": "variance_reduced_dual_averaging",
    "pursuit": "matching_pursuit",
    "coordinates": "coordinate_descent",
    "duals": "sdca",
    "sensitivity": "sensitivity_proximal_point",
    "Newton": "newton_cg",
}
_LOSSES = "logistic", "squared", "poisson", "multinomial", "hinge"


class Finding(NamedTuple):
    """An error, the most that it may be, and the seconds of a first and a second call."""

    error: float
    bound: float
    first: float = 0.0
    again: float = 0.0


def check(arguments: argparse.Namespace) -> None:
    """Test this machine's devices against float64 on the host, and time them."""
    listed = _checks(arguments.rows)
    chosen = {name: run for name, run in listed if arguments.only.lower() in name.lower()}
    if not chosen:
        raise ValueError(f"No check has {arguments.only!r} in its name.")
    rows = []
    for number, (name, run) in enumerate(chosen.items(), 1):
        note(f"{number}/{len(chosen)} {name}")
        rows.append(_outcome(name, run))
    setting = _setting() | {"problems": f"{arguments.rows} x {_COLUMNS}, float32"}
    if arguments.json:
        print_json({"setting": setting, "checks": rows})
    else:
        print(*(f"{name}: {value}" for name, value in setting.items()), "", sep="\n")
        print_table(rows, list(rows[0]))
    if failed := [row["check"] for row in rows if row["verdict"] != "ok"]:
        raise ValueError(
            f"{len(failed)} of {len(rows)} checks failed, the first being {failed[0]}."
        )


def _outcome(name: str, run: Callable[[], Finding]) -> Row:
    try:
        with enable_x64(False):
            found = run()
        verdict = "ok" if found.error <= found.bound else "FAILED"
    except Exception as error:  # the report is for just such cases, so the others must still run
        found, cause = Finding(np.nan, np.nan), str(error).partition("\n")[0]
        verdict = f"FAILED: {type(error).__name__}: {cause[:200]}"
    figures = zip(("error", "bound", "first call", "seconds"), map(float, found), strict=True)
    return {"check": name, **dict(figures), "verdict": verdict}


def _setting() -> dict[str, str]:
    packages = "jax", "jaxlib", "optax", "numpy"
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    kinds = collections.Counter(device.device_kind for device in jax.local_devices())
    return {
        "software": f"vrjax {vrjax.__version__}, {versions}",
        "host": f"Python {platform.python_version()}, {platform.system()} {platform.machine()}",
        "devices": ", ".join(f"{count} x {kind}" for kind, count in kinds.items()),
    }


def _checks(n: int) -> Iterator[tuple[str, Callable[[], Finding]]]:
    for name in ("log", "log1p", "exp", "expm1"):
        yield f"arithmetic: {name}", functools.partial(_function, name)
    yield "arithmetic: product", _product
    for loss in _LOSSES:
        yield f"gap: {loss}", functools.partial(_solved, _Task(n, loss, l1=1e-3))
    plain = _Task(n, "logistic")
    for family, method in _FAMILIES.items():
        yield f"family: {family}", functools.partial(_solved, plain, method)
    yield "family: Frank-Wolfe", functools.partial(_solved, plain._replace(ball=1.0), "frank_wolfe")
    yield "path: sparse", functools.partial(_solved, plain._replace(sparse=True))
    yield "path: sharded", functools.partial(_solved, plain, spread=True)
    yield "path: sweep", functools.partial(_swept, plain)
    yield "path: optax loop", functools.partial(_looped, plain)


def _timed(call: Callable[[], Tree]) -> tuple[Tree, float, float]:
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        value = jax.device_get(call())
        seconds.append(time.perf_counter() - began)
    return value, seconds[0], seconds[1]


def _function(name: str) -> Finding:
    """The worst error, in units of rounding."""
    x = np.geomspace(1e-6, 80, 4096, dtype=np.float32)
    x = np.concatenate([x, -x]) if name.startswith("exp") else x
    found, *seconds = _timed(lambda: getattr(elementary, name)(jnp.asarray(x)))
    exact = getattr(np, name)(x.astype(float))
    return Finding(np.max(np.abs(found / exact - 1)) / np.finfo(np.float32).eps, _ULPS, *seconds)


def _product() -> Finding:
    """The worst error, in units of the rounding of the terms' sizes added up."""
    a = np.random.default_rng(0).normal(size=(256, 256)).astype(np.float32)
    found, *seconds = _timed(lambda: exact_dot(a, a))
    errors = np.abs(found - a.astype(float) @ a) / (np.abs(a) @ np.abs(a))
    return Finding(np.max(errors) / np.finfo(np.float32).eps, _ULPS, *seconds)


class _Task(NamedTuple):
    """A generated problem, whose numbers float32 holds exactly."""

    rows: int
    loss: str
    l1: float = 0.0
    ball: float = 0.0
    sparse: bool = False

    def problem(self, dtype: type) -> GLM:
        rng, shape = np.random.default_rng(0), (self.rows, _COLUMNS)
        entries = rng.normal(size=shape) * (rng.random(shape) < 0.3)
        X: np.ndarray = entries.astype(np.float32).astype(dtype)
        z = X.astype(float) @ rng.normal(size=_COLUMNS) / 3 + rng.normal(size=self.rows) / 2
        labels = {
            "squared": z.astype(np.float32),
            "poisson": rng.poisson(np.exp(z / 2)),
            "multinomial": np.digitize(z, [-0.5, 0.5]),
        }
        return vrjax.glm(
            scipy.sparse.csr_array(X) if self.sparse else X,
            labels.get(self.loss, z > 0),
            self.loss,
            l1=self.l1,
            l2=2.0**-5,
            penalty=vrjax.penalties.l1_ball(self.ball) if self.ball else None,
        )

    def excess(self, params: Params) -> tuple[float, float]:
        """A point's excess over the optimum, and the optimum, both found in float64."""
        with float64_on_host():
            problem = self.problem(np.float64)
            optimum = float(vrjax.solve(problem, tol=1e-10).objective)
            reached = problem.objective(problem.restore(problem.as_params(params)))
        return float(reached) - optimum, optimum


def _judged(task: _Task, result: vrjax.Result, *seconds: float) -> Finding:
    """The relative excess of an answer, which its own gap must bound."""
    excess, optimum = task.excess(result.params)
    if not result.converged:
        raise RuntimeError(f"no convergence, at a relative excess of {excess / optimum:.1e}")
    if abs(result.objective - optimum) > result.gap + 1e-10 * optimum:
        raise RuntimeError(f"the objective is {result.objective}, and the optimum {optimum}")
    return Finding(excess / optimum, float(result.gap) / optimum, *seconds)


def _solved(task: _Task, method: str = "auto", spread: bool = False) -> Finding:
    problem = task.problem(np.float32)
    placed = vrjax.shard(problem) if spread else problem
    return _judged(task, *_timed(lambda: vrjax.solve(placed, method, tol=_TOL)))


def _swept(task: _Task) -> Finding:
    problem, rates = task.problem(np.float32), np.geomspace(0.02, 0.5, 8)
    runs, *seconds = _timed(
        lambda: vrjax.sweep(problem, "svrg", learning_rate=rates, tol=_TOL, max_passes=200)
    )
    return _judged(task, runs[int(np.nanargmin(runs.gap))], *seconds)


def _looped(task: _Task) -> Finding:
    @jax.jit
    def train(problem: GLM) -> Params:
        link = vrjax.svrg_gradient(problem, batch_size=max(task.rows // 64, 1))
        optimiser = optax.chain(link, vrjax.proximal(0.5, problem.penalty))

        def step(
            _: jax.Array, carry: tuple[Params, optax.OptState]
        ) -> tuple[Params, optax.OptState]:
            updates, state = optimiser.update(None, carry[1], carry[0])
            return optax.apply_updates(carry[0], updates), state

        start = problem.initial_params()
        return jax.lax.fori_loop(0, 1000, step, (start, optimiser.init(start)))[0]

    problem = task.problem(np.float32)
    params, *seconds = _timed(lambda: train(problem))
    excess, optimum = task.excess(params)
    return Finding(excess / optimum, _TOL, *seconds)
