"""Which slopes are stuck on ties. It runs on the host.

The columns and a fit's residuals go in. Nudging slope j breaks each run of tied residuals in the
order of column j, one way or the other. So its sub-gradient x_j'a jumps across the estimate, by

    the sum over runs of (x_j'a with the run in order of x_j) - (the same in the reverse order).

Its noise, or standard deviation, is the norm of the centred column times the root mean square of
the scores, which tied rows share. Where the jump is large beside that, a whole range of samples
gives this very estimate. Its law is then not near normal, and no standard error describes it.
"""

import numpy as np


def _runs(residuals: np.ndarray, tie: float, longer_than: int) -> np.ndarray | None:
    """The number of each row's run of equal residuals, in their order; or None if all are short."""
    ordered, n = np.sort(residuals), len(residuals)
    median = (ordered[(n - 1) // 2] + ordered[n // 2]) / 2
    steps = np.round((ordered - median) / tie)
    if not np.any(steps[longer_than:] == steps[:-longer_than]):
        return None
    return np.unique_inverse(np.round((residuals - median) / tie)).inverse_indices


def jumps_over_noise(
    X: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    exact: np.ndarray,
    *,
    table: np.ndarray,
    tie: float,
    n_parameters: int,
) -> np.ndarray:
    """Each slope's jump over its noise. The weights have mean 1, and `table` is a(1), ..., a(n).

    A fit ties up to n_parameters + 1 rows of any data, so a run of m rows counts max(0, 1 -
    n_parameters / (m - 1)) times. Only rows that are `exact`, and not censored, count as tied.
    """
    n, p = X.shape
    runs = _runs(residuals, tie, longer_than=n_parameters + 1)
    if runs is None:
        return np.zeros(p)
    sizes = np.bincount(runs, exact)
    counted = np.maximum(1 - n_parameters / np.maximum(sizes - 1, 1), 0) * (sizes > 1)
    rows = np.flatnonzero(exact & (counted[runs] > 0))
    if not len(rows):
        return np.zeros(p)

    running_score = np.append(0, np.cumsum(table))

    def integral(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """That of the score between two places in the cumulative weight."""
        at_start, at_end = np.interp([start, end], np.arange(n + 1), running_score)
        return at_end - at_start

    run_weights = np.bincount(runs, weights)
    run_ends = np.cumsum(run_weights)
    run_starts = run_ends - run_weights
    shared_scores = weights * (integral(run_starts, run_ends) / run_weights)[runs]
    size_of_scores = np.sqrt(np.mean(shared_scores**2))
    tied_weights = np.bincount(runs[rows], weights[rows], len(sizes))
    earlier_runs = np.cumsum(tied_weights) - tied_weights

    def ratio(column: np.ndarray) -> float:
        column = column - weights @ column / n
        ordered = rows[np.lexsort((column[rows], runs[rows]))]
        run, weight = runs[ordered], weights[ordered]
        through = np.cumsum(weight) - earlier_runs[run]  # The weight up to a row, within its run.
        start, end = run_starts[run], run_starts[run] + tied_weights[run]
        forward = integral(start + through - weight, start + through)
        backward = integral(end - through, end - through + weight)
        jump = (counted[run] * column[ordered]) @ (forward - backward)
        noise = size_of_scores * np.linalg.norm(column)
        return abs(jump) / noise if noise > 0 else 0.0

    return np.array([*map(ratio, X.T)])
