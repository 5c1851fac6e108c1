"""A Flax network that predicts a band, under skewed noise whose size varies.

It needs `pip install flax matplotlib`.
"""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx

import grr_jax as grr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=3000)
parser.add_argument("--out", default="band.png")
options = parser.parse_args()
random = np.random.default_rng(0)


def sample(rows: int) -> tuple[np.ndarray, np.ndarray]:
    x = random.uniform(-2, 2, rows)
    return x, np.sin(2 * x) + 0.3 * np.exp(0.7 * x) * (random.lognormal(0, 0.7, rows) - 1)


class Network(nnx.Module):
    def __init__(self, rngs: nnx.Rngs) -> None:
        self.hidden, self.heads = nnx.Linear(1, 32, rngs=rngs), nnx.Linear(32, 2, rngs=rngs)

    def __call__(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The prediction, and the noise's scale."""
        prediction, log_scale = self.heads(nnx.tanh(self.hidden(x[:, None]))).T
        return prediction, jnp.exp(log_scale)


model = Network(nnx.Rngs(0))
adam = optax.adam(optax.cosine_decay_schedule(0.03, options.steps))
optimizer = nnx.Optimizer(model, adam, wrt=nnx.Param)
loss = grr.running_loss()


@nnx.jit
def step(model: Network, optimizer: nnx.Optimizer, state: Any, x: jax.Array, y: jax.Array) -> Any:
    def value(model: Network) -> tuple[jax.Array, Any]:
        prediction, scale = model(x)
        return loss(prediction, y, state, scale=scale)

    gradient, state = nnx.grad(value, has_aux=True)(model)
    optimizer.update(model, gradient)
    return state


state = loss.init()
for _ in range(options.steps):
    state = step(model, optimizer, state, *sample(128))

x, y = sample(4000)  # New rows.
x, y = np.sort(x), y[np.argsort(x)]
prediction, scale = model(jnp.asarray(x))
noise = loss.noise(state)
low, high = prediction + scale * noise.quantile([0.05, 0.95])[:, None]
quiet, noisy = ((low < y) & (y < high)).reshape(2, -1).mean(axis=1)
print(f"inside the 90% band: {quiet:.3f} where the noise is small, {noisy:.3f} where it is large")

figure, axes = plt.subplots(figsize=(7, 3.5), layout="constrained")
axes.plot(x[::8], y[::8], ".", color="0.55", markersize=3, label="new rows")
axes.fill_between(x[::20], low[::20], high[::20], alpha=0.25, label="90% band")
axes.plot(x, prediction, label="prediction")
axes.plot(x, prediction + scale * noise.mean(), "--", label="mean")
axes.set(xlabel="x", ylabel="y")
axes.legend(loc="upper left", frameon=False)
figure.savefig(options.out)
