"""The test that several quantiles have the same slopes. It runs on the host.

If they do, one fit serves them all, and the rows above each quantile of its residuals are a fair
sample of X. So with z a row's pull on the tested slopes, and s = 1 / f at the quantile q,

    D(q) = sum of s (tau - [e < q]) z - (mean of z x' among the rows near q) (the fit's own error)

is the step from that fit to the quantile's slopes. The test is of the differences between the
steps. They are standardised by their own terms, so the noise in s, which misleads Wald's test,
cancels.
"""

from typing import Any

import numpy as np

from grr_jax._inference.hypotheses import FTest, chi_squared, f_test

_FLOOR = 0.7  # As for the sandwich: few rows lie beyond a far quantile and in a rare category.
_WINDOW_POWER = 0.8


def _ranks(residuals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends of each row's stretch of the cumulative weight, which tied rows share."""
    _, places = np.unique(residuals, return_inverse=True)
    ends = np.append(0, np.cumsum(np.bincount(places, weights))) / weights.sum()
    return ends[places], ends[places + 1]


def _summed(terms: np.ndarray, codes: Any, lags: int | None) -> tuple[np.ndarray, float]:
    """Rows whose products are the sum's covariance, and how many free ones they are worth."""
    if codes is not None:
        terms = np.column_stack([np.bincount(codes, column) for column in terms.T])
    if not lags:
        return terms, len(terms)
    running = np.cumsum(np.pad(terms, ((lags + 1, lags), (0, 0))), axis=0)
    windows = (running[lags + 1 :] - running[: -lags - 1]) / np.sqrt(lags + 1)
    return windows, 1.5 * len(terms) / (lags + 1)


def equal_slopes(
    X: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    influence: np.ndarray,
    tested: np.ndarray,
    taus: np.ndarray,
    kinds: list[Any],
    lags: int | None,
) -> FTest:
    """`kinds` has each kind's codes, or None for single rows. Classical errors have no kind."""
    n, (low, high) = len(X), _ranks(residuals, weights)
    X = X - weights @ X / weights.sum()
    size = X.std(axis=0)
    Z = weights[:, None] * ((X := X / size) @ np.linalg.inv(X.T * weights @ X)[:, tested])
    order, steps, sparsities = np.argsort(residuals), [], []
    for tau in taus:
        half = min((1 + n**_WINDOW_POWER * np.sqrt(tau * (1 - tau))) / n, tau, 1 - tau)
        ends = np.interp([tau - half, tau + half], (low + high)[order] / 2, residuals[order])
        sparsities.append((ends[1] - ends[0]) / (2 * half))
        near = np.maximum(np.minimum(high, tau + half) - np.maximum(low, tau - half), 0)
        bend = X.T * (near / (high - low) / (2 * half)) @ Z
        signs = tau - np.clip((tau - low) / (high - low), 0, 1)
        steps.append(sparsities[-1] * signs[:, None] * Z - influence * size @ bend * bool(kinds))
    differences = np.diff(np.eye(len(taus)), axis=0) * sparsities
    among = differences @ (np.minimum.outer(taus, taus) - np.outer(taus, taus)) @ differences.T
    terms, classical = np.hstack([*np.diff(steps, axis=0)]), np.kron(among, Z.T @ Z)
    total, q = terms.sum(axis=0), terms.shape[1]
    if not kinds or not min(sparsities) > 0:  # On an atom of the residuals, a quantile cannot move.
        return f_test(
            chi_squared(total, classical) if min(sparsities) > 0 else np.nan, q, n - X.shape[1] - 1
        )

    root, tests = np.linalg.inv(np.linalg.cholesky(classical)).T, []
    for codes in kinds:
        sums, count = _summed(terms @ root, codes, lags)
        if count <= q:
            raise ValueError(f"A test of {q} restrictions needs more groups than that.")
        values, vectors = np.linalg.eigh(sums.T @ sums)
        # The terms are not centred, so this is Hotelling's statistic as a share of its most.
        share = np.sum((total @ root @ vectors) ** 2 / np.maximum(values, _FLOOR)) / count
        tests.append(f_test((count - q) * share / max(1 - share, 1e-12), q, count - q))
    return max(tests, key=lambda test: test.pvalue)
