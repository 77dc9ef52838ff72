"""What a user of the links would write: a loader, a Flax model and a jitted step."""

import functools

import flax.linen as nn
import jax
import numpy as np
import optax

import vrjax

LINKS = {
    "none": lambda batches, **options: optax.identity(),
    "svrg": lambda batches, **options: vrjax.svrg_gradient(steps_per_epoch=batches, **options),
    "scsg": lambda batches, **options: vrjax.scsg_gradient(steps_per_epoch=batches, **options),
    "k_svrg": lambda batches, **options: vrjax.k_svrg_gradient(num_batches=batches, **options),
    "saga": lambda batches, **options: vrjax.saga_gradient(num_batches=batches, **options),
    "storm": lambda batches, **options: vrjax.storm_gradient(**options),
    "mars": lambda batches, **options: vrjax.mars_gradient(**options),
}
GRADIENTS = {"none": 1, "svrg": 3, "scsg": 3, "k_svrg": 3, "saga": 1, "storm": 2, "mars": 2}
"""How many times a step differentiates its batch, the caller's own gradient included."""

FIXED_BATCHES = ("saga", "k_svrg")


def loader(n, batch_size, seed, *, fixed):
    """Each batch's number and rows, for ever. `fixed` batches change only their order."""
    rng, cuts = np.random.default_rng(seed), range(batch_size, n, batch_size)
    batches = np.split(rng.permutation(n), cuts)
    while True:
        yield from ((i, batches[i]) for i in rng.permutation(len(batches)))
        batches = batches if fixed else np.split(rng.permutation(n), cuts)


class Network(nn.Module):
    """Dense layers, with a ReLU between each two."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, x):
        for width in self.widths[:-1]:
            x = nn.relu(nn.Dense(width)(x))
        return nn.Dense(self.widths[-1])(x)


def cross_entropy(model, l2, params, x, y):
    """The mean loss of a batch, with a penalty on the kernels."""
    losses = optax.softmax_cross_entropy_with_integer_labels(model.apply(params, x), y)
    kernels = [leaf for leaf in jax.tree.leaves(params) if leaf.ndim > 1]
    return losses.mean() + (l2 / 2 * optax.tree.norm(kernels, squared=True) if l2 else 0)


def train_step(make, loss):
    """A step of `make(*settings)`. The settings are traced, so that tuning compiles once."""

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state, i, x, y, settings=()):
        value_fn = functools.partial(loss, x=x, y=y)
        extra = {"value_fn": value_fn, "batch_index": i, "batch_weight": len(x)}
        updates, state = make(*settings).update(jax.grad(value_fn)(params), state, params, **extra)
        return optax.apply_updates(params, updates), state

    return step
