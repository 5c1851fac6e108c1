"""Scores from the user's own function or values.

A function phi on (0, 1), or values a(1), ..., a(m), go in. A `Score` comes out, whose scores for n
rows are a_n(i) = phi(i / (n + 1)), shifted and scaled to mean 0 and mean square 1.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from scipy.special import expit

from grr_jax._support.checks import is_traced, real_array
from grr_jax._support.guest import own_transfers
from grr_jax._support.types import STATIC, AnyArray, ByRow, Count, pytree
from grr_jax.ranking._ranks import interpolate
from grr_jax.scores._score import Score, positions, standardise
from grr_jax.scores._snapshot import ScoreFunction, snapshot


@pytree
class Function(Score):
    """phi as a function that JAX can trace, recorded by `snapshot`."""

    phi: jax.tree_util.Partial

    def _phi(self, u: jax.Array) -> jax.Array:
        return jnp.broadcast_to(jnp.asarray(self.phi(u), u.dtype), u.shape)


@pytree
class Curve(Score):
    """phi as straight lines between the points (u, phi), for a function that JAX cannot trace."""

    u: AnyArray
    phi: AnyArray

    def _phi(self, u: jax.Array) -> jax.Array:
        return jnp.interp(u, jnp.asarray(self.u, u.dtype), jnp.asarray(self.phi, u.dtype))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({np.shape(self.u)[-1]} points)"


@pytree
class Values(Score):
    """phi through the points (i / (m + 1), a[i]), standardised, for i = 1, ..., m.

    Attributes:
        a: The values, of any mean and scale.
        name: What the score calls itself when printed.
        used: m, where `a` is padded past its first m entries. None means all of them.
    """

    a: ByRow
    name: str = dataclasses.field(default="Values", metadata=STATIC)
    used: Count | np.int32 | None = None

    def _used(self, dtype: DTypeLike) -> jax.Array:
        return jnp.asarray(len(self.a) if self.used is None else self.used, dtype)

    def _phi(self, u: jax.Array) -> jax.Array:
        m, a = self._used(u.dtype), jnp.asarray(self.a, u.dtype)
        a = standardise(a, jnp.arange(len(a), dtype=u.dtype) < m, m)
        return interpolate(a, u * (m + 1) - 1, m)

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        m, a = self._used(ranks.dtype), jnp.asarray(self.a, ranks.dtype)
        places = jnp.where(count == m, ranks, positions(ranks, count) * (m + 1)) - 1
        return standardise(interpolate(a, places, m), ranks <= count, count)

    def __repr__(self) -> str:
        return f"{self.name}({np.shape(self.a)[-1]} values)"


def check_varies(values: ArrayLike) -> None:
    """Raises if concrete score values cannot be standardised."""
    if is_traced(values):
        return
    values = np.asarray(values, np.float64)
    if not np.isfinite(values).all():
        raise ValueError("The score holds NaN or infinity inside (0, 1).")
    if np.ptp(values) <= 1e-14 * np.abs(values).max():
        raise ValueError("The score is constant, so it cannot tell one rank from another.")


def _call(phi: ScoreFunction, u: jax.Array) -> ArrayLike:
    """Scores that were stored in formats 1 and 2 name it."""
    return phi(u)


@own_transfers
def from_function(phi: Callable[[jax.Array], ArrayLike]) -> Score:
    """The score with a_n(i) = phi(i / (n + 1)), standardised.

    Args:
        phi: An elementwise function on (0, 1), of any mean and scale. Gradients reach the values
            that it closes over, and its own arrays if it is a pytree of them. A function that JAX
            cannot trace is tabulated, at 8,001 points.

    Returns:
        The score that `phi` gives now, whatever later changes the values that it closes over.

    Example:
        >>> print(grr.scores.from_function(lambda u: u**2).values(2).round(2))
        [-1.  1.]
    """
    if not callable(phi):
        raise TypeError(f"phi must be a function on (0, 1), but is {phi!r}.")
    try:
        score = Function(snapshot(phi))
    except (jax.errors.JAXTypeError, TypeError):
        # Even steps, and steps that shrink toward 0 and 1, where a score may be unbounded.
        u = np.union1d(np.arange(1, 4000) / 4000, expit(np.linspace(-16, 16, 4002)))
        values = np.vectorize(phi, otypes=[float])(u)
        check_varies(values)
        return Curve(u, values)
    check_varies(score(np.arange(1, 1024) / 1024))
    return score


@own_transfers
def from_values(a: ArrayLike) -> Score:
    """The score with the given a(1), ..., a(m), standardised, and interpolated where n is not m.

    Args:
        a: Two or more values, of any mean and scale. Gradients reach them.

    Example:
        >>> print(grr.scores.from_values([0, 0, 3, 3]).values(4))
        [-1. -1.  1.  1.]
    """
    values = real_array("a", a)
    if values.ndim != 1 or len(values) < 2:
        raise ValueError(f"a must be a vector of 2 or more values, but has shape {values.shape}.")
    check_varies(values)
    return Values(values if jnp.issubdtype(values.dtype, jnp.floating) else values.astype(float))
