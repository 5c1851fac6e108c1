"""A function's derivative along a direction, even if it can be differentiated only in reverse.

That is so for any model that holds a `jax.custom_vjp`, such as an ODE solver.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from grr_jax._support.unstable import explicit

Function = Callable[[jax.Array], jax.Array]
Mode = Callable[[Function, jax.Array, jax.Array], jax.Array]  # Of f, x and v, it gives f'(x) v.

_ROWS_AT_ONCE = 64


def forward(function: Function, x: jax.Array, direction: jax.Array) -> jax.Array:
    return jax.jvp(function, (x,), (direction,))[1]


def reverse_twice(function: Function, x: jax.Array, direction: jax.Array) -> jax.Array:
    """The pull-back u -> J'u is linear, so its own pull-back is v -> J v."""
    values, pull_back = jax.vjp(function, x)
    return jax.vjp(pull_back, jnp.zeros_like(values))[1]((direction,))[0]


def reverse_by_rows(function: Function, x: jax.Array, direction: jax.Array) -> jax.Array:
    """It asks the least of a function, and costs a pass for each of its values."""
    values, pull_back = jax.vjp(function, x)

    def row(i: jax.Array) -> jax.Array:
        return pull_back(jnp.zeros_like(values).at[i].set(1))[0] @ direction

    return jax.lax.map(row, jnp.arange(len(values)), batch_size=_ROWS_AT_ONCE)


def jacobian(mode: Mode, function: Function, x: jax.Array) -> jax.Array:
    directions = jnp.zeros_like(x)[None] + jnp.eye(len(x), dtype=x.dtype)
    return jax.vmap(lambda v: mode(function, x, v), out_axes=1)(directions)


def first_mode(function: Function, x: jax.Array, *modes: Mode) -> Mode | None:
    """The first of these that JAX can apply to the function."""
    # A trace that fails holds on to whatever it closed over, which would leak the caller's tracers.
    converted, closed = explicit(function, x)

    def tried(mode: Mode, closed: list[Any], x: jax.Array) -> jax.Array:
        # Under vmap, since JAX otherwise refuses forward mode only once it lowers the program.
        return jax.vmap(lambda v: mode(lambda at: converted(at, *closed), x, v))(x[None])

    for mode in modes:
        with contextlib.suppress(Exception):
            jax.eval_shape(functools.partial(tried, mode), closed, x)
            return mode
    return None
