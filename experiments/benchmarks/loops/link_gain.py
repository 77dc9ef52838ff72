"""Train a linear probe and a small network on Fashion-MNIST, with and without each link.

Every run gets the same number of gradients, and a step size that falls linearly to zero. That
step and one option of the link are tuned on the training objective, with a seed of their own.
"""

import functools
import itertools
import json
import pathlib
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import sklearn.datasets

import vrjax
from experiments import common
from experiments.benchmarks.loops import training
from vrjax.backend.releases import enable_x64

BATCH_SIZE, CHECKS = 128, 12
OPTIMISERS = {"sgd": (optax.sgd, 0.3), "adam": (optax.adam, 0.01)}
"""Each with the step size at which the search begins."""

OPTIONS = {"none": ("unused", [0.0]), "storm": ("a", [0.1, 0.5]), "mars": ("gamma", [0.025, 0.2])}
WEIGHTS = "correction_weight", [1.0, 0.5]


class Task(NamedTuple):
    """A model and its budget. `optimum` is 0 where it is not known."""

    model: object
    l2: float
    passes: int
    optimum: float = 0.0


def images(folder, quick):
    """The training and test sets: 10,240 and 10,000 images, pooled to 14 × 14 and centred."""
    if quick:
        X, y = sklearn.datasets.load_digits(return_X_y=True)
        X, y = (X / 16 - 0.3).astype(np.float32), y.astype(np.int32)
        return (X[:512], y[:512]), (X[512:], y[512:])
    sets = []
    for part in ("train", "t10k"):
        X, y = (array[:10_240] for array in common.fashion(part, folder))
        X = X.reshape(-1, 14, 2, 14, 2).mean(axis=(2, 4), dtype=np.float32).reshape(len(X), -1)
        sets.append((X / 255, y.astype(np.int32)))
    return [(X - sets[0][0].mean(axis=0), y) for X, y in sets]


def probe_optimum(X, y, l2):
    with enable_x64():
        problem = vrjax.glm(X.astype(float), y, "multinomial", l2=l2, fit_intercept=True)
        return float(vrjax.solve(problem, tol=1e-9).objective)


@functools.partial(jax.jit, static_argnums=0)
def initial(model, seed, x):
    return model.init(jax.random.key(seed), x)


@functools.partial(jax.jit, static_argnums=0)
def logits(model, params, x):
    return model.apply(params, x)


def excess(task, params, X, y):
    """The training objective less the optimum. NumPy adds it up, in float64."""
    z = np.asarray(logits(task.model, params, X), float)
    with np.errstate(all="ignore"):
        z -= z.max(axis=1, keepdims=True)
        losses = np.log(np.exp(z).sum(axis=1)) - z[np.arange(len(y)), y]
        squares = sum(
            np.sum(np.asarray(w, float) ** 2) for w in jax.tree.leaves(params) if w.ndim > 1
        )
    return np.nan_to_num(losses.mean() + task.l2 / 2 * squares - task.optimum, nan=np.inf)


def trainer(task, optimiser, link, train, test):
    """`(rate, option, seed, checks) ->` the excess and the CPU seconds at each check, and more."""
    (X, y), option = train, OPTIONS.get(link, WEIGHTS)[0]
    batches = -(-len(y) // BATCH_SIZE)
    steps = task.passes * batches // training.GRADIENTS[link]

    def make(rate, value):
        base = OPTIMISERS[optimiser][0](lambda count: rate * (1 - count / steps))
        return optax.chain(training.LINKS[link](batches, **{option: value}), base)

    step = training.train_step(make, functools.partial(training.cross_entropy, task.model, task.l2))

    def run(rate, value, seed, checks=CHECKS):
        params, settings = initial(task.model, seed, X[:1]), jax.device_put((rate, value))
        state, curve = make(rate, value).init(params), []
        rows = training.loader(len(y), BATCH_SIZE, seed, fixed=link in training.FIXED_BATCHES)
        for count in np.diff(np.linspace(0, steps, checks + 1).astype(int)):
            began = time.process_time()
            for i, chosen in itertools.islice(rows, count):
                params, state = step(params, state, i, X[chosen], y[chosen], settings)
            jax.block_until_ready(params)
            curve.append((time.process_time() - began, excess(task, params, X, y)))
        seconds, errors = np.transpose(curve)
        right = np.argmax(logits(task.model, params, test[0]), axis=1) == test[1]
        removed = optax.tree.get(state, "variance_removed", jnp.nan)
        return Run(errors, np.cumsum(seconds), 100 * right.mean(), float(removed))

    return run


class Run(NamedTuple):
    """The excess and the CPU seconds at each check, and two figures from the end."""

    errors: np.ndarray
    seconds: np.ndarray
    accuracy: float
    variance_removed: float


def tune(run, rate, values):
    """For each value of the option, walk by factors of 3 to a step that beats its neighbours."""
    error = functools.cache(lambda k, value: run(rate * 3.0**k, value, 0, checks=1).errors[-1])
    k, found = 0, []
    for value in values:
        while -8 < k < 8:
            moves = (j for j in (k - 1, k + 1) if error(j, value) < error(k, value))
            better = k - 1 if error(k, value) == np.inf else next(moves, None)
            if better is None:
                break
            k = better
        found.append((error(k, value), rate * 3.0**k, value))
    return min(found)[1:]


def draw(curves, tasks):
    """The median of the seeds, against gradients and against time."""
    figure, axes = plt.subplots(2, 4, figsize=(14, 6.5), sharey="row", layout="constrained")
    for (name, optimiser, link), runs in curves.items():
        row, column = list(tasks).index(name), 2 * list(OPTIMISERS).index(optimiser)
        errors, seconds = (np.median([run[k] for run in runs], axis=0) for k in (0, 1))
        passes = np.linspace(0, tasks[name].passes, CHECKS + 1)[1:]
        against = {"gradients, in passes": passes, "CPU seconds": seconds}
        for panel, (label, x) in zip(axes[row, column:], against.items(), strict=False):
            colour = "black" if link == "none" else f"C{list(training.LINKS).index(link) - 1}"
            panel.semilogy(x, np.clip(errors, 1e-9, 3), color=colour, label=link)
            panel.set(xlabel=label, title=f"{name}, {optimiser}")
    axes[0, 0].set_ylabel("objective less the optimum")
    axes[1, 0].set_ylabel("training objective")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7)
    return figure


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--settings", type=pathlib.Path, help="a JSON file that keeps the tuning")
    args = parser.parse_args(argv)
    train, test = images(args.data, args.quick)
    probe, seeds = (12, [1]) if args.quick else (60, [1, 2, 3])
    tasks = {"probe": Task(training.Network((10,)), 1e-3, probe, probe_optimum(*train, 1e-3))}
    if not args.quick:
        tasks["network"] = Task(training.Network((64, 10)), 1e-4, 30)
    links = ["none", "saga"] if args.quick else training.LINKS
    kept = args.settings is not None and args.settings.exists()
    settings, curves, rows = json.loads(args.settings.read_text()) if kept else {}, {}, []
    for case in itertools.product(tasks, OPTIMISERS, links):
        name, optimiser, link = case
        run, label = trainer(tasks[name], optimiser, link, train, test), " ".join(case)
        option, values = OPTIONS.get(link, WEIGHTS)
        if label in settings:
            run(*settings[label], 0, checks=1)  # it compiles
        else:
            settings[label] = tune(run, OPTIMISERS[optimiser][1], values)
        if args.settings is not None:
            args.settings.write_text(json.dumps(settings, indent=1))
        rate, value = settings[label]
        curves[case] = runs = [run(rate, value, seed) for seed in seeds]
        ends = np.array(
            [(r.errors[-1], r.accuracy, r.variance_removed, r.seconds[-1]) for r in runs]
        )
        error, *others = np.median(ends, axis=0)
        chosen = "" if link == "none" else f"{option}={value:g}"
        rows.append([*case, rate, chosen, error, ends[:, 0].min(), ends[:, 0].max(), *others])
    header = ["model", "optimiser", "link", "step", "option", "median", "least", "most"]
    common.print_table([*header, "test accuracy, %", "variance removed", "CPU seconds"], rows)
    common.save(draw(curves, tasks), args.out, "link_gain")
    return rows


if __name__ == "__main__":
    main()
