"""Ways to train a network that predicts the whole law of y, and not only its middle.

Most have two heads, for the location m and the log of the scale s, and a law for z = (y - m) / s.
Each gives its loss, and the way from a trained network's outputs to the quantiles of y.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from grr_jax._calls.running_loss import running_loss
from grr_jax._support.types import AnyArray, PyTree
from grr_jax._tables.studies.networks import Objective, Progress

TAUS = np.arange(1, 20, dtype=np.float32) / 20


class Forecaster(NamedTuple):
    """A loss, and what is read from the outputs of a network that it has trained.

    Attributes:
        middle: The head that predicts the middle of y.
        quantiles: From the outputs and the end of training to a column for each of `TAUS`.
    """

    objective: Objective
    middle: int
    quantiles: Callable[[np.ndarray, Progress], np.ndarray]


def _with_scale(objective: Objective, of_noise: Callable[[Progress], AnyArray]) -> Forecaster:
    def quantiles(outputs: np.ndarray, end: Progress) -> np.ndarray:
        return outputs[:, :1] + np.exp(outputs[:, 1:]) * np.asarray(of_noise(end))

    return Forecaster(objective._replace(heads=2), 0, quantiles)


def _likelihood(
    log_density: Callable[[jax.Array, jax.Array], jax.Array], beta: float = 0.0
) -> Objective:
    """log s - log_density(z, shape), with each row weighted by s^(2 beta), which is held fixed.

    The shape is trained too. The weight is that of beta-NLL (Seitzer and others, ICLR 2022).
    """

    def value(
        outputs: jax.Array, y: jax.Array, shape: jax.Array, state: None
    ) -> tuple[jax.Array, None]:
        m, log_s = outputs.T
        weights = jax.lax.stop_gradient(jnp.exp(2 * beta * log_s))
        return jnp.mean(weights * (log_s - log_density((y - m) / jnp.exp(log_s), shape))), state

    return Objective(value, parameters=jnp.float32(1))


def _normal(beta: float = 0.0) -> Forecaster:
    return _with_scale(_likelihood(lambda z, _: -(z**2) / 2, beta), lambda _: stats.norm.ppf(TAUS))


def _laplace() -> Forecaster:
    return _with_scale(_likelihood(lambda z, _: -jnp.abs(z)), lambda _: stats.laplace.ppf(TAUS))


def _student() -> Forecaster:
    """The shape is the log of the degrees of freedom."""
    objective = _likelihood(lambda z, shape: jax.scipy.stats.t.logpdf(z, jnp.exp(shape)))
    return _with_scale(objective, lambda end: stats.t.ppf(TAUS, np.exp(end.trained[1])))


def _quantile_heads() -> Forecaster:
    """A head for each quantile, under its pinball loss. Those that cross are sorted."""
    objective = Objective(
        lambda outputs, y, _, state: (pinball(outputs, y), state), heads=len(TAUS)
    )
    return Forecaster(objective, len(TAUS) // 2, lambda outputs, _: np.sort(outputs))


def _running() -> Forecaster:
    loss = running_loss()

    def value(outputs: jax.Array, y: jax.Array, _: None, state: PyTree) -> tuple[jax.Array, PyTree]:
        return loss(outputs[:, 0], y, state, scale=jnp.exp(outputs[:, 1]))

    objective = Objective(value, state=loss.init())
    return _with_scale(objective, lambda end: loss.noise(end.loss_state).quantile(TAUS))


def pinball(quantiles: AnyArray, y: AnyArray) -> jax.Array:
    """The check loss, averaged over the rows and `TAUS`."""
    misses = y[:, None] - quantiles
    return jnp.mean(jnp.maximum(TAUS * misses, (TAUS - 1) * misses))


LIKELIHOODS: dict[str, Callable[[], Forecaster]] = {
    "normal": _normal,
    "laplace": _laplace,
    "student": _student,
}
FORECASTERS = LIKELIHOODS | {
    "beta_nll": lambda: _normal(beta=0.5),
    "quantile_heads": _quantile_heads,
    "running": _running,
}
