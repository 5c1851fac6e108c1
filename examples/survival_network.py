"""A small network for log survival times, of which about half are censored, in plain JAX."""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import grr_jax as grr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=3000)
STEPS, ROWS, BATCH = parser.parse_args().steps, 10_000, 128
keys = jax.random.split(jax.random.key(0), 6)


def truth(x: jax.Array) -> jax.Array:
    return jnp.sin(2 * x[:, 0]) + x[:, 1] ** 2 / 2


X, X_test = jax.random.uniform(keys[0], (2, ROWS, 2), minval=-2, maxval=2)
log_lifetime = truth(X) - 0.5 * jax.random.gumbel(keys[1], (ROWS,))  # Weibull lifetimes.
log_follow_up = jnp.log(jax.random.uniform(keys[2], (ROWS,), minval=0.2, maxval=3))
y, still_alive = jnp.minimum(log_lifetime, log_follow_up), log_lifetime > log_follow_up

start = {
    "hidden": jax.random.normal(keys[3], (2, 32)),
    "bias": jax.random.normal(keys[4], (32,)),
    "output": jnp.zeros(32),
}


def network(params: Any, x: jax.Array) -> jax.Array:
    """It has no last bias, for a rank loss ignores a constant."""
    return jnp.tanh(x @ params["hidden"] + params["bias"]) @ params["output"]


def train(loss: Callable[[jax.Array, jax.Array], jax.Array]) -> Any:
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        params, state = carry
        rows = jax.random.randint(key, (BATCH,), 0, ROWS)
        gradient = jax.grad(lambda p: loss(y[rows] - network(p, X[rows]), still_alive[rows]))(
            params
        )
        updates, state = optimizer.update(gradient, state)
        return (optax.apply_updates(params, updates), state), None

    carry = start, optimizer.init(start)
    (params, _), _ = jax.lax.scan(step, carry, jax.random.split(keys[5], STEPS))
    return params


gehan = train(lambda residuals, above: grr.gehan_loss(residuals, above=above))
ignoring = train(lambda residuals, above: grr.grr_loss(residuals))
print(f"{still_alive.mean():.0%} censored; spread of the error about the truth, on new rows")
for name, params in {"gehan": gehan, "ignoring": ignoring}.items():
    print(f"{name:9} {jnp.std(network(params, X_test) - truth(X_test)):.3f}")

# The constant is the residuals' median, allowing for the censoring: a fit with no columns.
level = grr.fit_censored(X[:, :0], y - network(gehan, X), above=still_alive).intercept
print(f"median lifetime at x = 0: {jnp.exp(network(gehan, jnp.zeros((1, 2)))[0] + level):.2f}")
