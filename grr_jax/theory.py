"""What a score achieves under a known noise law, for large samples.

These run on the host in float64. `dist` is whatever `scores.optimal` takes. A variance here is the
factor that multiplies Sigma^-1 / n, where Sigma is the covariance of X.

Reference:
    Tu, Wu, Zhang and Zhou, *Generalized Rank Regression*, Section 2.
"""

from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from grr_jax._support.guest import own_transfers
from grr_jax.scores._classic import as_score
from grr_jax.scores._cqr import check_cqr
from grr_jax.scores._law import Law, tabulate, unit_grid
from grr_jax.scores._score import Score

__all__ = [
    "asymptotic_variance",
    "breakdown_point",
    "c_H",
    "cqr_variance",
    "fisher_information",
    "influence",
    "is_convex",
    "relative_efficiency",
]

_EDGES = unit_grid(1 << 16)
_MIDDLES = (_EDGES[:-1] + _EDGES[1:]) / 2


@own_transfers
def _standard_phi(score: Score | str, u: ArrayLike = _MIDDLES) -> np.ndarray:
    """phi(u) with integral 0 and squared integral 1, as Condition 3 has it."""
    score = as_score(score)
    with jax.enable_x64(True):
        everywhere, phi = np.asarray(score(_MIDDLES)), np.asarray(score(u))
    mean = np.diff(_EDGES) @ everywhere
    return (phi - mean) / np.sqrt(np.diff(_EDGES) @ (everywhere - mean) ** 2)


def _curvature(score: Score | str, law: Law) -> float:
    # By parts, as the integral of J against d phi, which holds where either of them jumps.
    return float(law.density_quantile(_EDGES[1:-1]) @ np.diff(_standard_phi(score)))


def _variance(score: Score | str, law: Law) -> float:
    curvature = _curvature(score, law)
    return curvature**-2 if curvature > 1e-150 else np.inf


def _noise_variance(dist: Any, law: Law) -> float:
    if (known := getattr(dist, "var", None) or getattr(dist, "variance", None)) is not None:
        return float(np.nan_to_num(known(), nan=np.inf, posinf=np.inf))
    x = (law.x[:-1] + law.x[1:]) / 2
    terms = law.mass * (x - law.mass @ x) ** 2
    far = np.minimum(law.u[1:], 1 - law.u[:-1]) < 1e-10
    return np.inf if terms[far].sum() > 0.05 * terms.sum() else float(terms.sum())


def c_H(score: Score | str, dist: Any) -> float:
    """The curvature of the loss at the true coefficients, -E[phi(F(e)) f'(e) / f(e)].

    Example:
        >>> round(grr.theory.c_H("sign", stats.laplace()), 3)
        1.0
    """
    return _curvature(score, tabulate(dist))


def asymptotic_variance(score: Score | str, dist: Any) -> float:
    """1 / c_H^2. It is infinite where c_H is not positive, since the fit then fails.

    Example:
        >>> round(grr.theory.asymptotic_variance("sinusoidal", stats.cauchy()), 3)
        2.0
    """
    return _variance(score, tabulate(dist))


def fisher_information(dist: Any) -> float:
    """E[(f'/f)^2], whose inverse is the least variance that any estimator can have.

    Example:
        >>> round(grr.theory.fisher_information(stats.norm(0, 2)), 3)
        0.25
    """
    return tabulate(dist).fisher_information


def relative_efficiency(
    score: Score | str, dist: Any, reference: Score | str = "least_squares"
) -> float:
    """The variance of `reference` over that of `score`: above 1 where `score` is better.

    Args:
        score: A score, or the name of one.
        dist: The noise law.
        reference: `"least_squares"`, `"mle"`, or another score.

    Example:
        >>> round(grr.theory.relative_efficiency("wilcoxon", stats.norm()), 3)  # 3 / pi
        0.955
    """
    law, name = tabulate(dist), reference if isinstance(reference, str) else None
    if name == "least_squares":
        return _noise_variance(dist, law) / _variance(score, law)
    if name == "mle":
        return 1 / law.fisher_information / _variance(score, law)
    return _variance(reference, law) / _variance(score, law)


@own_transfers
def influence(
    score: Score | str,
    dist: Any,
    residual: ArrayLike,
    x: ArrayLike | None = None,
    cov: ArrayLike | None = None,
) -> np.ndarray:
    """The influence function of one observation, phi(F(residual)) Sigma^-1 x / c_H.

    Args:
        score: A score, or the name of one.
        dist: The noise law.
        residual: The observation's noise, of any shape.
        x: Its centred predictors, of shape `(..., p)`. Without them, Sigma^-1 x is left out.
        cov: Sigma. The default is the identity.

    Example:
        >>> print(grr.theory.influence("sign", stats.laplace(), [-50.0, 2.0]).round(3))
        [-1.  1.]
    """
    law = tabulate(dist)
    u = np.clip(np.interp(np.asarray(residual), law.x, law.u), _EDGES[0], _EDGES[-1])
    size = _standard_phi(score, u) / _curvature(score, law)
    if x is None:
        return size
    return size[..., None] * (np.asarray(x) if cov is None else np.asarray(x) @ np.linalg.inv(cov))


@own_transfers
def breakdown_point(score: Score | str) -> float:
    """The paper's breakdown point: min(x0, 1 - x1) if phi is flat on [0, x0] and on [x1, 1].

    That share of the responses can move anywhere further out without changing the fit. It is 0
    for a score with a sloping end, although outliers move the fit of a bounded one only so far.

    Example:
        >>> grr.theory.breakdown_point(grr.scores.winsorize("normal", 0.05))
        0.05
    """
    phi = _standard_phi(score)
    flat = min(np.argmax(np.abs(ends - ends[0]) > 1e-6) for ends in (phi, phi[::-1]))
    return round(float(_EDGES[flat]), 4)


def cqr_variance(taus: ArrayLike, weights: ArrayLike, dist: Any) -> float:
    """V_K, the variance of weighted composite quantile regression.

    Example:
        >>> round(grr.theory.cqr_variance([0.5], [1.0], stats.norm()), 3)  # pi / 2
        1.571
    """
    levels, sizes = (np.asarray(a, np.float64) for a in check_cqr(taus, weights))
    order = np.argsort(levels)
    levels, sizes = levels[order], sizes[order]
    # The double sum of w_i w_j min(t_i, t_j) (1 - max(t_i, t_j)), without a K by K matrix.
    spread = (sizes * (1 - levels)) @ (2 * np.cumsum(sizes * levels) - sizes * levels)
    return float(spread / (sizes @ tabulate(dist).density_quantile(levels)) ** 2)


@own_transfers
def is_convex(score: Score | str, n: int | None = None) -> bool:
    """Whether the score's loss is convex, which it is exactly when the score never decreases.

    Args:
        score: A score, or the name of one.
        n: The number of rows. The default asks of phi itself, and so of every n.

    Example:
        >>> grr.theory.is_convex("wilcoxon"), grr.theory.is_convex("sinusoidal")
        (True, False)
    """
    with jax.enable_x64(True):
        a = _standard_phi(score) if n is None else np.asarray(as_score(score).values(n))
    return bool(np.all(np.maximum.accumulate(a) - a <= 1e-6))
