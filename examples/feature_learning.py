"""A network learns features through a rank-regression head, beside a least-squares head.

The head is solved on one half of each batch and judged on the other, so the features' gradient
runs through the fit.
"""

import argparse
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

import grr_jax as grr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--seeds", type=int, default=3)
arguments = parser.parse_args()
ROWS, HALF, FEATURES, RELEARN = 8000, 256, 6, 100


def truth(x: jax.Array) -> jax.Array:
    return 5 + jnp.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2]


def features(params: Any, x: jax.Array) -> jax.Array:
    for weights, bias in params:
        x = jnp.tanh(x @ weights + bias)
    return x


def least_squares(F: jax.Array, y: jax.Array, score: Any) -> Callable[[jax.Array], jax.Array]:
    centred = F - F.mean(axis=0)
    coef = jnp.linalg.solve(centred.T @ centred, centred.T @ y)
    return lambda new: y.mean() + (new - F.mean(axis=0)) @ coef


def rank(F: jax.Array, y: jax.Array, score: Any) -> Callable[[jax.Array], jax.Array]:
    return grr.fit(F, y, score, solver=grr.solvers.default(tolerance=1e-5)).predict


def error(head: Any, loss: Any, learns: jax.Array, key: jax.Array) -> jax.Array:
    """Trains on new data, and gives the root mean square error against the noiseless truth."""
    keys = jax.random.split(key, 5)
    X, X_test = jax.random.uniform(keys[0], (2, ROWS, 3), minval=-2, maxval=2)
    y = truth(X) + 0.5 * jax.random.cauchy(keys[1], (ROWS,))
    params = [
        (jax.random.normal(k, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for k, shape in zip(keys[2:4], [(3, 32), (32, FEATURES)], strict=True)
    ]
    # A head that fails has a NaN gradient, and that step is skipped.
    schedule = optax.cosine_decay_schedule(0.02, arguments.steps)
    optimizer = optax.apply_if_finite(optax.adam(schedule), arguments.steps)

    def judged(params: Any, rows: jax.Array, score: Any) -> jax.Array:
        solved_on, judged_on = (features(params, X[half]) for half in rows)
        return loss(y[rows[1]] - head(solved_on, y[rows[0]], score)(judged_on), score)

    def epoch(state: Any, keys: jax.Array) -> tuple[Any, None]:
        def step(state: Any, key: jax.Array) -> tuple[Any, None]:
            params, inner = state
            gradient = jax.grad(judged)(params, jax.random.randint(key, (2, HALF), 0, ROWS), score)
            updates, inner = optimizer.update(gradient, inner)
            return (optax.apply_updates(params, updates), inner), None

        score = state[1]
        params, inner = jax.lax.scan(step, state[0], keys)[0]
        # Now and then the score is learned anew from all the residuals, outside the gradient.
        F = features(params, X)
        learned = grr.scores.estimate(y - head(F, y, score)(F)).values(HALF)
        return ((params, inner), grr.scores.from_values(jnp.where(learns, learned, wilcoxon))), None

    wilcoxon = grr.scores.wilcoxon().values(HALF)
    start = (params, optimizer.init(params)), grr.scores.from_values(wilcoxon)
    batches = jax.random.split(keys[4], (max(arguments.steps // RELEARN, 1), RELEARN))
    (params, _), score = jax.lax.scan(epoch, start, batches)[0]
    predicted = head(features(params, X), y, score)(features(params, X_test))
    return jnp.sqrt(jnp.mean((predicted - truth(X_test)) ** 2))


run, squared = jax.jit(error, static_argnums=(0, 1)), lambda r, score: jnp.mean(r**2)
print("root mean square error against the noiseless truth, under Cauchy noise, for each seed")
for name, *method in [
    ("least squares", least_squares, squared, False),
    ("wilcoxon", rank, grr.grr_loss, False),
    ("learned score", rank, grr.grr_loss, True),
]:
    errors = [run(*method, jax.random.key(seed)) for seed in range(arguments.seeds)]
    print(f"{name:14}" + "".join(f"{value:8.3f}" for value in errors))
