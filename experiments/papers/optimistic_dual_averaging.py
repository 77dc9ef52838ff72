"""The rates in Joulani, Raj, György and Szepesvári, "Iterative Averaging Meets Optimism".

The paper has no experiments, so each panel sets a theorem's bound beside a run.
"""

import warnings

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import vrjax
from experiments import common
from vrjax.backend.releases import enable_x64

D, MU, SIGMA, RADIUS = 50, 1e-2, 0.01, 4.0


def mean_errors(opt, gradient, error, sigma, steps, seeds):
    def run(seed):
        def step(carry, noise):
            state, x = carry
            updates, state = opt.update(gradient(x) + sigma * noise, state, x)
            return (state, x + updates), error(vrjax.eval_params(state, x + updates))

        start, noise = jnp.zeros(D), jax.random.normal(jax.random.key(seed), (steps, D))
        return jax.lax.scan(step, (opt.init(start), start), noise)[1]

    return np.asarray(jax.jit(jax.vmap(run))(jnp.arange(seeds if sigma else 1))).mean(axis=0)


def cases(T):
    """For each panel and curve: the optimiser, the gradient and error, the noise, the bound."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(D, D)))[0]
    hessian, best = axes * np.geomspace(1, 1e-10, D) @ axes.T, axes.sum(axis=1) / 2
    ridge = hessian + MU * np.eye(D)
    shrunk = np.linalg.solve(ridge, hessian @ best)

    def gradient(x):
        return (x - best) @ hessian

    smooth = gradient, lambda x: gradient(x) @ (x - best) / 2
    strong = gradient, lambda x: (x - shrunk) @ ridge @ (x - shrunk) / 2
    kinked = lambda x: jnp.sign(x - best), lambda x: jnp.abs(x - best).sum()
    square, variance, first, mass = best @ best, D * SIGMA**2, hessian @ best, T * (T + 1) / 2
    eta, squares = 2 * (variance / square) ** 0.5, mass * (2 * T + 1) / 3
    ada, l2 = vrjax.accelerated_dual_averaging, vrjax.penalties.l2(MU)
    universal = vrjax.universal_dual_averaging(RADIUS, vrjax.penalties.box(-2, 2))
    exact = 4.25 * square / (2 * mass)
    noisy = exact + (eta * square + 4 * variance / eta) * T**1.5 / (2 * mass)
    linear = first @ first / (2 * MU) * (1 - (2 * (1 + MU) / MU) ** -0.5) ** (T - 1)
    adaptive = (24 * D * RADIUS**2 + 2 * RADIUS * 2**0.5 * np.abs(first).sum()) / mass
    spread = 2 * RADIUS * D * np.sqrt(squares) / mass
    return {
        "Corollary F.4.1.1, convex": {
            "plain dual averaging": (vrjax.dual_averaging(1.0), smooth, 0, square / (2 * (T - 1))),
            "accelerated, exact": (ada(1.0), smooth, 0, exact),
            "(i) noisy": (ada(1.0, noise=eta), smooth, SIGMA, noisy),
        },
        "Corollary F.4.1.1, strongly convex": {
            "(ii) noisy": (ada(1.0, l2), strong, SIGMA, exact + 4 * variance * T / (MU * mass)),
            "(iii) exact": (ada(1.0, l2, strong_convexity=MU), strong, 0, linear),
        },
        "Theorem F.4.2.1, one setting": {
            "universal, smooth": (universal, smooth, 0, adaptive),
            "universal, noisy": (universal, smooth, SIGMA, adaptive + 6**0.5 * SIGMA * spread),
            "universal, not smooth": (universal, kinked, 0, 2 * spread),
        },
    }


def draw_rates(axes, steps, seeds):
    T, rows = np.arange(2, steps + 2), []
    late = np.unique(np.geomspace(steps // 100, steps - 1, 60).astype(int))
    for axis, (title, curves) in zip(axes, cases(T).items(), strict=True):
        for name, (opt, (gradient, error), sigma, bound) in curves.items():
            errors = mean_errors(opt, gradient, error, sigma, steps, seeds)
            (line,) = axis.loglog(T, errors, label=name)
            axis.loglog(T, bound, ":", color=line.get_color())
            power = -np.polyfit(np.log(T[late]), np.log(errors[late]), 1)[0]
            held = bool(np.all(errors <= bound + 1e-25))
            rows.append([name, "linear" if errors[-1] < 1e-25 else power, errors[-1], held])
        axis.set(title=title, xlabel="step", ylabel="error (dotted: bound)", ylim=(1e-12, 1e4))
        axis.legend(loc="lower left")
    common.print_table(["run", "power of 1/T", "last error", "under its bound"], rows)
    return rows


def draw_variance_reduction(axis, folder, passes, settings):
    problem = vrjax.glm(*common.load("a9a", folder), loss="logistic", l1=1e-4, l2=1e-6)
    rows = []
    for name, options in settings.items():
        method = "svrda" if name == "svrda" else "variance_reduced_dual_averaging"
        with warnings.catch_warnings(action="ignore", category=vrjax.ConvergenceWarning):
            result = vrjax.solve(problem, method, tol=0, max_passes=passes, **options)
        gaps, spent = np.asarray(result.trace.gap / result.trace.objective), result.trace.passes
        axis.semilogy(spent, gaps, label=name)
        rows.append([name, round(float(spent[np.argmax(gaps < 1e-6)])) or "-", float(gaps[-1])])
    axis.set(title="Algorithm 18, logistic regression", xlabel="pass", ylabel="relative gap")
    axis.legend()
    print()
    common.print_table(["setting", "passes to a gap of 1e-6", f"gap at {passes} passes"], rows)


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    settings = {
        "default": {},
        "no negative momentum": {"negative_momentum": False},
        "no restart": {"restart": None},
        "theory": {"restart": None, "learning_rate": "theory"},
        "svrda": {},
    }
    figure, axes = plt.subplots(2, 2, figsize=(12, 9), layout="constrained")
    with enable_x64(True):
        rows = draw_rates(axes.flat[:3], *((200, 4) if args.quick else (10_000, 8)))
        budget = (None, 20, {"default": {}}) if args.quick else (args.data, 200, settings)
        draw_variance_reduction(axes[1, 1], *budget)
    common.save(figure, args.out, "optimistic_dual_averaging")
    plt.close(figure)
    return rows


if __name__ == "__main__":
    main()
