"""A small network, the usual losses to train it by, and the training loop.

Batches of (X, y) and a loss go in, and the trained layers come out. Every loss has the interface of
`running_loss`, so one loop serves the study `training` and the benchmark of a step's time.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from grr_jax._calls.running_loss import running_loss
from grr_jax._support.types import AnyArray, PyTree

Layers = list[tuple[jax.Array, jax.Array]]  # The weights and the bias of each.
_WIDTHS = (32, 32)


def initial_layers(key: jax.Array, columns: int, heads: int = 1) -> Layers:
    shapes = list(itertools.pairwise((columns, *_WIDTHS, heads)))
    weights = jax.nn.initializers.lecun_normal(dtype=jnp.float32)
    return [
        (weights(own_key, shape), jnp.zeros(shape[1], jnp.float32))
        for own_key, shape in zip(jax.random.split(key, len(shapes)), shapes, strict=True)
    ]


def predict(layers: Layers, X: AnyArray) -> jax.Array:
    """A vector, or for a network with several heads a column for each."""
    hidden = jnp.asarray(X, jnp.float32)
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    weights, bias = layers[-1]
    outputs = hidden @ weights + bias
    return outputs[:, 0] if len(bias) == 1 else outputs


class Objective(NamedTuple):
    """A loss, as the training loop sees it.

    Attributes:
        value: From (predictions, targets, parameters, state) to the loss and the next state.
        parameters: Those of the loss itself, which are trained with the network's.
        state: What the loss carries from step to step.
        heads: How many outputs the network needs.
    """

    value: Callable[[jax.Array, jax.Array, PyTree, PyTree], tuple[jax.Array, PyTree]]
    parameters: PyTree = None
    state: PyTree = None
    heads: int = 1


def _mean_of(rho: Callable[[jax.Array], jax.Array]) -> Objective:
    return Objective(lambda predictions, y, _, state: (jnp.mean(rho(y - predictions)), state))


def huber(r: jax.Array) -> jax.Array:
    """With optax's default threshold of 1."""
    return jnp.where(jnp.abs(r) <= 1, r**2 / 2, jnp.abs(r) - 0.5)


def barron(x: AnyArray, alpha: AnyArray) -> AnyArray:
    """|alpha - 2| / alpha ((x^2 / |alpha - 2| + 1)^(alpha / 2) - 1), for alpha in (0, 2).

    It is from Barron, *A General and Adaptive Robust Loss Function* (CVPR 2019).
    """
    xp = jnp if isinstance(x, jax.Array) else np
    return (2 - alpha) / alpha * xp.expm1(alpha / 2 * xp.log1p(x**2 / (2 - alpha)))


def _barron_objective() -> Objective:
    """barron(r / c, alpha) + log c + log Z(alpha): a likelihood, which trains alpha and c too."""
    alphas, t = np.linspace(0.001, 1.999, 200), np.linspace(-12, 12, 2001)
    # Z is the integral of exp(-barron) over x = sinh(t).
    log_z = np.log(np.trapezoid(np.exp(-barron(np.sinh(t), alphas[:, None])) * np.cosh(t), t))

    def value(
        predictions: jax.Array, y: jax.Array, parameters: jax.Array, state: None
    ) -> tuple[jax.Array, None]:
        logit, log_scale = parameters
        alpha = 0.001 + 1.998 * jax.nn.sigmoid(logit)
        misfit = jnp.mean(barron((y - predictions) / jnp.exp(log_scale), alpha))
        return misfit + log_scale + jnp.interp(alpha, alphas, log_z).astype(y.dtype), state

    return Objective(value, parameters=jnp.zeros(2, jnp.float32))


def _running_objective() -> Objective:
    loss = running_loss()
    return Objective(
        lambda predictions, y, _, state: loss(predictions, y, state), state=loss.init()
    )


RIVALS: dict[str, Callable[[], Objective]] = {
    "squared": functools.partial(_mean_of, jnp.square),
    "absolute": functools.partial(_mean_of, jnp.abs),
    "huber": functools.partial(_mean_of, huber),
    "barron": _barron_objective,
}
LOSSES = RIVALS | {"running": _running_objective}


class Progress(NamedTuple):
    """What a training step changes. `trained` holds the layers, and the loss's own parameters."""

    trained: tuple[Layers, PyTree]
    optimizer_state: optax.OptState
    loss_state: PyTree


def start(
    objective: Objective, optimizer: optax.GradientTransformation, layers: Layers
) -> Progress:
    trained = (layers, objective.parameters)
    return Progress(trained, optimizer.init(trained), objective.state)


def step(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    progress: Progress,
    batch: tuple[jax.Array, jax.Array],
) -> tuple[Progress, jax.Array]:
    """One step of the optimizer, and the batch's loss."""
    X, y = batch

    def value(trained: tuple[Layers, PyTree]) -> tuple[jax.Array, PyTree]:
        layers, parameters = trained
        return objective.value(predict(layers, X), y, parameters, progress.loss_state)

    (loss, loss_state), gradient = jax.value_and_grad(value, has_aux=True)(progress.trained)
    updates, optimizer_state = optimizer.update(gradient, progress.optimizer_state)
    trained = optax.apply_updates(progress.trained, updates)
    return Progress(trained, optimizer_state, loss_state), loss


def train(
    objective: Objective, rate: float, key: jax.Array, X: jax.Array, y: jax.Array
) -> Progress:
    """Runs Adam over the batches along the first axis, as its rate falls to 0 along a cosine."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, len(y)))
    progress = start(objective, optimizer, initial_layers(key, X.shape[-1], objective.heads))
    return jax.lax.scan(functools.partial(step, objective, optimizer), progress, (X, y))[0]
