"""Time pursuit of many signals: one `vmap` against a NumPy loop, and `sparse_code` against
scikit-learn's `orthogonal_mp` on the 8 × 8 patches of a photograph.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import sklearn.datasets
import sklearn.linear_model

import vrjax
from experiments import common


@functools.partial(jax.jit, static_argnames="steps")
def vmapped_codes(atoms, signals, steps):
    opt = vrjax.matching_pursuit(atoms, 1.0)

    def code(signal):
        def step(_, carry):
            state, x = carry
            updates, state = opt.update(x - signal, state, x)
            return state, x + updates

        start = jnp.zeros_like(signal)
        return jax.lax.fori_loop(0, steps, step, (opt.init(start), start))[0].weights

    return jax.vmap(code)(signals)


def looped_codes(atoms, signals, steps):
    codes, squares = np.zeros((len(signals), len(atoms)), atoms.dtype), np.sum(atoms**2, axis=1)
    for signal, code in zip(signals, codes, strict=True):
        residual = signal.copy()
        for _ in range(steps):
            slopes = atoms @ residual
            best = np.argmax(np.abs(slopes))
            amount = slopes[best] / squares[best]
            code[best] += amount
            residual -= amount * atoms[best]
    return codes


def code_patches(quick):
    """Against the quicker of scikit-learn's two forms, with 256 cosine atoms."""
    image = sklearn.datasets.load_sample_image("china.jpg").mean(axis=2, dtype=np.float32) / 255
    patches = image[:424].reshape(53, 8, 80, 8).swapaxes(1, 2).reshape(-1, 64)
    patches = patches[patches.std(axis=1) > 0.02][: 20 if quick else None]
    waves = np.cos(np.outer(np.arange(16), np.arange(8)) * np.pi / 16, dtype=np.float32)
    waves[1:] -= waves[1:].mean(axis=1, keepdims=True)
    atoms = np.kron(waves, waves)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    stops = [({"nonzeros": k}, {"n_nonzero_coefs": k}) for k in (4, 8, 16)] + [({"tol": 0.1},) * 2]
    rows = []
    for stop, their_stop in stops[: 1 if quick else None]:
        ours = functools.partial(vrjax.sparse_code, patches, atoms, **stop)
        theirs = functools.partial(
            sklearn.linear_model.orthogonal_mp, atoms.T, patches.T, **their_stop
        )
        same = np.mean(np.abs(np.asarray(ours()) - theirs().T).max(axis=1) < 1e-3)
        fast = common.seconds(ours, 3)
        slow = min(
            common.seconds(functools.partial(theirs, precompute=p), 1) for p in (False, True)
        )
        rows.append([stop, same, 1e3 * fast, 1e3 * slow, slow / fast])
    print(f"\n{len(patches):,} float32 patches that are not flat\n")
    common.print_table(["stop", "equal codes", "vrjax, ms", "scikit-learn, ms", "speed-up"], rows)


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    count, steps = (20, 5) if args.quick else (1000, 50)
    rng, rows = np.random.default_rng(0), []
    for m, d in [(16, 8)] if args.quick else [(32, 16), (80, 40), (128, 64), (200, 100)]:
        atoms, signals = (rng.normal(size=(k, d)).astype(np.float32) for k in (m, count))
        atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
        ours = functools.partial(vmapped_codes, jnp.asarray(atoms), jnp.asarray(signals), steps)
        theirs = functools.partial(looped_codes, atoms, signals, steps)
        # Rounding may break a near tie the other way, so a few codes can differ.
        same = np.mean(np.abs(np.asarray(ours()) - theirs()).max(axis=1) < 1e-3)
        fast, slow = common.seconds(ours, 5), common.seconds(theirs, 2)
        rows.append([f"{m} × {d}", same, 1e3 * fast, 1e3 * slow, slow / fast])
    print(f"{count:,} float32 signals, {steps} steps each\n")
    common.print_table(["atoms", "equal codes", "vmap, ms", "NumPy, ms", "speed-up"], rows)
    code_patches(args.quick)
    return rows


if __name__ == "__main__":
    main()
