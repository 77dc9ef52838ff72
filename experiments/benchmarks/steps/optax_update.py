"""Time one update of `accelerated_dual_averaging` against one of `optax.adam`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import vrjax
from experiments import common

CALLS = 20


def update_seconds(opt, size, donate, repeats):
    """The time of one jitted `update` and `apply_updates`, on float32 params."""
    rng = np.random.default_rng(0)
    params, grads = (jnp.array(rng.normal(size=size), jnp.float32) for _ in range(2))

    @functools.partial(jax.jit, donate_argnums=(1, 2) if donate else ())
    def step(grads, state, params):
        updates, state = opt.update(grads, state, params)
        return state, optax.apply_updates(params, updates)

    carry = opt.init(params), params

    def calls():
        nonlocal carry
        for _ in range(CALLS):
            carry = jax.block_until_ready(step(grads, *carry))

    return common.seconds(calls, repeats) / CALLS


def main(argv=None):
    args = common.parser(__doc__).parse_args(argv)
    size, repeats = (1000, 1) if args.quick else (10**6, 10)
    penalty = vrjax.penalties.elastic_net(1e-3, 1e-2)
    cases = {
        "no penalty": {},
        "elastic net, noise": {"penalty": penalty, "noise": 0.1},
        "elastic net, linear rate": {"penalty": penalty, "strong_convexity": 1e-2},
    }
    rows = []
    for donate in (False,) if args.quick else (False, True):
        adam = update_seconds(optax.adam(1e-3), size, donate, repeats)
        for name, options in cases.items():
            opt = vrjax.accelerated_dual_averaging(1.0, **options)
            ours = update_seconds(opt, size, donate, repeats)
            rows.append([name, donate, 1e3 * ours, 1e3 * adam, ours / adam])
    print(f"{size:,} float32 parameters\n")
    common.print_table(["case", "buffers donated", "ms", "adam, ms", "ratio"], rows)
    return rows


if __name__ == "__main__":
    main()
