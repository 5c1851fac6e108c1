"""A noise law as a table, from a SciPy distribution or a log-density. It runs on the host."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.special import expit

from grr_jax._support.guest import own_transfers

_NEGLIGIBLE = 1e-13  # A probability that no sample will ever see.
_MAX_POINTS = 100_000


@dataclasses.dataclass(frozen=True)
class Law:
    """The density f at the points x, and the probability between each point and the next."""

    x: np.ndarray
    f: np.ndarray
    mass: np.ndarray

    @functools.cached_property
    def u(self) -> np.ndarray:
        """The distribution function at x."""
        return np.append(0, np.cumsum(self.mass))

    def density_quantile(self, u: np.ndarray) -> np.ndarray:
        """J(u) = f(F^-1(u))."""
        return np.interp(u, self.u, self.f)

    @functools.cached_property
    def fisher_information(self) -> float:
        """The integral of J'(u)^2. It is infinite if the density jumps, or rises too steeply."""
        mass = np.maximum(np.pad(self.mass, 1), _NEGLIGIBLE)
        terms = np.diff(np.pad(self.f, 1)) ** 2 / mass
        return np.inf if terms[mass < 1e-10].sum() > 0.05 * terms.sum() else float(terms.sum())


def unit_grid(cells: int) -> np.ndarray:
    """Points of (0, 1): evenly spread in the middle, and geometrically toward each end."""
    tail = np.geomspace(1e-12, 16 / cells, 400, endpoint=False)
    return np.concatenate([tail, np.arange(16, cells - 15) / cells, 1 - tail[::-1]])


def _elementwise(log_density: Callable[..., Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Accepts a function of arrays or of scalars, written in NumPy or in JAX."""
    probe = np.linspace(0.1, 0.9, 17)
    for form in (log_density, jax.vmap(log_density)):
        with contextlib.suppress(Exception):  # A real fault shows again in the last form.
            if np.shape(form(probe)) == probe.shape:
                # Eager JAX compiles for each new length, so lengths are rounded up.
                return (
                    lambda x, f=form: np.asarray(  # type: ignore[misc]
                        f(np.resize(x, 8 ** -(-len(x).bit_length() // 3)))
                    )[: len(x)]
                )
    return np.vectorize(log_density, otypes=[float])


def _is_discrete(dist: Any) -> bool:
    # SciPy's newer classes give a discrete law an infinite density, and its older ones none.
    return hasattr(dist, "icdf") and hasattr(dist, "pmf") and dist.pmf(dist.median()) > 0


def _starting_points(dist: Any) -> tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]:
    quantile = getattr(dist, "ppf", None) or getattr(dist, "icdf", None)
    if quantile is not None and hasattr(dist, "logpdf") and not _is_discrete(dist):
        levels = np.union1d(expit(np.linspace(-30, 30, 61)), np.arange(1, 64) / 64)
        points = []
        for level in levels:
            with contextlib.suppress(ValueError, RuntimeError, OverflowError):
                points.append(float(quantile(level)))  # Root-finders can fail far in a tail.
        return dist.logpdf, np.append(points, dist.support())
    if callable(dist) and quantile is None:
        sizes = np.geomspace(1e-12, 1e18, 12_000)
        return _elementwise(dist), np.concatenate([-sizes, [0], sizes])
    raise TypeError(
        f"dist must be a continuous SciPy distribution or a log-density function, not {dist!r}."
    )


def _masses(x: np.ndarray, log_f: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The density, each cell's probability if log f is linear on it, and log f's rise there."""
    f, rise = np.exp(log_f - log_f.max()), np.nan_to_num(np.diff(log_f), nan=0)
    size = np.maximum(np.abs(rise), 1e-300)
    mass = np.diff(x) * np.maximum(f[:-1], f[1:]) * -np.expm1(-size) / size
    return f / mass.sum(), mass / mass.sum(), rise


def _too_coarse(x: np.ndarray, log_f: np.ndarray) -> np.ndarray:
    f, mass, rise = _masses(x, log_f)
    steep = np.abs(rise) > 0.03
    matters = np.diff(x) * np.maximum(f[:-1], f[1:]) > _NEGLIGIBLE
    # A narrow, distant mode first shows as a mere local maximum of the log-density.
    peak = np.pad((rise[:-1] > 0) & (rise[1:] < 0), 1)
    unexplored = (peak[:-1] | peak[1:]) & (np.abs(rise) > 1)
    splits = np.diff(x) > 4 * np.spacing(np.abs(x[1:]))
    return ((mass > 1 / 8192) | (steep & matters) | unexplored) & splits


@own_transfers
def tabulate(dist: Any) -> Law:
    """Bisects the line until the log-density is nearly linear wherever there is probability."""
    with jax.enable_x64(True), np.errstate(all="ignore"):
        log_density, x = _starting_points(dist)

        def evaluate(x: np.ndarray) -> np.ndarray:
            values = np.asarray(log_density(x), np.float64)
            return np.where(np.isfinite(values), values, -np.inf)

        x = np.unique(x[np.isfinite(x)])
        if len(x) < 2 or not np.isfinite(log_f := evaluate(x)).any():
            raise ValueError("The log-density is nowhere finite. Check the law's parameters.")
        for _ in range(100):
            cells = np.flatnonzero(_too_coarse(x, log_f))
            if len(cells) == 0 or len(x) > _MAX_POINTS:
                break
            middles = x[cells] / 2 + x[cells + 1] / 2
            x, log_f = (
                np.insert(x, cells + 1, middles),
                np.insert(log_f, cells + 1, evaluate(middles)),
            )
        f, mass, _ = _masses(x, log_f)
    if not hasattr(dist, "logpdf") and not mass[np.abs(x[1:]) > 1e17].sum() < 1e-3:
        raise ValueError("exp(log-density) does not integrate. Pass the log of the density.")
    return Law(x, f, mass)
