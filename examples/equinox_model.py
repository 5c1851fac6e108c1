"""The running loss in an Equinox model. It needs `pip install equinox`."""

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
truth = 2 + jnp.sin(2 * x[:, 0])
y = truth + 0.3 * jax.random.cauchy(jax.random.key(0), truth.shape)
model = eqx.nn.MLP(1, "scalar", 16, 2, jnp.tanh, key=jax.random.key(1))
optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))
optimizer_state = optimizer.init(eqx.filter(model, eqx.is_array))
loss = grr.running_loss()
loss_state = loss.init()  # It stays beside the model, where no optimizer reaches it.


@eqx.filter_jit
def step(model: eqx.nn.MLP, optimizer_state: Any, loss_state: Any) -> tuple[eqx.nn.MLP, Any, Any]:
    gradient, loss_state = eqx.filter_grad(
        lambda model: loss(jax.vmap(model)(x), y, loss_state), has_aux=True
    )(model)
    updates, optimizer_state = optimizer.update(gradient, optimizer_state)
    return eqx.apply_updates(model, updates), optimizer_state, loss_state


for _ in range(steps):
    model, optimizer_state, loss_state = step(model, optimizer_state, loss_state)

print(f"root mean square error {jnp.sqrt(jnp.mean((jax.vmap(model)(x) - truth) ** 2)):.3f}")
