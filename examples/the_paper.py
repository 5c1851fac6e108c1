"""Algorithms 1 to 3 as printed in Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*.

The step sizes suit centred columns and noise whose scales are near 1. `grr.fit` and `grr.bootstrap`
run the same ideas on data of any scale, and are what to use in practice.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array

import grr_jax as grr


def algorithm_1(X: Array, y: Array, steps: int = 50) -> Array:
    """Early stage: decaying steps on Wilcoxon's convex loss. It returns the best iterate."""
    optimizer = optax.sgd(grr.schedules.decaying(1.0))

    def loss(beta: Array) -> Array:
        return grr.grr_loss(y - X @ beta, "wilcoxon")

    def step(carry: tuple[Array, optax.OptState], _: None) -> tuple[tuple, Array]:
        beta, state = carry
        g = jax.grad(loss)(beta)  # The sub-gradient, -mean of a(R_i) X_i.
        update, state = optimizer.update(g, state)
        return (beta + update, state), beta

    start = jnp.zeros(X.shape[1])
    _, iterates = jax.lax.scan(step, (start, optimizer.init(start)), length=steps + 1)
    return iterates[jnp.argmin(jax.vmap(loss)(iterates))]


def algorithm_2(
    X: Array,
    y: Array,
    score: str,
    start: Array,
    multipliers: Array | None = None,
    steps: int = 40,
    eta: float = 0.5,
) -> Array:
    """Post stage: constant steps on a loss that need not be convex. It returns the last iterate."""

    def loss(beta: Array) -> Array:
        return grr.grr_loss(y - X @ beta, score, multipliers=multipliers)

    return jax.lax.fori_loop(0, steps, lambda _, beta: beta - eta * jax.grad(loss)(beta), start)


def algorithm_3(
    key: Array, X: Array, y: Array, score: str, n_draws: int = 1000, alpha: float = 0.05
) -> tuple[Array, Array]:
    """Multiplier bootstrap: Algorithm 2 under weights 1 + e. It returns draws and intervals."""
    start = algorithm_1(X, y)
    e = jax.random.rademacher(key, (n_draws, len(y)), dtype=y.dtype)
    draws = jax.vmap(lambda e: algorithm_2(X, y, score, start, multipliers=1 + e))(e)
    return draws, jnp.quantile(draws, jnp.array([alpha / 2, 1 - alpha / 2]), axis=0).T


if __name__ == "__main__":
    x_key, noise_key, draw_key = jax.random.split(jax.random.key(0), 3)
    X = jax.random.normal(x_key, (1000, 3))
    y = X @ jnp.array([1.0, -1.0, 0.5]) + jax.random.cauchy(noise_key, (1000,))
    score = "sinusoidal"  # Optimal for Cauchy noise, and not monotone.

    beta = algorithm_2(X, y, score, start=algorithm_1(X, y))
    draws, intervals = algorithm_3(draw_key, X, y, score)
    fit = grr.fit(X, y, score)
    fit_intervals = grr.bootstrap(draw_key, fit, X, y).conf_int()

    print(f"{'':18}{'estimate':>9}{'2.5%':>9}{'97.5%':>9}")
    for j in range(len(beta)):
        for name, row in {
            "paper": (beta[j], *intervals[j]),
            "grr.fit": (fit.coef[j], *fit_intervals[j]),
        }.items():
            print(f"slope {j + 1}, {name:9}" + "".join(f"{value:9.4f}" for value in row))
