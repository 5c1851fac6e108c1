"""A call of each part of the core, as a function of X and y."""

import jax
import jax.numpy as jnp
import optax
from oracles import KEY

import grr_jax as grr
from grr_jax import scores


def _shaped():
    return scores.monotone(scores.winsorize(scores.from_cqr([0.2, 0.6], [1.0, 2.0]), 0.1))


def _scaled_step(X, y):
    loss = grr.running_loss("wilcoxon", memory=64)
    value, state = loss(X[:, 0], y, loss.init(), scale=1 + y * y, weights=1 + X[:, 0] ** 2)
    return value, loss.noise(state).quantile(0.9).astype(y.dtype)


def _in_blocks(X, y):
    found = grr.minimize(lambda b: jnp.split(y - X @ b, [20]), 0 * X[0], intercept=False)
    return found.conf_int(), found.scales


CALLS = {
    "scaled": _scaled_step,
    "blocks": _in_blocks,
    "loss": lambda X, y: jax.value_and_grad(grr.grr_loss)(
        y, _shaped(), multipliers=X[:, 0], where=y < 3
    ),
    "intercept": lambda X, y: grr.intercept(X.T, scores.trim(scores.quantile(0.3), 0.1)),
    "estimate": lambda X, y: scores.estimate(y, monotone=True).values(9),
    "schedule": lambda X, y: grr.schedules.two_stage(y[0], 3)(jnp.arange(5)),
    "fit": lambda X, y: (fit := grr.fit(X, y)).predict(X) + fit.conf_int()[0, 0],
    "paper": lambda X, y: grr.fit(X, y, "normal", solver=grr.solvers.paper(5, 5)).coef,
    "adaptive": lambda X, y: grr.fit_adaptive(KEY, X, y).conf_int(),
    "resistant": lambda X, y: (fit := grr.fit_resistant(KEY, X, y)).predict(X) * fit.weights,
    "derivative": lambda X, y: jax.grad(
        lambda *data: grr.fit(*data[:2], weights=data[2]).intercept, (0, 1, 2)
    )(X, y, 1 + X[:, 0] ** 2),
    "sparse": lambda X, y: grr.fit_sparse(KEY, X, y).coef,
    "bootstrap": lambda X, y: grr.bootstrap(KEY, grr.fit(X, y), X, y).conf_int(),
    "weighted": lambda X, y: (
        jax.grad(lambda w: grr.grr_loss(y, "sign", weights=w))(y * y),
        grr.intercept(y, weights=y * y),
        grr.fit_adaptive(KEY, X, y, weights=1 + X[:, 0] ** 2).conf_int(),
    ),
    "robust": lambda X, y: (
        grr.robust_cov(fit := grr.fit(X, y), X, y, lags=2),
        grr.robust_cov(fit, X, y, groups=jnp.round(9 * X[:, 0])),
    ),
    "absorbed": lambda X, y: (
        grr.robust_cov(
            fit := grr.fit(X, y, absorb=(labels := jnp.round(9 * X[:, :2]))), X, y, groups=labels
        )[1:, 1:]
        + fit.conf_int()[0, 0]
    ),
    "many": lambda X, y: grr.fit_many(X, X**2 + y[:, None], where=X < 2).conf_int(),
    "rank_test": lambda X, y: grr.rank_test(X, y, [0, 2], groups=jnp.round(9 * X[:, 1])).pvalue,
    "quantiles": lambda X, y: grr.fit_quantiles(X, y, [0.2, 0.7]).predict(X),
    "minimize": lambda X, y: grr.minimize(lambda b: y - X @ b, 0 * X[0]).params,
    "optimizer": lambda X, y: (
        grr.minimize(lambda b: y - X @ b, 0 * X[0], optimizer=optax.sgd(1.0)).params
    ),
}
