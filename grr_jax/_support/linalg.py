"""Factorisations that behave alike on every device.

LAPACK answers NaN with NaN, but a device's routines need not. So a matrix that is not finite is
swapped for the identity, and the answer is then made NaN. A TPU also has no LU in float64.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

T = TypeVar("T")


def _guarded(factorise: Callable[[jax.Array], T]) -> Callable[[jax.Array], T]:
    def guarded(matrix: jax.Array) -> T:
        is_finite = jnp.all(jnp.isfinite(matrix))
        identity = jnp.eye(matrix.shape[0], matrix.shape[1], dtype=matrix.dtype)
        found = factorise(jnp.where(is_finite, matrix, identity))
        return jax.tree.map(lambda part: jnp.where(is_finite, part, jnp.nan), found)

    return guarded


cholesky = _guarded(jnp.linalg.cholesky)
eigh = _guarded(jnp.linalg.eigh)
qr = _guarded(jnp.linalg.qr)


def inverse(matrix: jax.Array) -> jax.Array:
    """That of any square matrix, as R^-1 Q'."""
    Q, R = qr(matrix)
    return solve_triangular(R, Q.T)
