"""Locatello and others, "On Matching Pursuit and Coordinate Descent".

Redraws Figure D.1, and codes patches of a photograph where Figure D.2 has hyperspectral pixels. The
last row sets Gaussian atoms beside coherent ones, whose coordinate j is scaled by 1 / j.
"""

import functools

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import sklearn.datasets

import vrjax
from experiments import common
from vrjax.backend.releases import enable_x64


def pursuits(rank):
    """The paper's four methods, with its ν = 1 and ν' = rank, and vrjax's own settings."""
    greedy, random = vrjax.accelerated_matching_pursuit, vrjax.accelerated_random_pursuit
    return {
        "random": vrjax.random_pursuit,
        "matching": vrjax.matching_pursuit,
        "accelerated random, ν' = rank": functools.partial(random, nu=rank),
        "accelerated random, default": random,
        "accelerated matching, ν = 1": functools.partial(greedy, nu=1.0),
        "accelerated matching, default": greedy,
    }


def code(factory, atoms, signals, steps):
    """For each signal: the relative squared residual after each step, and the last weights."""

    def one(signal, seed):
        opt, start = factory(atoms, 1.0, key=seed), jnp.zeros_like(signal)

        def step(carry, _):
            state, y = carry
            updates, state = opt.update(y - signal, state, y)
            residual = vrjax.eval_params(state, y + updates) - signal
            return (state, y + updates), residual @ residual / (signal @ signal)

        (state, _), losses = jax.lax.scan(step, (opt.init(start), start), length=steps)
        return losses, state.weights

    return jax.device_get(jax.jit(jax.vmap(one))(signals, jnp.arange(len(signals))))


def compare(axis, title, atoms, signals, steps, names):
    """Plot the mean loss of each method, and print it at three steps."""
    marks, rows = [steps // 100, steps // 10, steps], {}
    for name, factory in pursuits(np.linalg.matrix_rank(atoms)).items():
        if names is None or name in names:
            losses = code(factory, atoms, signals, steps)[0].mean(axis=0)
            axis.loglog(np.arange(1, steps + 1), np.fmin(losses, 1e3), label=name)
            rows[name] = [float(losses[mark - 1]) for mark in marks]
    axis.set(title=title, xlabel="step", ylabel="relative squared residual", ylim=(1e-12, 10))
    print(f"\n{title}\n")
    common.print_table(
        ["method", *(f"step {m}" for m in marks)], [[n, *r] for n, r in rows.items()]
    )
    return rows


def unit_rows(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def main(argv=None):
    quick = (args := common.parser(__doc__).parse_args(argv)).quick
    names = ("matching", "accelerated matching, default") if quick else None
    rng, (figure, axes) = (
        np.random.default_rng(0),
        plt.subplots(3, 3, figsize=(17, 14), layout="constrained"),
    )
    with enable_x64(True):
        # The paper does not say how its atoms are drawn, and the outcome depends on it.
        d, steps = (10, 100) if quick else (100, 5000)
        for axis, kind in zip(axes[0], ["positive"] + ["Gaussian"] * (not quick), strict=False):
            draw = rng.random if kind == "positive" else rng.standard_normal
            title = f"Figure D.1: {2 * d} {kind} atoms in {d} dimensions"
            atoms, signals = unit_rows(draw((2 * d, d))), rng.normal(size=(10, d))
            compare(axis, title, atoms, signals, steps, names)

        for kind, steps in {} if quick else {"Gaussian": 3000, "coherent": 20_000}.items():
            scales = 1 / np.arange(1, 61) if kind == "coherent" else 1
            atoms, signals = (
                unit_rows(rng.normal(size=(160, 60)) * scales),
                rng.normal(size=(10, 60)),
            )
            greedy = "matching", "accelerated matching, default"
            compare(
                axes[2, int(kind == "coherent")], f"160 {kind} atoms", atoms, signals, steps, greedy
            )

        size = 32 if quick else 128
        image = sklearn.datasets.load_sample_image("china.jpg").mean(axis=2) / 255
        blocks = image[:424].reshape(53, 8, 80, 8).swapaxes(1, 2)
        patches = blocks[16 : 16 + size // 8, 16 : 16 + size // 8].reshape(-1, 64)
        atoms = unit_rows(rng.permutation(blocks[:, 40:].reshape(-1, 64))[:256])
        title = f"{len(patches)} image patches over {len(atoms)} other patches"
        losses = compare(axes[0, 2], title, atoms, patches, 100 if quick else 3000, names)

        waves = np.cos(np.outer(np.arange(12), np.arange(8) + 0.5) * np.pi / 12)
        cosines = unit_rows(np.kron(waves, waves))
        weights = code(vrjax.matching_pursuit, cosines, patches, 10)[1]
    titles = "The patches", f"At most 10 of {len(cosines)} cosine atoms for each"
    for axis, shown, title in zip(axes[1, 1:], (patches, weights @ cosines), titles, strict=True):
        picture = shown.reshape(size // 8, size // 8, 8, 8).swapaxes(1, 2).reshape(size, size)
        axis.imshow(picture, cmap="gray", vmin=0, vmax=1)
        axis.set(title=title, xticks=[], yticks=[])
    axes[1, 0].legend(*axes[0, 0].get_legend_handles_labels(), loc="center")
    for spare in (axes[1, 0], axes[2, 2]):
        spare.axis("off")
    common.save(figure, args.out, "matching_pursuit")
    plt.close(figure)
    return losses


if __name__ == "__main__":
    main()
