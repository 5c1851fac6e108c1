"""The bootstrap, against Algorithm 3 in NumPy and in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
from timing import compare, comparison_heading, linear_data, race

import grr_jax as grr

N, P, DRAWS, NUMPY_DRAWS = 8_100, 12, 1_000, 20


def _in_numpy(X: np.ndarray, residuals: np.ndarray, a: np.ndarray, step: float) -> np.ndarray:
    random, shifts, weights = np.random.default_rng(0), np.zeros((NUMPY_DRAWS, P)), np.empty(N)
    for shift in shifts:
        multipliers = 2.0 * random.integers(0, 2, N)
        for _ in range(150):
            weights[np.argsort(residuals - X @ shift)] = a
            shift += step * (multipliers * weights) @ X / N
    return shifts


@jax.jit
def _with_argsort(X: jax.Array, residuals: jax.Array, a: jax.Array, step: float) -> jax.Array:
    def draw(key: jax.Array) -> jax.Array:
        multipliers, shift = 2.0 * jax.random.bernoulli(key, shape=(N,)), jnp.zeros(P)
        for _ in range(3):  # The fewest steps that give the right coverage.
            weights = jnp.zeros(N).at[jnp.argsort(residuals - X @ shift)].set(a)
            shift += step * (multipliers * weights) @ X / N
        return shift

    return jax.lax.map(draw, jax.random.split(jax.random.key(0), DRAWS), batch_size=50)


def run() -> None:
    comparison_heading()
    X, y = linear_data(N, P)
    fit, key = grr.fit(X, y), jax.random.key(0)
    plain = (
        X - X.mean(axis=0),
        y - X @ np.asarray(fit.coef),
        np.asarray(fit.score.values(N)),
        float(fit.tau),
    )

    learned = grr.fit_adaptive(key, X, y)

    def on_portable() -> jax.Array:
        with grr.ranking.use("portable"):
            return grr.bootstrap(key, fit, X, y, n_draws=DRAWS).draws

    ours, adaptive, numpy = race(
        lambda: grr.bootstrap(key, fit, X, y, n_draws=DRAWS).draws,
        lambda: grr.bootstrap(key, learned, X, y, n_draws=DRAWS).draws,
        lambda: _in_numpy(*plain),
    )
    portable, argsort = race(on_portable, lambda: _with_argsort(*plain), rounds=1)
    np.testing.assert_allclose(portable.result, ours.result, rtol=0, atol=1e-9)
    spread = np.mean(np.std(ours.result, axis=0))
    for other in (numpy, argsort):
        error = 4 / np.sqrt(2 * other.result.size) + 0.02
        assert abs(np.sqrt(np.mean(np.square(other.result))) / spread - 1) < error
    scaled = numpy._replace(seconds=numpy.seconds * DRAWS / NUMPY_DRAWS)
    compare(f"`bootstrap`, n = {N:,}, p = {P}, {DRAWS:,} draws", ours, "NumPy, 150 steps", scaled)
    compare("the same, learned score", adaptive, "Wilcoxon's", ours)
    compare("the same, portable path", portable, "`jnp.argsort`, 3 steps", argsort)
