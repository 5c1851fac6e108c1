"""Many responses on one design, beside Mann and Whitney's test, least squares and single fits."""

import numpy as np
from scipy.stats import mannwhitneyu
from timing import compare, comparison_heading, race

import grr_jax as grr

_LOOPED = 100  # Single fits. Their time is scaled up to all the responses.


def _compare(n: int, p: int, k: int, counts: bool = False) -> None:
    """One 0/1 column and normal ones, with t3 noise; or counts of which most are 0."""
    random, treated = np.random.default_rng(0), np.arange(n) % 2 == 1
    X = np.column_stack([treated, random.standard_normal((n, p - 1))])
    Y = X @ random.standard_normal((p, k)) + random.standard_t(3, (n, k))
    if counts:
        Y = random.poisson(np.exp(X[:, 1:2] - 2), (n, k)).astype(float)
    fits, tests, scipys, squares, loop = race(
        lambda: grr.fit_many(X, Y).conf_int(),
        lambda: grr.rank_test(X, Y, 0),
        lambda: mannwhitneyu(Y[treated], Y[~treated]).pvalue,
        lambda: np.linalg.lstsq(np.column_stack([np.ones(n), X]), Y)[0],
        lambda: np.array([grr.fit(X, y).conf_int() for y in Y.T[:_LOOPED]]),
        rounds=3,
    )
    assert (
        np.all(np.abs(fits.result[:_LOOPED] - loop.result) <= np.diff(loop.result) / 10) or counts
    )
    size = f"{n:,} by {p}, {k:,} {'counts' if counts else 'responses'}"
    compare(f"`fit_many`, {size}", fits, "`mannwhitneyu`", scipys)
    compare(f"`fit_many`, {size}", fits, "`lstsq`", squares)
    compare(
        f"`fit_many`, {size}", fits, "a loop", loop._replace(seconds=loop.seconds * k / _LOOPED)
    )
    compare(f"`rank_test`, {size}", tests, "`mannwhitneyu`", scipys)


def run() -> None:
    comparison_heading()
    for n, p, k in (
        (400, 8, 4000),
        (400, 8, 200_000),
        (1500, 8, 2000),
        (5000, 8, 1000),
        (64, 3, 20_000),
    ):
        _compare(n, p, k)
    _compare(400, 8, 1000, counts=True)
