"""The draws of a nonlinear model, against solving it again for each."""

import jax
import jax.numpy as jnp
import numpy as np
from timing import compare, comparison_heading, race

import grr_jax as grr

N, DRAWS, REFITS = 1_000, 1_000, 50


def run() -> None:
    comparison_heading()
    random = np.random.default_rng(0)
    x, start = random.uniform(-3, 3, N), jnp.array([2.0, 0.0, 1.0])
    y = 3 / (1 + np.exp(-1.5 * (x - 0.5))) + 0.3 * random.standard_t(3, N)

    def residuals(p: jax.Array) -> jax.Array:
        return y - p[0] * jax.nn.sigmoid(p[2] * (x - p[1]))

    # Both are under jit, and each refit starts from the solution and leaves out its errors.
    solution = grr.minimize(residuals, start)
    drawn = jax.jit(lambda key: grr.bootstrap(key, solution, residuals, n_draws=DRAWS).draws)
    refit = jax.jit(lambda kept: grr.minimize(residuals, solution.params, where=kept).params)
    halves = random.random((REFITS, N)) < 0.5
    ours, refits = race(lambda: drawn(jax.random.key(0)), lambda: [refit(kept) for kept in halves])
    ratios = np.std(ours.result, axis=0) / np.std(refits.result, axis=0)
    assert np.all(np.abs(ratios - 1) < 4 / np.sqrt(2 * REFITS))
    scaled = refits._replace(seconds=refits.seconds * DRAWS / REFITS)
    job = f"`bootstrap` of a `Solution`, n = {N:,}, 3 parameters, {DRAWS:,} draws"
    compare(job, ours, f"{DRAWS:,} compiled calls of `minimize`; {REFITS}, scaled", scaled)
