"""A training step of the study's small network under the running loss, against Huber's.

Each job is a whole run in float32, so the time to learn the score is averaged in.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
import optax
from timing import heading, race, record, row

from grr_jax._tables.studies import networks

_STEPS, _RATE = 4000, 0.01


def _in_one_scan(name: str, X: jax.Array, y: jax.Array) -> Callable[[], networks.Progress]:
    train = jax.jit(functools.partial(networks.train, networks.LOSSES[name](), _RATE))
    return functools.partial(train, jax.random.key(0), X, y)


def _step_by_step(name: str, X: jax.Array, y: jax.Array) -> Callable[[], networks.Progress]:
    objective = networks.LOSSES[name]()
    optimizer = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS))
    start = networks.start(objective, optimizer, networks.initial_layers(jax.random.key(0), 3))
    step = jax.jit(functools.partial(networks.step, objective, optimizer))
    batches = list(zip(X, y, strict=True))

    def train() -> networks.Progress:
        progress = start
        for batch in batches:
            progress, _ = step(progress, batch)
        return progress

    return train


def run() -> None:
    heading("loop", "a step", "with Huber's loss", "ratio")
    random = np.random.default_rng(0)
    X = random.uniform(-2, 2, (_STEPS, 128, 3))
    y = np.sin(2 * X[..., 0]) + X[..., 1] * X[..., 2] + random.standard_t(3, X.shape[:2])
    with jax.enable_x64(False):
        data = jax.device_put((X.astype(np.float32), y.astype(np.float32)))
        for loop, job in {"one `scan`": _in_one_scan, "a call a step": _step_by_step}.items():
            ours, huber = race(job("running", *data), job("huber", *data), rounds=7)
            assert ours.result.loss_state.settled, "The run must have learned its score."
            times = (f"{1e6 * timing.seconds / _STEPS:.0f} µs" for timing in (ours, huber))
            row(loop, *times, f"{ours.seconds / huber.seconds:.2f}")
            record(f"the running loss over Huber's, {loop}", ours.seconds / huber.seconds)
