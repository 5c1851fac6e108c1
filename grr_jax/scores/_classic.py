"""The named scores: the paper's Examples 1 to 4, and normal scores.

A name or a quantile's tau goes in, and a `Score` comes out. Each phi has mean 0 and mean square 1
on (0, 1), so it is a multiple of the paper's.
"""

import math

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike, DTypeLike

from grr_jax._support.checks import in_range
from grr_jax._support.types import AnyArray, Flag, pytree
from grr_jax.ranking._portable import Cells
from grr_jax.scores._score import Score, jumping_cells, normal_quantile


@pytree
class Wilcoxon(Score):
    """phi(u) = sqrt(12) (u - 1/2)."""

    @property
    def _is_wilcoxon(self) -> Flag:
        return True

    def _phi(self, u: jax.Array) -> jax.Array:
        return math.sqrt(12) * (u - 0.5)

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        """The ranks less their mean (n + 1) / 2, over their deviation sqrt((n^2 - 1) / 12)."""
        return (ranks - (count + 1) / 2) * jnp.sqrt(12 / jnp.maximum(count**2 - 1, 1))


@pytree
class Quantile(Score):
    """phi(u) = (tau - [u < tau]) / sqrt(tau (1 - tau)), a step at tau."""

    tau: float | AnyArray

    def _phi(self, u: jax.Array) -> jax.Array:
        tau = jnp.asarray(self.tau, u.dtype)
        return (tau - 0.5 + jnp.sign(u - tau) / 2) / jnp.sqrt(tau * (1 - tau))

    def _jump(self, count: jax.Array) -> jax.Array:
        """The step's height that gives `count` scores a mean square of 1."""
        tau = jnp.asarray(self.tau, count.dtype)
        straddle = count * tau % 1
        variance = tau * (1 - tau) - straddle * (1 - straddle) / count
        return jax.lax.rsqrt(jnp.where(count > 1, variance, 1))

    def _scores(self, ranks: jax.Array, count: jax.Array) -> jax.Array:
        """tau - 1 below the rank n tau and tau above it, times the step's height.

        The rank that straddles n tau gets a share of each side, so that the scores sum to zero.
        """
        tau = jnp.asarray(self.tau, ranks.dtype)
        return (tau - jnp.clip(count * tau - (ranks - 1), 0, 1)) * self._jump(count)

    def _cells(self, count: ArrayLike, size: int, dtype: DTypeLike) -> Cells:
        n = jnp.asarray(count, dtype)
        place = n * jnp.asarray(self.tau, dtype)
        return jumping_cells(self._table(count, size, dtype), place[None], self._jump(n)[None])

    @property
    def _quantile(self) -> float | AnyArray:
        return self.tau


@pytree
class Sinusoidal(Score):
    """phi(u) = sqrt(2) sin((2u - 1) pi)."""

    def _phi(self, u: jax.Array) -> jax.Array:
        return math.sqrt(2) * jnp.sin((2 * u - 1) * jnp.pi)


@pytree
class Normal(Score):
    """phi(u) = Phi^-1(u)."""

    def _phi(self, u: jax.Array) -> jax.Array:
        return normal_quantile(u)


def wilcoxon() -> Score:
    """The Wilcoxon score, phi(u) = sqrt(12) (u - 1/2). It is optimal for logistic noise.

    Example:
        >>> print(grr.scores.wilcoxon().values(3).round(2))
        [-1.22  0.    1.22]

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Example 1.
    """
    return Wilcoxon()


def sign() -> Score:
    """The sign score, phi(u) = sign(u - 1/2): median regression, optimal for Laplace noise.

    Example:
        >>> print(grr.scores.sign().values(4))
        [-1. -1.  1.  1.]

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Example 2.
    """
    return Quantile(0.5)


def quantile(tau: ArrayLike) -> Score:
    """The score of one quantile, whose loss is the check loss with its intercept profiled out.

    Args:
        tau: Which quantile, in (0, 1).

    Example:
        >>> print(grr.scores.quantile(0.2).values(5).round(2))
        [-2.   0.5  0.5  0.5  0.5]

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Example 3.
    """
    if jnp.ndim(tau) != 0:
        raise ValueError("tau must be one level. Use vmap for several fits, or from_cqr to pool.")
    return Quantile(in_range("The quantile level tau", tau, 0, 1))


def sinusoidal() -> Score:
    """The score phi(u) = sqrt(2) sin((2u - 1) pi): optimal for Cauchy noise, and not monotone.

    Example:
        >>> print(grr.scores.sinusoidal()(0.75).round(2))
        1.41

    Reference:
        Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Example 4.
    """
    return Sinusoidal()


def normal() -> Score:
    """Normal scores, the standard normal quantile function. They are optimal for normal noise.

    Example:
        >>> print(f"{grr.scores.normal()(0.975):.2f}")
        1.96
    """
    return Normal()


NAMED = {"wilcoxon": wilcoxon, "sign": sign, "sinusoidal": sinusoidal, "normal": normal}


def as_score(score: Score | str, also: str = "") -> Score:
    """The `Score` that a caller's argument is or names; or an error that says what to pass.

    `also` is one more name for that error to list, which the caller handles itself.
    """
    if isinstance(score, Score):
        return score
    names = ", ".join(map(repr, [*NAMED, also] if also else NAMED))
    if any(score is make for make in NAMED.values()):
        raise TypeError("This is the function that makes the score. Call it: add ().")
    if not isinstance(score, str):
        raise TypeError(
            f"A score is one of {names} or comes from grr.scores, but this is {score!r}. "
            "Wrap a function in scores.from_function and an array in scores.from_values."
        )
    if score not in NAMED:
        hint = " To learn the score, call fit_adaptive." if score == "adaptive" else ""
        raise ValueError(f"Unknown score {score!r}: choose one of {names}.{hint}")
    return NAMED[score]()
