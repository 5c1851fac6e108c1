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
STEPS, ROWS = arguments.steps, 20_000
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
    return (x @ params[-1][0] + params[-1][1])[:, 0]


def train(loss: Callable[..., tuple[jax.Array, Any]], loss_state: Any = None) -> Any:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.01, STEPS))

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        params, optimizer_state, loss_state = carry
        rows = jax.random.randint(key, (arguments.batch,), 0, ROWS)
        gradient, loss_state = jax.grad(
            lambda p: loss(network(p, X[rows]), y[rows], loss_state), has_aux=True
        )(params)
        updates, optimizer_state = optimizer.update(gradient, optimizer_state)
        return (optax.apply_updates(params, updates), optimizer_state, loss_state), None

    carry = (start, optimizer.init(start), loss_state)
    (params, _, _), _ = jax.lax.scan(step, carry, jax.random.split(keys[5], STEPS))
    return params


def with_no_state(loss: Callable[..., jax.Array]) -> Callable[..., tuple[jax.Array, Any]]:
    return lambda predictions, targets, state: (loss(predictions, targets).mean(), state)


running = grr.running_loss()
trained = {
    "squared": train(with_no_state(optax.squared_error)),
    "huber": train(with_no_state(optax.huber_loss)),
    "grr": train(running, running.init()),
}
print("root mean square error against the noiseless truth, on new rows")
for name, params in trained.items():
    print(f"{name:8} {jnp.sqrt(jnp.mean((network(params, X_test) - truth(X_test)) ** 2)):.3f}")
