"""Inverting a test: the search for the values b that it does not reject.

A rank test's normal deviate z(b) falls in steps as b grows, and passes 0 at the estimate. Each end
of the interval is where |z| passes the critical value. A trial may take a fit, so it gives the
whole step that it lies on, and few are needed. The search is by false position between the last
step inside and the last step outside, in the Illinois form, and is exact once those two meet.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FARTHEST = 1e6  # Rough errors. A test that does not reject there never will.
_ROUNDER = 10  # One number in so many is as round by chance.


class Trial(NamedTuple):
    """z at some b, and the values between which it stays so. They are both b at a jump."""

    z: float
    low: float
    high: float


class Scales(NamedTuple):
    """What the search needs to know of an estimate's sizes.

    Attributes:
        error: A rough standard error.
        resolution: Values of b that are closer than this give the same ties.
        noise: How far the solver may have left it from its exact value.
        precision: How closely the ends are wanted, in standard errors.
    """

    error: float
    resolution: float
    noise: float
    precision: float


def roundest(first: float, second: float) -> float:
    """The number with the fewest digits between these two. It is 0 if that lies between them."""
    low, middle, high = min(first, second), (first + second) / 2, max(first, second)
    if low <= 0 <= high:
        return 0.0
    shortened = (float(f"{middle:.{digits}e}") for digits in range(16))
    return next((value for value in shortened if low <= value <= high), middle)


def _bracket(
    at: Callable[[float], Trial], to_null: float, critical: float, scales: Scales
) -> tuple[float, float]:
    """Two distances from the estimate, between which z first rises past the critical value.

    If the null value lies on this side, at a positive distance `to_null`, it is tried first, so
    that the interval agrees with its p-value. The largest jumps are there and at the estimate.
    """
    tolerance = max(scales.precision * scales.error, 2 * scales.resolution)
    inside, outside = Trial(0, 0, 0), Trial(math.inf, math.inf, math.inf)
    jumps = 0, to_null
    distance = to_null if to_null > 0 else max(critical * scales.error, tolerance)
    is_bracketed, last_rejected, streak = False, None, 0  # These take no account of the null.
    while distance < _FARTHEST * scales.error or distance == to_null:
        trial = at(distance)
        if math.isnan(trial.z):
            return math.nan, math.nan
        rejected = trial.z > critical
        inside, outside = (inside, trial) if rejected else (trial, outside)
        near, far = inside.high, max(outside.low, inside.high)
        if distance != to_null:
            if abs(trial.z - critical) < scales.precision:  # z moves by about 1 a standard error.
                return (far, far) if rejected else (near, near)
            is_bracketed |= rejected
            streak = streak + 1 if rejected == last_rejected else 0
            last_rejected = rejected
        if far <= near + tolerance:
            return (near, near) if near in jumps else (near, far)

        # Each time that one end of the bracket stays, the next trial leans twice as far toward it.
        rise = (critical - inside.z) * 2.0 ** (-streak if rejected else streak)
        distance_a_unit = near / inside.z if inside.z > critical / 4 else max(near, scales.error)
        extrapolated = interpolated = near + max(distance_a_unit * rise, tolerance)
        if far < math.inf:
            interpolated = near + (far - near) * rise / (rise + outside.z - critical)
        if not is_bracketed and extrapolated <= interpolated:
            distance = extrapolated
        elif streak and (near if rejected else far) in jumps:  # Look just beside that jump.
            distance = near + 0.9 * tolerance if rejected else far - 0.9 * tolerance
        else:
            distance = min(max(interpolated, near + tolerance / 2), far - tolerance / 2)
    return math.inf, math.inf


def _rounded(inner: float, outer: float, noise: float) -> float:
    """The end of an interval that lies between these two. `noise` has the sign of the way out.

    On a grid, one number there is far rounder than chance would make it, as 1 is between 0.998 and
    1.003, and is the end. Otherwise the end is the outer one, rounded outward to lose no true
    value.
    """
    candidate, margin = roundest(inner - noise, outer + noise), _ROUNDER * (outer - inner + noise)
    if inner != outer and candidate == roundest(inner - margin, outer + margin):
        return candidate
    return roundest(outer - noise, outer + _ROUNDER * noise)


def interval(
    test: Callable[[float], Trial], estimate: float, null: float, critical: float, scales: Scales
) -> np.ndarray:
    """The closed interval of the b with |z(b)| <= critical. It always holds the estimate."""

    def end(side: int) -> float:
        to_null = side * (null - estimate)

        def at(distance: float) -> Trial:
            b = null if distance == to_null else estimate + side * distance
            z, *step = test(b)
            return Trial(-side * z, *sorted(distance + side * (own - b) for own in step))

        inner, outer = (estimate + side * own for own in _bracket(at, to_null, critical, scales))
        if not math.isfinite(outer):
            return outer
        noise = min(scales.noise, scales.precision * scales.error / _ROUNDER)
        found = _rounded(inner, outer, side * noise)
        return found if side * found > side * estimate else estimate

    return np.array([end(-1), end(1)])
