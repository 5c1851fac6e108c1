"""Simulated data: the paper's design, and a panel of noise laws."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import log_ndtr

from grr_jax._tables.studies.config import config, one_of
from grr_jax._tables.studies.study import Study


@dataclasses.dataclass(frozen=True)
class Noise:
    """A law for `theory`, where there is one, and how to add the noise to X @ beta."""

    law: Any
    add: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


def _independent(law: Any, draw: Callable[[np.random.Generator, int], np.ndarray]) -> Noise:
    return Noise(law, lambda random, X, signal: signal + draw(random, len(X)))


def _scipy(law: Any) -> Noise:
    return _independent(law, lambda random, n: law.rvs(size=n, random_state=random))


def _normal_mixture(means: list[float], deviations: list[float], shares: list[float]) -> Noise:
    def draw(random: np.random.Generator, n: int) -> np.ndarray:
        part = random.choice(len(shares), n, p=shares)
        return random.normal(np.take(means, part), np.take(deviations, part))

    parts = [stats.Normal(mu=m, sigma=s) for m, s in zip(means, deviations, strict=True)]
    return _independent(stats.Mixture(parts, weights=shares), draw)


def _log_smoothed_uniform(x: np.ndarray) -> np.ndarray:
    near, far = log_ndtr((1 - np.abs(x)) / 0.1), log_ndtr((-1 - np.abs(x)) / 0.1)
    return near + np.log1p(-np.exp(far - near))


def _coded(random: np.random.Generator, X: np.ndarray, signal: np.ndarray) -> np.ndarray:
    return np.where(random.random(len(X)) < 0.1, -999, signal + random.normal(size=len(X)))


def _heteroscedastic(random: np.random.Generator, X: np.ndarray, signal: np.ndarray) -> np.ndarray:
    return signal + (0.1 + 2 * np.mean(X**2, axis=1)) * random.normal(size=len(X))


NOISES = {
    "cauchy": _scipy(stats.cauchy()),
    "gaussian_mixture": _normal_mixture([-1.5, 1.5], [0.1, 0.1], [0.5, 0.5]),
    "smoothed_uniform": _independent(
        _log_smoothed_uniform, lambda r, n: r.uniform(-1, 1, n) + r.normal(0, 0.1, n)
    ),
    "normal": _scipy(stats.norm()),
    "logistic": _scipy(stats.logistic()),
    "laplace": _scipy(stats.laplace()),
    "t3": _scipy(stats.t(3)),
    "t8": _scipy(stats.t(8)),
    "uniform": _scipy(stats.uniform()),
    "gumbel": _scipy(stats.gumbel_r()),
    "lognormal": _scipy(stats.lognorm(1)),
    "exponential": _scipy(stats.expon()),
    "three_modes": _normal_mixture([-4, 0, 4], [1, 1, 1], [0.25, 0.5, 0.25]),
    "contaminated": _normal_mixture([0, 0], [1, 30], [0.9, 0.1]),
    "coded_outliers": Noise(None, _coded),
    "rounded": Noise(None, lambda r, X, signal: np.round(signal + r.normal(size=len(X)))),
    "heteroscedastic": Noise(None, _heteroscedastic),
}

COEFFICIENTS: dict[str, Callable[[int], np.ndarray]] = {
    "ones": np.ones,
    "alternating": lambda p: 3 * (-1.0) ** np.arange(p),
}


@functools.cache
def correlation_root(p: int) -> np.ndarray:
    """The symmetric square root of the matrix with entries 0.7 ** |j - k|."""
    distance = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    values, vectors = np.linalg.eigh(0.7**distance)
    return vectors * np.sqrt(values) @ vectors.T


def paper_sample(
    n: int, beta: np.ndarray, noise: str, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The design of the paper's Section 5.1, whose columns have variance 1/2."""
    X = np.sqrt(1.5) * random.uniform(-1, 1, (n, len(beta))) @ correlation_root(len(beta))
    return X, NOISES[noise].add(random, X, X @ beta)


def mean_error_at_unit_variance(n: int, p: int) -> float:
    """E|error| in the paper's design, for an estimator with covariance Sigma^-1 / n."""
    variances = 2 / np.linalg.eigvalsh(correlation_root(p)) ** 2 / n
    # sqrt(q) is the integral of (1 - exp(-t q)) / (2 sqrt(pi) t^1.5), and E exp(-t q) is known.
    log_t = np.linspace(-60, 60, 4001)
    t = np.exp(log_t)
    tail = -np.expm1(-0.5 * np.log1p(2 * np.outer(t, variances)).sum(axis=1))
    return float(np.trapezoid(tail / np.sqrt(t), log_t) / (2 * np.sqrt(np.pi)))


@config
class Simulation(Study):
    sizes: list[list[int]]
    noises: list[str] = one_of(NOISES)
    may_be_wide: ClassVar[bool] = False  # Whether its fits take more columns than rows.

    def __post_init__(self) -> None:
        if any(len(size) != 2 or min(size) < 1 for size in self.sizes):
            raise ValueError("In the config, 'sizes' must be a list of [n, p] pairs.")
        if not self.may_be_wide and any(n < p + 2 for n, p in self.sizes):
            raise ValueError("In the config, each [n, p] of 'sizes' needs n of at least p + 2.")
