"""Every public JAX function with its main options, as a function of X and y.

`compile_for_devices.py` compiles these, and `device.py` runs them. Each gives some numbers, and how
far another device's may lie from them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

import grr_jax as grr


class Answer(NamedTuple):
    values: jax.Array
    tolerances: jax.Array


Program = Callable[..., list[Answer]]


def _exact(*values: jax.Array) -> list[Answer]:
    """Rounding may swap two neighbouring ranks, which changes a score by a small share."""
    return [Answer(v, 0.01 * jnp.max(jnp.abs(v))) for v in values]


def _errors(errors: jax.Array) -> Answer:
    """These allow for chance too, since swapped ranks give rows other multipliers."""
    return Answer(errors, 0.12 * errors)


def _estimates(estimates: jax.Array, errors: jax.Array) -> list[Answer]:
    return [Answer(estimates, 0.1 * errors), _errors(errors)]


def _of_fit(fit: grr.Fit) -> list[Answer]:
    return _estimates(fit.coef, fit.std_error)


def _without_errors(estimates: jax.Array, y: jax.Array) -> list[Answer]:
    """The noise and the columns have a scale near 1, so an error is about 1 / sqrt(n)."""
    return [Answer(estimates, jnp.asarray(0.3 / len(y) ** 0.5))]


def _key() -> jax.Array:
    return jax.random.key(0)


def _weights(X: jax.Array) -> jax.Array:
    return 1 + X[:, 0] ** 2


def _groups(y: jax.Array) -> jax.Array:
    return jnp.arange(len(y), dtype=jnp.int32) // 8


def _loss(function: Callable[..., jax.Array], options: Callable[..., dict[str, Any]]) -> Program:
    return lambda X, y: _exact(*jax.value_and_grad(function)(y, **options(X, y)))


def _in_weights(X: jax.Array, y: jax.Array) -> list[Answer]:
    return _exact(jax.grad(lambda w: grr.grr_loss(y, weights=w))(_weights(X)))


def _running_step(score: str, with_scale: bool) -> Program:
    def program(X: jax.Array, y: jax.Array, state: Any = None) -> list[Answer]:
        loss = grr.running_loss(score)
        options = {"scale": _weights(X), "weights": _weights(X)} if with_scale else {}
        (value, state), gradient = jax.value_and_grad(loss, has_aux=True)(
            X[:, 0], y, loss.init() if state is None else state, **options
        )
        return _exact(value, gradient, state.knots, state.slopes)

    return program


def _noise(X: jax.Array, y: jax.Array) -> list[Answer]:
    loss = grr.running_loss("sign")
    noise = loss.noise(loss(X[:, 0], y, loss.init())[1])
    quantiles, draws = noise.quantile(jnp.array([0.1, 0.9])), noise.sample(_key(), 100_000)
    return [*_exact(quantiles, noise.mean()), _errors(jnp.mean(jnp.abs(draws)))]


def _covariances(X: jax.Array, y: jax.Array) -> list[Answer]:
    fit, two_way = grr.fit(X, y), jnp.stack([_groups(y), _groups(y)[::-1] % 20 + X.argmax(1)], 1)
    kinds: list[dict[str, Any]] = [{}, {"groups": two_way}, {"lags": 2}]
    return [_errors(jnp.diag(grr.robust_cov(fit, X, y, **kind)) ** 0.5) for kind in kinds]


def _gradient(**options: float) -> Program:
    def program(X: jax.Array, y: jax.Array) -> list[Answer]:
        def slope(X: jax.Array, y: jax.Array, weights: jax.Array) -> jax.Array:
            return grr.fit(X, y, weights=weights, **options).coef[0]

        gradients = jax.grad(slope, (0, 1, 2))(X, y, _weights(X))
        return [_errors(jnp.linalg.norm(gradient)) for gradient in gradients]

    return program


def _minimize(X: jax.Array, y: jax.Array, **options: Any) -> list[Answer]:
    found = grr.minimize(lambda b: y - X @ b, 0 * X[0], **options)
    return _estimates(found.params, found.std_error)


def _in_blocks(X: jax.Array, y: jax.Array) -> list[Answer]:
    def residuals(b: jax.Array) -> tuple[jax.Array, jax.Array]:
        r = y - X @ b
        return r[::2], 100 * r[1::2]

    found = grr.minimize(residuals, 0 * X[0], intercept=False)
    drawn = grr.bootstrap(_key(), found, residuals)
    return [*_estimates(found.params, found.std_error), _errors(drawn.std_error)]


def _bootstrap(X: jax.Array, y: jax.Array) -> list[Answer]:
    fit = grr.fit(X, y)
    return _estimates(fit.coef, grr.bootstrap(_key(), fit, X, y).std_error)


def _rank_tests(X: jax.Array, y: jax.Array) -> list[Answer]:
    Y = X**2 + y[:, None]
    tests = grr.rank_test(X, Y, 0), grr.rank_test(X, Y, [0, 1], where=X < 2, groups=_groups(y))
    return [Answer(root := test.statistic**0.5, 0.1 + 0.01 * root) for test in tests]


STATELESS: dict[str, Program] = {
    "grr_loss": _loss(grr.grr_loss, lambda X, y: {}),
    "grr_loss, masked": _loss(
        grr.grr_loss, lambda X, y: {"score": "normal", "where": y < 3, "multipliers": X[:, 0]}
    ),
    "grr_loss, weighted": _loss(grr.grr_loss, lambda X, y: {"weights": _weights(X)}),
    "grr_loss, batched": lambda X, y: _exact(jax.grad(lambda r: grr.grr_loss(r).sum())(X.T)),
    "gehan_loss": _loss(grr.gehan_loss, lambda X, y: {"above": X[:, 0] > 1, "below": X[:, 0] < -1}),
}
RUNNING: dict[str, Program] = {
    "running_loss": _running_step("adaptive", False),
    "running_loss, scaled": _running_step("adaptive", True),
    "running_loss, fixed score": _running_step("wilcoxon", False),
}
PROGRAMS: dict[str, Program] = {
    **STATELESS,
    **RUNNING,
    "grr_loss, in its weights": _in_weights,
    "noise": _noise,
    "intercept": lambda X, y: _without_errors(grr.intercept(y, weights=_weights(X)), y),
    "scores.estimate": lambda X, y: [_errors(grr.scores.estimate(y, monotone=True).values(4)[3])],
    "fit, paper": lambda X, y: _of_fit(grr.fit(X, y, solver=grr.solvers.paper())),
    "fit, weighted": lambda X, y: _of_fit(grr.fit(X, y, weights=_weights(X))),
    "fit, absorbed": lambda X, y: _of_fit(grr.fit(X, y, absorb=_groups(y))),
    "fit, gradient": _gradient(),
    "fit, ridge, gradient": _gradient(ridge=0.01),
    "fit_adaptive": lambda X, y: _of_fit(grr.fit_adaptive(_key(), X, y)),
    "fit_censored": lambda X, y: _of_fit(grr.fit_censored(X, jnp.minimum(y, 2), above=y > 2)),
    "fit_many": lambda X, y: _of_fit(grr.fit_many(X, X**2 + y[:, None])),
    "rank_test": _rank_tests,
    "fit_quantiles": lambda X, y: _without_errors(grr.fit_quantiles(X, y, [0.3, 0.6]).coef, y),
    "fit_resistant": lambda X, y: _of_fit(grr.fit_resistant(_key(), X, y)),
    "fit_sparse": lambda X, y: _without_errors(grr.fit_sparse(_key(), X, y).coef, y),
    "robust_cov": _covariances,
    "bootstrap": _bootstrap,
    "minimize, optax": lambda X, y: _minimize(X, y, optimizer=optax.adam(0.05)),
    "minimize, blocks and draws": _in_blocks,
}
