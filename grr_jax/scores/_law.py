"""A noise law as a table. It runs on the host, in NumPy and float64.

A SciPy distribution or a log-density goes in. Out comes a `Law`: the density f at points x that are
so close that log f is nearly linear between them. From it come the density-quantile function J(u) =
f(F^-1(u)), and the Fisher information I = integral of J'(u)^2.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from grr_jax._support.guest import own_transfers
from grr_jax._support.types import Unchecked

Floats: TypeAlias = NDArray[np.float64]
_LogDensity: TypeAlias = Callable[[Floats], Floats]

_NEGLIGIBLE = 1e-13  # A probability that no sample will ever see.
# An interval is halved while it holds more than this probability, or log f changes by more than
# this across it, up to this many times and points.
_MOST_MASS = 1 / 8192
_MOST_RISE = 0.03
_MOST_HALVINGS = 100
_MOST_POINTS = 100_000
# The information is infinite if intervals of under this probability hold over this share of it.
_SLIVER = 1e-10
_SLIVERS_SHARE = 0.05
# A bare log-density is first read at these distances from 0. It does not integrate if the last
# tenfold of that range holds this much probability.
_NEAREST, _FARTHEST = 1e-12, 1e18
_MOST_AT_THE_END = 1e-3


@dataclasses.dataclass(frozen=True)
class Law:
    """A continuous distribution, as a table.

    Attributes:
        x: Increasing points.
        f: The density at each.
        mass: The probability between each point and the next.
    """

    x: Floats
    f: Floats
    mass: Floats

    @functools.cached_property
    def u(self) -> Floats:
        """The distribution function at x."""
        return np.append(0, np.cumsum(self.mass))

    def density_quantile(self, u: Floats) -> Floats:
        """J(u) = f(F^-1(u))."""
        return np.interp(u, self.u, self.f)

    @functools.cached_property
    def fisher_information(self) -> float:
        """The integral of J'(u)^2. It is infinite if the density jumps, or rises too steeply."""
        # The padding takes f to 0 past each end, so that a jump there counts too.
        mass = np.maximum(np.pad(self.mass, 1), _NEGLIGIBLE)
        terms = np.diff(np.pad(self.f, 1)) ** 2 / mass
        diverges = terms[mass < _SLIVER].sum() > _SLIVERS_SHARE * terms.sum()
        return np.inf if diverges else float(terms.sum())


def unit_grid(steps: int) -> Floats:
    """Points of (0, 1), 1 / `steps` apart. In the last 16 steps they close in geometrically."""
    tail = np.geomspace(1e-12, 16 / steps, 400, endpoint=False)
    middle = np.arange(16, steps - 15) / steps
    return np.concatenate([tail, middle, 1 - tail[::-1]])


def _at_round_length(function: _LogDensity, x: Floats) -> Floats:
    """function(x), with x repeated up to a power of 8. Eager JAX compiles for each new length."""
    power = (len(x).bit_length() + 2) // 3
    return np.asarray(function(np.resize(x, 8**power)))[: len(x)]


def _elementwise(log_density: _LogDensity) -> _LogDensity:
    """A function of arrays, from one of arrays or of scalars that is written in NumPy or in JAX."""
    probe = np.linspace(0.1, 0.9, 17)
    for form in (log_density, jax.vmap(log_density)):
        with contextlib.suppress(Exception):  # A real fault shows again in the last form.
            if np.shape(form(probe)) == probe.shape:
                return functools.partial(_at_round_length, form)
    return np.vectorize(log_density, otypes=[float])


def _is_discrete(dist: Unchecked) -> bool:
    """Whether it is a discrete law of SciPy's newer classes. The older ones have no `logpdf`."""
    return hasattr(dist, "icdf") and hasattr(dist, "pmf") and dist.pmf(dist.median()) > 0


def _starting_points(dist: Unchecked) -> tuple[_LogDensity, Floats]:
    """The log-density, and the points at which to read it first.

    Those are a distribution's quantiles, far into each tail. A bare function may have any scale,
    so it is read at all of them.
    """
    quantile = getattr(dist, "ppf", None) or getattr(dist, "icdf", None)
    if quantile is not None and hasattr(dist, "logpdf") and not _is_discrete(dist):
        taus = np.union1d(expit(np.linspace(-30, 30, 61)), np.arange(1, 64) / 64)
        points = []
        for tau in taus:
            with contextlib.suppress(ValueError, RuntimeError, OverflowError):
                points.append(float(quantile(tau)))  # Root-finders can fail far in a tail.
        return dist.logpdf, np.append(points, dist.support())
    if callable(dist) and quantile is None:
        sizes = np.geomspace(_NEAREST, _FARTHEST, 12_000)  # Each is 0.6% past the last.
        return _elementwise(dist), np.concatenate([-sizes, [0], sizes])
    raise TypeError(
        f"dist must be a continuous SciPy distribution or a log-density function, not {dist!r}."
    )


def _rises(log_f: Floats) -> Floats:
    """The change in log f from each point to the next. It is 0 where f is 0 at both."""
    return np.nan_to_num(np.diff(log_f), nan=0)


def _integrate(x: Floats, log_f: Floats) -> Law:
    """The law whose log-density is linear between these points, scaled to a probability of 1.

    An interval then holds its width * the greater f * (1 - exp(-|rise|)) / |rise|.
    """
    f = np.exp(log_f - log_f.max())
    size = np.maximum(np.abs(_rises(log_f)), 1e-300)  # The ratio tends to 1 as the rise does to 0.
    mass = np.diff(x) * np.maximum(f[:-1], f[1:]) * -np.expm1(-size) / size
    return Law(x, f / mass.sum(), mass / mass.sum())


def _too_coarse(x: Floats, log_f: Floats) -> NDArray[np.bool_]:
    """Which intervals to halve: those that are heavy, are steep, or may hide a mode."""
    law = _integrate(x, log_f)
    rise = _rises(log_f)
    heavy = law.mass > _MOST_MASS
    matters = np.diff(x) * np.maximum(law.f[:-1], law.f[1:]) > _NEGLIGIBLE
    steep = matters & (np.abs(rise) > _MOST_RISE)
    # A narrow, distant mode first shows as a mere local maximum of the log-density.
    peak = np.pad((rise[:-1] > 0) & (rise[1:] < 0), 1)
    unexplored = (peak[:-1] | peak[1:]) & (np.abs(rise) > 1)
    wider_than_rounding = np.diff(x) > 4 * np.spacing(np.abs(x[1:]))
    return (heavy | steep | unexplored) & wider_than_rounding


@own_transfers
def tabulate(dist: Unchecked) -> Law:
    """The table of a continuous SciPy distribution, or of a log-density of any normalisation.

    It halves intervals until the log-density is nearly linear wherever there is probability.
    """
    with jax.enable_x64(True), np.errstate(all="ignore"):
        log_density, x = _starting_points(dist)

        def evaluate(x: Floats) -> Floats:
            values = np.asarray(log_density(x), np.float64)
            return np.where(np.isfinite(values), values, -np.inf)

        x = np.unique(x[np.isfinite(x)])
        log_f = evaluate(x) if len(x) >= 2 else np.empty(0)
        if not np.isfinite(log_f).any():
            raise ValueError("The log-density is nowhere finite. Check the law's parameters.")
        for _ in range(_MOST_HALVINGS):
            coarse = np.flatnonzero(_too_coarse(x, log_f))
            if len(coarse) == 0 or len(x) > _MOST_POINTS:
                break
            middles = x[coarse] / 2 + x[coarse + 1] / 2
            x = np.insert(x, coarse + 1, middles)
            log_f = np.insert(log_f, coarse + 1, evaluate(middles))
        law = _integrate(x, log_f)
    at_the_end = law.mass[np.abs(x[1:]) > _FARTHEST / 10].sum()
    if not hasattr(dist, "logpdf") and not at_the_end < _MOST_AT_THE_END:
        raise ValueError("exp(log-density) does not integrate. Pass the log of the density.")
    return law
