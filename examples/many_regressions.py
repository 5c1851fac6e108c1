"""Thousands of regressions of different lengths in one vmap, padded and masked by `where`."""

import argparse

import jax
import jax.numpy as jnp

import grr_jax as grr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--count", type=int, default=5000)
count, longest = parser.parse_args().count, 200

keys = jax.random.split(jax.random.key(0), 4)
slopes, X = jax.random.normal(keys[0], (count, 2)), jax.random.normal(keys[1], (count, longest, 2))
y = jnp.einsum("knp,kp->kn", X, slopes) + jax.random.t(keys[2], 2, (count, longest))
used = jnp.arange(longest) < jax.random.randint(keys[3], (count, 1), 40, longest + 1)
y = jnp.where(used, y, jnp.nan)  # The padding may hold anything.

fits = jax.jit(jax.vmap(lambda X, y, used: grr.fit(X, y, where=used)))(X, y, used)

lower, upper = jnp.moveaxis(fits.conf_int(0.95), -1, 0)
print(f"{fits.converged.sum()} of {count} fits converged, on 40 to {longest} rows")
print(f"95% intervals covered {jnp.mean((lower <= slopes) & (slopes <= upper)):.3f}")
