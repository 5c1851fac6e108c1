"""A network trained by minibatches under Cauchy noise, in plain JAX, with three losses."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import grr_jax as grr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=6000)
parser.add_argument("--batch", type=int, default=256)
arguments = parser.parse_args()
STEPS, STAGE_ONE, ROWS = arguments.steps, arguments.steps // 3, 20_000
keys = jax.random.split(jax.random.key(0), 7)


def truth(x: jax.Array) -> jax.Array:
    return 5 + jnp.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2]


X, X_test = jax.random.uniform(keys[0], (2, ROWS, 3), minval=-2, maxval=2)
y = truth(X) + 0.5 * jax.random.cauchy(keys[1], (ROWS,))
shapes = [(3, 32), (32, 32), (32, 1)]
start = [
    (jax.random.normal(k, s) / s[0] ** 0.5, jnp.zeros(s[1]))
    for k, s in zip(keys[2:5], shapes, strict=True)
]


def network(params: Any, x: jax.Array) -> jax.Array:
    for weights, bias in params[:-1]:
        x = jnp.tanh(x @ weights + bias)
    return (x @ params[-1][0] + params[-1][1])[:, 0]  # The loss ranks the last axis.


def train(loss: Callable[[jax.Array, jax.Array], jax.Array]) -> Any:
    optimizer = optax.adam(grr.schedules.two_stage(0.05, STAGE_ONE, power=0.51))

    def step(state: Any, count: jax.Array) -> tuple[Any, None]:
        params, inner = state
        rows = jax.random.randint(jax.random.fold_in(keys[5], count), (arguments.batch,), 0, ROWS)
        gradient = jax.grad(lambda p: loss(y[rows] - network(p, X[rows]), count))(params)
        updates, inner = optimizer.update(gradient, inner)
        return (optax.apply_updates(params, updates), inner), None

    return jax.lax.scan(step, (start, optimizer.init(start)), jnp.arange(STEPS))[0][0]


losses = {
    "squared": lambda r, count: jnp.mean(r**2),
    "huber": lambda r, count: jnp.mean(optax.huber_loss(r)),
    # Wilcoxon's score while the step decays, and then the one that is optimal for Cauchy noise.
    "grr": lambda r, count: grr.grr_loss(r, grr.scores.two_stage("sinusoidal", count, STAGE_ONE)),
}
print("root mean square error against the noiseless truth, on new rows")
for name, loss in losses.items():
    params = train(loss)
    # The GRR loss cannot see a constant shift, so the output bias is set afterwards.
    bias = grr.intercept(y - network(params, X)) if name == "grr" else 0
    print(
        f"{name:8} {jnp.sqrt(jnp.mean((network(params, X_test) + bias - truth(X_test)) ** 2)):.3f}"
    )
