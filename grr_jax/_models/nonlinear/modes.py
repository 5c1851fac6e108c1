"""A function's derivative along a direction, even if it can be differentiated only in reverse.

A function f, a point x and a direction v go in, and J v comes out, for f's Jacobian J at x. Forward
mode gives that at once, but JAX refuses it for any model that holds a `jax.custom_vjp`, such as an
ODE solver. A `Mode` is one way to get it.
"""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from grr_jax._support.types import PyTree
from grr_jax._support.unstable import explicit

Function = Callable[[jax.Array], jax.Array]
Mode = Callable[[Function, jax.Array, jax.Array], jax.Array]  # Of f, x and v, it gives J v.

_ROWS_AT_ONCE = 64  # Of J. It bounds the memory that `reverse_by_rows` takes.


def forward(function: Function, x: jax.Array, direction: jax.Array) -> jax.Array:
    """J v by forward mode."""
    return jax.jvp(function, (x,), (direction,))[1]


def reverse_twice(function: Function, x: jax.Array, direction: jax.Array) -> jax.Array:
    """J v by reverse mode, twice: the VJP u -> J'u is linear, so its own VJP is v -> J v."""
    values, vjp = jax.vjp(function, x)
    _, transposed = jax.vjp(vjp, jnp.zeros_like(values))
    return transposed((direction,))[0]


def reverse_by_rows(function: Function, x: jax.Array, direction: jax.Array) -> jax.Array:
    """J v from each row of J. It asks the least of a function, and costs a pass for each row."""
    values, vjp = jax.vjp(function, x)

    def entry(i: jax.Array) -> jax.Array:
        (row,) = vjp(jnp.zeros_like(values).at[i].set(1))
        return row @ direction

    return jax.lax.map(entry, jnp.arange(len(values)), batch_size=_ROWS_AT_ONCE)


def jacobian(mode: Mode, function: Function, x: jax.Array) -> jax.Array:
    """J itself, a column at a time."""
    # Adding zeros like x gives the directions its type, which matters inside `shard_map`.
    directions = jnp.zeros_like(x)[None] + jnp.eye(len(x), dtype=x.dtype)
    return jax.vmap(lambda v: mode(function, x, v), out_axes=1)(directions)


def first_mode(function: Function, x: jax.Array, *modes: Mode) -> Mode | None:
    """The first of these modes that JAX can apply to the function, or None. Nothing is run."""
    # A trace that fails holds on to whatever it closed over, which would leak the caller's tracers.
    converted, closed = explicit(function, x)

    def tried(mode: Mode, closed: list[PyTree], x: jax.Array) -> jax.Array:
        # Under vmap, since JAX otherwise refuses forward mode only once it lowers the program.
        return jax.vmap(lambda v: mode(lambda at: converted(at, *closed), x, v))(x[None])

    for mode in modes:
        with contextlib.suppress(Exception):
            jax.eval_shape(functools.partial(tried, mode), closed, x)
            return mode
    return None
