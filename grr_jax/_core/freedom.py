"""Degrees of freedom under robust and clustered errors. It runs on the host, in O(n p^2) time.

A `Linearised` fit, its groups and some contrasts of the parameters go in. A clustered variance is a
sum over groups, and a few of them may hold all that is known of a contrast. An independent row is a
group of one. The degrees of freedom are those of the chi-squared law with the same mean and
variance (Bell and McCaffrey), or for several contrasts of the Wishart law (Pustejovsky and Tipton).
They depend only on X, the weights and the groups, so those of least squares serve, under noise of
one variance.

In the basis U of `hat.py`, put V = W U and S = V'V. The errors of q contrasts B are (V B)' noise,
and the residuals have the covariance

    C = I - U V' - V U' + U S U'.

Take B'S B = I, and write a_g for group g's rows of V B. Then the degrees of freedom are q (q + 1)
over the sum of tr(M^2) + tr(M)^2, where M runs through

    a_g' a_g for each group,    and    a_g' C_gg^(-1/2) C_gh C_hh^(-1/2) a_h for each g != h.
"""

import functools
import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from grr_jax._core.correlation import Correlation, Serial
from grr_jax._core.hat import LIGHT, HatMatrix, condensed, n_levels
from grr_jax._core.linearised import Linearised
from grr_jax._support.types import at_rows

_CROSSED, _CROSSED_CELLS = 128, 1024  # The most groups, and groups times contrasts, in the pairs.
# The residuals show nothing of a direction that one group alone determines. A contrast with more
# than this share of its variance in those has no error.
_UNSEEN = 0.2
_LEAST_VARIANCE = 1e-12  # Of a residual. Rounding may leave less.


class _HeavyRows(NamedTuple):
    """The heavy groups' rows, each group's turned so that its C_gg is the diagonal `variances`."""

    U: np.ndarray
    V: np.ndarray
    variances: np.ndarray
    groups: np.ndarray  # In order.


class _OneWayFreedom:
    """The degrees of freedom for one kind of group. Lone directions are first taken out of U."""

    def __init__(self, hat: HatMatrix, most: float) -> None:
        self.hat, self._most = hat, min(most, hat.n_groups - 1)
        self.lone = lone = hat.lone_directions()
        self._seen = np.linalg.qr(lone.T, mode="complete")[0][:, len(lone) :]
        self._to_U = hat.to_basis @ self._seen
        self._S = np.eye(self._seen.shape[1])
        if hat.is_weighted:
            self._S = self._to_U.T @ hat.gram(hat.weights**2) @ self._to_U
        self._rows_of_U = hat.mixed_rows(self._to_U)

    def _U_and_V(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        U = self._rows_of_U(rows)
        return U, self.hat.weights[rows, None] * U

    def _turned(self, group: int, rows: np.ndarray) -> _HeavyRows:
        """One group's. Any of its rows beyond the rank of (U, V) turn into zeros, and go."""
        U, V = self._U_and_V(rows)
        if self.hat.is_weighted:
            U, V = np.hsplit(condensed(np.hstack([U, V])), 2)
        else:
            U = V = condensed(U)
        variances, turn = np.linalg.eigh(np.eye(len(U)) - U @ V.T - V @ U.T + U @ self._S @ U.T)
        return _HeavyRows(turn.T @ U, turn.T @ V, variances, np.full(len(U), group))

    @functools.cached_property
    def _heavy(self) -> _HeavyRows:
        groups = self.hat.heavy
        if self.hat.groups is None:
            U, V = self._U_and_V(groups)
            return _HeavyRows(U, V, 1 + np.sum(U * (U @ self._S - 2 * V), axis=1), groups)
        turned = map(self._turned, groups, self.hat.heavy_rows)
        return _HeavyRows(*map(np.concatenate, zip(*turned, strict=True)))

    def _taken_by_fit(self, U: np.ndarray, V: np.ndarray) -> np.ndarray:
        """I - C, for these rows of U and V, or for any mixes of their rows."""
        if not self.hat.is_weighted:
            return U @ U.T
        half = U @ (V - U @ self._S / 2).T
        return half + half.T

    def _pair_terms(self, corrected: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """tr(M^2) + tr(M)^2 for each pair of groups, from the heavy rows' C_gg^(-1/2) a_g.

        `slots` numbers each heavy row's group from 0, or is -1 if that group takes no part.
        """
        rows = np.flatnonzero(slots >= 0)
        U, V, corrected = self._heavy.U[rows], self._heavy.V[rows], corrected[rows]
        if self.hat.groups is None:  # M has rank 1, so tr(M^2) = tr(M)^2.
            return 2 * (self._taken_by_fit(U, V) * (corrected @ corrected.T)) ** 2
        # It has a row for each group and each contrast, which sums over the group's rows.
        count, q = slots.max() + 1, corrected.shape[1]
        places = (q * slots[rows, None] + np.arange(q)).ravel()
        starts = q * np.arange(len(rows) + 1)
        summing = csc_array((corrected.ravel(), places, starts), (q * count, len(rows)))
        M = self._taken_by_fit(summing @ U, summing @ V).reshape(count, q, count, q)
        return np.einsum("gsht,gths->gh", M, M) + np.einsum("gshs->gh", M) ** 2

    def _cross_terms(self, B: np.ndarray) -> float:
        """The sum of tr(M^2) + tr(M)^2 over pairs of groups. The largest stand for the rest."""
        U, V, variances, groups = self._heavy
        corrected = V @ B / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))[:, None]
        group_of = np.cumsum(np.append(False, groups[1:] != groups[:-1]))
        # About the squared norm of each group's part in the pairs.
        sizes = np.bincount(group_of, np.vecdot(corrected, corrected) * np.vecdot(U, V))
        largest = np.argsort(-sizes)[: max(min(_CROSSED, _CROSSED_CELLS // B.shape[1]), 2)]
        slots = np.full(len(sizes), -1)
        slots[largest] = np.arange(len(largest))
        terms = self._pair_terms(corrected, slots[group_of])
        np.fill_diagonal(terms, 0)
        # The sum is scaled up by these pairs' share of the products of all the sizes.
        of_all, of_largest = (np.sum(s) ** 2 - np.sum(s**2) for s in (sizes, sizes[largest]))
        return terms.sum() * (of_all / of_largest if of_largest > 0 else 1)

    def _bounded(self, df: np.ndarray) -> np.ndarray:
        """They are also rounded, as their last digits show only the order of the rows."""
        return np.clip(np.round(df, 9), 1, self._most)

    def _in_basis(self, R: np.ndarray) -> np.ndarray:
        """Turns rows of contrasts of (height, theta) into columns of contrasts of U's slopes."""
        return self.hat.to_basis[: R.shape[1]].T @ R.T

    def each(self, R: np.ndarray) -> np.ndarray:
        B = self._in_basis(R)
        B /= np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny)
        B = self._seen.T @ B
        seen = np.flatnonzero(np.sum(B**2, axis=0) >= 1 - _UNSEEN)
        df = np.full(len(R), np.nan)
        if len(seen):
            units = B[:, seen] / np.sqrt(np.sum(B[:, seen] * (self._S @ B[:, seen]), axis=0))
            crossed = np.array([self._cross_terms(unit[:, None]) for unit in units.T])
            own = sum(np.einsum("gj,gj->j", a, a) for a in self.hat.squares(self._to_U @ units))
            df[seen] = 2 / (2 * own + crossed)
        return self._bounded(df)

    def together(self, R: np.ndarray) -> float:
        B, lone = np.linalg.qr(self._in_basis(R))[0], self.lone
        if len(lone) and np.linalg.norm(lone @ B, 2) ** 2 > _UNSEEN:
            return np.nan
        B = self._seen.T @ B
        B = B @ np.linalg.inv(np.linalg.cholesky(B.T @ self._S @ B)).T
        # The traces of each group's a_g' a_g.
        traces = np.concatenate([own.sum(axis=1) for own in self.hat.squares(self._to_U @ B)])
        traces_of_squares = traces**2  # A bound: exact for one row, and close for a light group.
        if self.hat.groups is not None:
            a, groups = self._heavy.V @ B, self._heavy.groups
            ends = np.flatnonzero(np.diff(groups, prepend=-1, append=-1))
            for first, last in itertools.pairwise(ends):
                traces_of_squares[groups[first]] = np.sum((a[first:last] @ a[first:last].T) ** 2)
        q = len(R)
        df = q * (q + 1) / (np.sum(traces**2 + traces_of_squares) + self._cross_terms(B))
        return float(self._bounded(df))


class DegreesOfFreedom:
    """Those of contrasts R @ params. Under two kinds of group they are the fewer.

    Attributes:
        n_params: The number of columns that R has.
        n_groups: The number of groups, of the kind that has fewer. A row alone is a group of one.
        are_ample: Whether all groups are light and unweighted, which leaves every contrast more
            than 20.
    """

    def __init__(self, fit: Linearised, correlation: Correlation, count_lags: bool = True) -> None:
        """Both must be on the host. `count_lags` is False only for an older stored result."""
        Z, partitions = fit.Z, fit.among_rows(correlation).partitions
        if not Z.used.all():
            Z, partitions = at_rows((Z, partitions), Z.used)
        self._Z, self._to_params = replace(Z, mean=Z.mean.astype(np.float64)), fit.to_params
        leverage = np.asarray(Z.row_weights * Z.variances())
        codes = [np.asarray(groups.codes) for groups in partitions]
        self._groups: list[tuple[np.ndarray | None, np.ndarray]] = [
            (None, leverage) if n_levels(own) == len(own) else (own, np.bincount(own, leverage))
            for own in codes or [np.arange(len(leverage))]
        ]
        # Serial errors have no more than Bartlett's window leaves (Lazarus and others, 2018).
        is_serial = count_lags and isinstance(correlation, Serial)
        self._most = correlation.n_independent(len(leverage)) if is_serial else np.inf
        self.n_params = len(fit.params)
        self.n_groups = min(len(totals) for _, totals in self._groups)
        self._are_light = all(totals.max() <= LIGHT for _, totals in self._groups)
        self.are_ample = self._are_light and not np.ptp(Z.row_weights)

    @functools.cached_property
    def _kinds(self) -> list[_OneWayFreedom]:
        return [_OneWayFreedom(HatMatrix(self._Z, *kind), self._most) for kind in self._groups]

    @property
    def n_dummies(self) -> int:
        """How many directions one group alone determines, as it does its own dummy's."""
        return max(len(kind.lone) for kind in self._kinds)

    @property
    def are_rough(self) -> bool:
        """Whether some group is heavy, and absorbed effects were too many to be counted."""
        return not self._are_light and any(kind.hat.lacks_dummies for kind in self._kinds)

    def each(self, R: np.ndarray) -> np.ndarray:
        """Those of each row of R alone; NaN for one that rests on a single group."""
        return np.min([kind.each(R @ self._to_params) for kind in self._kinds], axis=0)

    def together(self, R: np.ndarray) -> float:
        """Those of all the rows of R at once; NaN if some mix of them rests on a single group."""
        return float(np.min([kind.together(R @ self._to_params) for kind in self._kinds]))
