"""A decay curve fitted through heavy-tailed noise, beside least squares."""

import jax
import jax.numpy as jnp
from scipy.optimize import curve_fit

import grr_jax as grr


def decay(t: jax.Array, height: float, rate: float, floor: float = 0) -> jax.Array:
    return floor + height * jnp.exp(-rate * t)


t = jnp.linspace(0, 4, 500)
y = decay(t, 3, 1.3, floor=2) + 0.1 * jax.random.cauchy(jax.random.key(0), t.shape)

# The floor is a constant shift, which the loss cannot see. It comes back as the intercept.
found = grr.minimize(lambda p: y - decay(t, **p), {"height": 1.0, "rate": 0.5}, "sinusoidal")
with jax.enable_x64(True):
    squares = curve_fit(decay, t, y, p0=[1, 0.5, 0])[0]

print(f"{'':14}{'height':>8}{'rate':>8}{'floor':>8}")
for name, values in {
    "truth": (3, 1.3, 2),
    "least squares": squares,
    "grr": (found.params["height"], found.params["rate"], found.intercept),
}.items():
    print(f"{name:14}" + "".join(f"{value:8.3f}" for value in values))
print(f"{'its errors':14}{found.std_error['height']:8.3f}{found.std_error['rate']:8.3f}")
