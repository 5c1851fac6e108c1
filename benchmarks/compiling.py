"""The time to trace and compile a user's `jit`, against that of optax's L-BFGS on Huber's loss."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from timing import heading, record, row

import grr_jax as grr

_ROUNDS = 3


def _lbfgs(X: jax.Array, y: jax.Array) -> jax.Array:
    def loss(coef: jax.Array) -> jax.Array:
        return optax.huber_loss(X @ coef, y).mean()

    def step(_: int, carry: Any) -> Any:
        coef, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(coef, state=state)
        extras = {"value": value, "grad": gradient, "value_fn": loss}
        updates, state = optimizer.update(gradient, state, coef, **extras)
        return coef + updates, state

    optimizer, start = optax.lbfgs(), jnp.zeros_like(X[0])
    return jax.lax.fori_loop(0, 100, step, (start, optimizer.init(start)))[0]


def _seconds(function: Callable[..., Any], *arguments: Any) -> float:
    jax.clear_caches()
    start = time.perf_counter()
    jax.jit(function).lower(*arguments).compile()
    return time.perf_counter() - start


def run() -> None:
    heading("program", "tracing and compiling", "over L-BFGS's")
    with jax.enable_x64(False):
        X, y, key, loss = jnp.ones((1000, 5)), jnp.ones(1000), jax.random.key(0), grr.running_loss()
        jobs = {
            "`fit`": (grr.fit, X, y),
            "with its bootstrap": (lambda X, y: grr.bootstrap(key, grr.fit(X, y), X, y), X, y),
            "`fit_adaptive`": (grr.fit_adaptive, key, X, y),
            "a step of the running loss": (jax.grad(loss, has_aux=True), y, y, loss.init()),
        }
        for name, job in jobs.items():
            turns = [(_seconds(*job), _seconds(_lbfgs, X, y)) for _ in range(_ROUNDS)]
            ours, theirs = np.median(turns, axis=0)
            row(name, f"{ours:.1f} s", f"{ours / theirs:.1f}")
            record(f"compiling {name}, over L-BFGS", ours / theirs, ours)
