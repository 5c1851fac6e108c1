"""The GRR loss in an Equinox model. It needs `pip install equinox`."""

import argparse
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import grr_jax as grr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1500)
steps = parser.parse_args().steps

x = jnp.linspace(-3, 3, 2000)[:, None]
truth = 10 + jnp.sin(2 * x[:, 0])
y = truth + 0.3 * jax.random.cauchy(jax.random.key(0), truth.shape)
model = eqx.nn.MLP(1, "scalar", 16, 2, jnp.tanh, key=jax.random.key(1))
optimizer = optax.adam(grr.schedules.two_stage(0.1, steps // 2, power=0.51))
state = optimizer.init(eqx.filter(model, eqx.is_array))


@eqx.filter_jit
def step(model: eqx.nn.MLP, state: Any, count: jax.Array) -> tuple[eqx.nn.MLP, Any]:
    score = grr.scores.two_stage("sinusoidal", count, steps // 2)
    gradient = eqx.filter_grad(lambda m: grr.grr_loss(y - jax.vmap(m)(x), score))(model)
    updates, state = optimizer.update(gradient, state)
    return eqx.apply_updates(model, updates), state


for count in jnp.arange(steps):
    model, state = step(model, state, count)

# The loss cannot see a constant shift, so the output bias is set afterwards.
shift = grr.intercept(y - jax.vmap(model)(x))
model = eqx.tree_at(lambda m: m.layers[-1].bias, model, replace_fn=lambda bias: bias + shift)
print(f"root mean square error {jnp.sqrt(jnp.mean((jax.vmap(model)(x) - truth) ** 2)):.3f}")
