"""A training step of the study's small network under the running loss, against Huber's.

With a scale it is timed against Student's likelihood. Each job is a whole run in float32, so the
time to learn the score is averaged in.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
import optax
from forecasters import FORECASTERS
from timing import heading, race, record, row

from grr_jax._tables.studies import networks

_STEPS, _RATE = 4000, 0.01


def _in_one_scan(
    objective: networks.Objective, X: jax.Array, y: jax.Array
) -> Callable[[], networks.Progress]:
    train = jax.jit(functools.partial(networks.train, objective, _RATE))
    return functools.partial(train, jax.random.key(0), X, y)


def _step_by_step(
    objective: networks.Objective, X: jax.Array, y: jax.Array
) -> Callable[[], networks.Progress]:
    optimizer = optax.adam(optax.cosine_decay_schedule(_RATE, _STEPS))
    layers = networks.initial_layers(jax.random.key(0), 3, objective.heads)
    start = networks.start(objective, optimizer, layers)
    step = jax.jit(functools.partial(networks.step, objective, optimizer))
    batches = list(zip(X, y, strict=True))

    def train() -> networks.Progress:
        progress = start
        for batch in batches:
            progress, _ = step(progress, batch)
        return progress

    return train


def run() -> None:
    heading("loop", "rival", "a step", "the rival's", "ratio")
    random = np.random.default_rng(0)
    X = random.uniform(-2, 2, (_STEPS, 128, 3))
    y = np.sin(2 * X[..., 0]) + X[..., 1] * X[..., 2] + random.standard_t(3, X.shape[:2])
    with jax.enable_x64(False):
        data = jax.device_put((X.astype(np.float32), y.astype(np.float32)))
        pairs = {
            "Huber's": [networks.LOSSES[name]() for name in ("running", "huber")],
            "Student's, with a scale": [FORECASTERS[n]().objective for n in ("running", "student")],
        }
        jobs = {"one `scan`": _in_one_scan, "a call a step": _step_by_step}
        for (rival, pair), (loop, job) in itertools.product(pairs.items(), jobs.items()):
            ours, theirs = race(*(job(objective, *data) for objective in pair), rounds=7)
            assert ours.result.loss_state.settled, "The run must have learned its score."
            times = (f"{1e6 * timing.seconds / _STEPS:.0f} µs" for timing in (ours, theirs))
            row(loop, rival, *times, f"{ours.seconds / theirs.seconds:.2f}")
            record(f"the running loss over {rival}, {loop}", ours.seconds / theirs.seconds)
