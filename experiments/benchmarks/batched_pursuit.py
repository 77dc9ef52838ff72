"""Time matching pursuit of 1,000 signals under one `vmap` against a NumPy loop over them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import vrjax
from experiments import common

TARGET = 10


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
        rows.append([f"{m} × {d}", same, 1e3 * fast, 1e3 * slow, slow / fast, f"at least {TARGET}"])
    print(f"{count:,} float32 signals, {steps} steps each\n")
    common.print_table(
        ["atoms", "equal codes", "vmap, ms", "NumPy, ms", "speed-up", "target"], rows
    )
    return rows


if __name__ == "__main__":
    main()
