"""The loss and its gradient, against autodiff through a sort."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from timing import compare, comparison_heading, race

import grr_jax as grr


def _through_sort(residuals: jax.Array) -> jax.Array:
    return jnp.mean(grr.scores.wilcoxon().values(len(residuals)) * jnp.sort(residuals))


def _through_argsort(residuals: jax.Array) -> tuple[jax.Array, jax.Array]:
    a = grr.scores.wilcoxon().values(len(residuals)) / len(residuals)
    weights = jnp.zeros_like(a).at[jnp.argsort(residuals)].set(a)
    return weights @ residuals, weights


def _portable(residuals: jax.Array) -> jax.Array:
    with grr.ranking.use("portable"):
        return grr.grr_loss(residuals)


def run() -> None:
    comparison_heading()
    random = np.random.default_rng(0)
    for n in (10_000, 1_000_000):
        inputs = {
            "Cauchy": random.standard_cauchy(n),
            "ties": random.integers(0, 100, n).astype(float),
            "clusters": random.integers(0, 5, n) + 1e-9 * random.standard_normal(n),
            "sorted": np.sort(random.standard_cauchy(n)),
        }
        for name, values in inputs.items():
            jax.clear_caches()
            functions = [jax.value_and_grad(f) for f in (grr.grr_loss, _through_sort, _portable)]
            residuals = jnp.asarray(values)
            jobs = [
                functools.partial(jax.jit(f), residuals) for f in (*functions, _through_argsort)
            ]
            ours, autodiff, portable, argsort = race(*jobs, rounds=3)
            for other in (autodiff, portable, argsort):
                np.testing.assert_allclose(other.result[0], ours.result[0], rtol=1e-9)
                if other is portable or len(np.unique(values)) == n:  # A sort splits ties.
                    np.testing.assert_allclose(other.result[1], ours.result[1], atol=1e-9 / n)
            compare(f"loss and gradient, {name}, n = {n:,}", ours, "`jnp.sort`", autodiff)
            if name in ("Cauchy", "clusters"):
                compare("the same, portable path", portable, "`jnp.argsort`", argsort)
