"""How often `rank_test` rejects a true null. It prints the tables of docs/many.md."""

import numpy as np
from scipy.special import expit
from timing import heading, row

import grr_jax as grr

_LEVELS = 0.05, 1e-3, 1e-4
_BATCH, _BATCHES = 50_000, 20
random = np.random.default_rng(0)


def _far_tail(rows: int, treated: int) -> list[str]:
    """Skewed noise is permuted against a 0/1 column and a covariate, a million times."""
    X = np.column_stack([np.arange(rows) < treated, random.standard_normal(rows)])
    noise = np.tile(random.lognormal(size=(rows, 1)), _BATCH)
    pvalues = np.concatenate(
        [grr.rank_test(X, random.permuted(noise, axis=0), 0).pvalue for _ in range(_BATCHES)]
    )
    return [f"{np.mean(pvalues < level) / level:.2f}" for level in _LEVELS]


def _on_counts(log_odds: float, powers: int) -> str:
    """About 82% of the counts are 0. One confounder sets their rate, and the odds of treatment."""
    pvalues = []
    for _ in range(20):
        confounder = random.standard_normal((200, 1))
        treated = random.random((200, 1)) < expit(log_odds + 1.5 * confounder)
        X = np.hstack([treated, confounder ** np.arange(1, powers + 1)])
        pvalues.append(
            grr.rank_test(X, random.poisson(np.exp(confounder - 2), (200, 250)), 0).pvalue
        )
    return f"{np.mean(np.array(pvalues) < 0.05):.1%}"


def _in_groups(treated: int) -> str:
    groups = np.arange(300) // 10
    Y = random.standard_normal((30, 10_000))[groups] + random.standard_t(3, (300, 10_000))
    return f"{np.mean(grr.rank_test(groups < treated, Y, groups=groups).pvalue < 0.05):.1%}"


if __name__ == "__main__":
    heading("counts: treated", "beside the confounder", "and its square")
    for share, log_odds in ("half", 0), ("a fifth", -2):
        row(share, _on_counts(log_odds, 1), _on_counts(log_odds, 2))
    heading("treated groups, of 30", "size")
    for groups in 15, 8, 4:
        row(groups, _in_groups(groups))
    heading("rows", "treated", *(f"share under {level:g}, over that" for level in _LEVELS))
    for rows, treated in (20, 10), (50, 25), (100, 50), (200, 100), (200, 10), (400, 200):
        row(rows, treated, *_far_tail(rows, treated))
