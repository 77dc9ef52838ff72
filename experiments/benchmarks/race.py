"""Time vrjax and its peers to a relative excess objective of 1e-6, on the cases of optima.json.

Each solver gets the loosest tolerance in 1e-1, 1e-2, ... that reaches it, as judged by NumPy. The
time runs from float64 host arrays to host coefficients, and is the best of three. Each solver has a
process of its own, so that none finds another's threads spinning or its programs compiled.
"""

import functools
import importlib.metadata
import json
import multiprocessing
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
import scipy.special

import vrjax
from experiments import common
from experiments.benchmarks import generated
from experiments.benchmarks.peers import PACKAGES, Case, Fit, missing, peers

ACCURACY = 1e-6
_WARM_UP = 120
"""The seconds allowed for imports and compilation."""


class Timing(NamedTuple):
    """What a solver's process found. Only vrjax has the fields after `ladder`."""

    seconds: float
    tol: float
    ladder: Any
    """The seconds and relative excess objective at each tolerance that was tried."""
    method: str = ""
    certified: float = np.nan
    compilation: float = np.nan
    curve: Any = None
    """The seconds and relative gap at each tolerance."""


def objective(case: Case, X: Any, y: np.ndarray, coef: np.ndarray) -> float:
    """The objective in float64, without vrjax."""
    if case.loss == "multinomial":
        z = X @ coef
        losses = scipy.special.logsumexp(z, axis=1) - z[np.arange(len(y)), y]
    else:
        z = X @ np.reshape(coef, (-1, *y.shape[1:]))
        losses = np.logaddexp(0, -y * z) if case.loss == "logistic" else (z - y) ** 2 / 2
    groups = np.reshape(coef, (X.shape[1] // case.group if case.group else np.size(coef), -1))
    norms = np.linalg.norm(groups, axis=1)
    return losses.sum() / len(y) + case.l1 * norms.sum() + case.l2 / 2 * np.sum(coef**2)


def _posed(case: Case, X: Any, y: np.ndarray) -> Any:
    if not case.group:
        return vrjax.glm(X, y, case.loss, l1=case.l1, l2=case.l2)
    penalty = vrjax.penalties.group_lasso(case.l1, np.arange(X.shape[1]) // case.group)
    return vrjax.glm(X, y, case.loss, l2=case.l2, penalty=penalty)


def _clock(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    value = function()
    return time.perf_counter() - began, value


def _ladder(fit: Fit, case: Case, X: Any, y: np.ndarray, tick: Callable[[], None]) -> Timing | None:
    """Find the tolerance, and time it. `tick` is called before each fit."""
    ladder = []
    for tol in 10.0 ** -np.arange(1, 15):
        tick()
        first, coef = _clock(functools.partial(fit, case, X, y, tol))
        excess = objective(case, X, y, coef) / case.optimum - 1
        if excess <= ACCURACY:
            times = [first]
            for _ in range(2):
                tick()
                time.sleep(0.2)  # for the judge's BLAS threads to fall asleep
                times.append(_clock(functools.partial(fit, case, X, y, tol))[0])
            return Timing(min(times), tol, [*ladder, (min(times), excess)])
        ladder.append((first, excess))
    return None


def _time_peer(fit: Fit, case: Case, X: Any, y: np.ndarray, tick: Any) -> Timing | None:
    some = np.arange(0, len(y), max(len(y) // 200, 1))
    fit(case, X[some][:, :50], y[some], 1e-2)  # imports, and numba's compilation
    return _ladder(fit, case, X, y, tick)


def _time_vrjax(
    method: str, backend: str, case: Case, X: Any, y: np.ndarray, tick: Any
) -> Timing | None:
    jax.config.update("jax_platforms", backend)
    jax.config.update("jax_enable_x64", True)

    def solve(tol: float) -> vrjax.Result:
        return jax.block_until_ready(vrjax.solve(_posed(case, X, y), method, tol=tol))

    cold, _ = _clock(lambda: solve(0.1))
    found = _ladder(lambda *given: np.asarray(solve(given[-1]).params), case, X, y, tick)
    best: dict[float, float] = {}  # by gap, since several tolerances may stop at one check
    for tol in 3 * (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, ACCURACY):
        tick()
        seconds, result = _clock(functools.partial(solve, tol))
        gap = float(result.gap / result.objective)
        best[gap] = min(best.get(gap, np.inf), seconds)
    curve = [(seconds, gap) for gap, seconds in best.items()]
    certified = curve[-1][0] if result.converged else np.nan
    return found and Timing(*found[:3], result.method, certified, cold - curve[0][0], curve)


def in_process(task: Callable[..., Any], limit: float) -> Any:
    """Run a timing in a child. If one fit takes over `limit` seconds, or it fails, say so."""
    context = multiprocessing.get_context("fork")  # the data is shared, and JAX has not started
    ours, theirs = context.Pipe(duplex=False)

    def child() -> None:
        warnings.simplefilter("ignore")
        try:
            theirs.send(task(lambda: theirs.send(None)) or "never reaches it")
        except Exception as error:
            theirs.send(f"fails ({type(error).__name__})")

    process = context.Process(target=child)
    process.start()
    theirs.close()
    try:
        wait: float = _WARM_UP
        while ours.poll(wait):
            if (message := ours.recv()) is not None:
                return message
            wait = limit + 0.3
        return f"over {limit:.3g}"
    except EOFError:
        return "crashes"
    finally:
        process.kill()
        process.join()


def _lower_bound(case: Case, X: Any, y: np.ndarray, tick: Any) -> float:
    """A proven bound on the optimum, far nearer to it than the race's accuracy."""
    jax.config.update("jax_enable_x64", True)
    result = vrjax.solve(_posed(case, X, y), tol=1e-9)
    return float(result.objective - result.gap)


def stand_in() -> dict[str, Case]:
    """A small case on bundled data, with its optimum from SciPy."""
    case, (X, y) = Case("breast-cancer", "logistic", 0.0, 1e-3, 0.0), common.load("", None)
    found = scipy.optimize.minimize(
        lambda w: objective(case, X, y, w), np.zeros(X.shape[1]), tol=1e-9
    )
    return {"breast-cancer-l2": case._replace(optimum=found.fun)}


def main(argv: list[str] | None = None) -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--cases", nargs="*", default=[""], help="keep those that start so")
    parser.add_argument("--peers", nargs="*", default=[""], help="keep those that contain this")
    parser.add_argument("--generated", type=int, metavar="SEED", help="race on generated data")
    parser.add_argument("--further", action="store_true", help="generate the further kinds")
    parser.add_argument("--groups", action="store_true", help="generate group lassos")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--backend", default="cpu", help="cpu, cuda or tpu, for vrjax")
    parser.add_argument("--patience", type=float, default=3.0, help="seconds that any fit may take")
    args = parser.parse_args(argv)
    load = functools.partial(common.load, folder=None if args.quick else args.data)
    if args.generated is not None:
        kinds = generated.FURTHER if args.further else generated.CASES
        kinds = generated.GROUPED if args.groups else kinds
        cases = {name: Case(*fields[:4], np.nan, *fields[4:]) for name, fields in kinds.items()}
        load = functools.partial(generated.load, seed=args.generated)
    elif args.quick or args.data is None:
        cases = stand_in()
        args.peers = ["newton"] if args.quick else args.peers
    else:
        listed = json.loads((args.data / "optima.json").read_text())
        cases = {name: Case(**fields) for name, fields in listed.items()}
    cases = {name: case for name, case in cases.items() if name.startswith(tuple(args.cases))}

    for package in missing():
        print(f"{package}: skipped, as it is not installed")
    load, results = functools.lru_cache(maxsize=1)(load), {}
    for name, case in cases.items():
        try:
            given = case, *load(case.data)
        except FileNotFoundError as error:
            print(f"{name}: skipped, as its data is not installed ({error})", flush=True)
            continue
        if np.isnan(case.optimum):
            least = in_process(functools.partial(_lower_bound, *given), 600)
            given = case._replace(optimum=least), *given[1:]
        ours = in_process(functools.partial(_time_vrjax, args.method, args.backend, *given), 600)
        if isinstance(ours, str):
            raise SystemExit(f"On {name}, vrjax {ours}.")
        best, others = np.inf, {}
        for peer, fit in peers(case).items():
            if any(part in peer for part in args.peers):
                # A peer is dropped once it is plainly not the fastest.
                limit = max(args.patience, min(1.2 * best, 15 * ours.seconds))
                others[peer] = found = in_process(functools.partial(_time_peer, fit, *given), limit)
                best = best if isinstance(found, str) else min(best, found.seconds)
        results[name] = ours, others
        print(f"{name}: vrjax {ours.seconds:.3g};", _listing(others), flush=True)
    if not results:
        raise SystemExit("No case could be run.")
    _report(results)
    if not args.quick and args.generated is None:
        common.save(_figure(results), args.out, "race")


def _listing(others: dict[str, Any]) -> str:
    times = {name: t if isinstance(t, str) else f"{t.seconds:.3g}" for name, t in others.items()}
    return "; ".join(f"{name} {seconds}" for name, seconds in times.items())


def _fastest(others: dict[str, Any]) -> tuple[float, str]:
    finished = [(t.seconds, name) for name, t in others.items() if not isinstance(t, str)]
    return min(finished, default=(np.nan, "none in time"))


def _report(results: dict[str, Any]) -> None:
    rows = []
    for name, (ours, others) in results.items():
        seconds, peer = _fastest(others)
        own = ours.method, ours.seconds, ours.certified, ours.compilation
        rows.append((name, *own, peer, seconds, seconds / ours.seconds))
    header = (
        "case",
        "method",
        "seconds",
        "certified",
        "compiling",
        "fastest peer",
        "seconds",
        "ratio",
    )
    common.print_table(header, rows)
    if ratios := [row[-1] for row in rows if np.isfinite(row[-1])]:  # where some peer finished
        print(f"Geometric mean of {len(ratios)} ratios: {np.exp(np.mean(np.log(ratios))):.3g}")
    installed = importlib.metadata.packages_distributions()
    packages = [installed[p][0] for p in ("jax", *PACKAGES) if p in installed]
    print(", ".join(f"{package} {importlib.metadata.version(package)}" for package in packages))


def _figure(results: dict[str, Any]) -> Any:
    import matplotlib.pyplot as plt

    columns = min(len(results), 5)
    rows = -(-len(results) // columns)
    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(2.6 * columns, 2.5 * rows),
        squeeze=False,
        sharey=True,
        layout="constrained",
    )
    for ax, (name, (ours, others)) in zip(axes.flat, results.items(), strict=False):
        _, peer = _fastest(others)
        ax.semilogy(*np.transpose(ours.curve), "o-", markersize=4, label="vrjax, proven gap")
        if peer in others:
            points = np.transpose(others[peer].ladder)
            ax.semilogy(*points, "s", color="C3", markersize=4, label="fastest peer, true error")
        ax.axhline(ACCURACY, color="grey", linewidth=0.5)
        ax.set(title=f"{name}\n({peer})", xlabel="seconds", xlim=(0, None), ylim=(1e-9, 1))
        ax.title.set_fontsize(9)
        ax.locator_params("x", nbins=4)
    for ax in axes[:, 0]:
        ax.set_ylabel("relative gap or error")
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


if __name__ == "__main__":
    main()
