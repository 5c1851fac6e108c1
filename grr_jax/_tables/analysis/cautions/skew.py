"""Which far-out rows are merely the tail of a skewed column."""

import numpy as np

_END = 0.05  # The share of the rows that lie past a side's reach.
_GAP = 4  # A value that is this many times as far from the median as the next one is no tail.


def _tail(column: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The rows that lie further out on one side than the other side reaches, if they are a tail.

    They are if even the `trusted` rows are skewed that way, beyond chance, and no gap breaks it.
    """
    low, middle, high = np.quantile(column[trusted], [_END, 0.5, 1 - _END])
    out, reach = column - middle, min(high - middle, middle - low) * (1 + 1e-9)
    above, below = np.sum(out[trusted] > reach), np.sum(out[trusted] < -reach)
    out, more, fewer = (out, above, below) if above > below else (-out, below, above)
    if more - fewer <= max(fewer, 3 * np.sqrt(more + fewer)):
        return np.zeros(len(out), bool)
    beyond = out > reach
    ordered = np.sort(out[out >= np.quantile(out[beyond & trusted], 0.5, method="lower")])
    return beyond & np.all(ordered[1:] <= _GAP * ordered[:-1])


def in_tails(X: np.ndarray, suspects: np.ndarray) -> tuple[np.ndarray, int]:
    """Whether each lies in a tail, in the column where it is furthest out; and the main column."""
    trusted = np.ones(len(X), bool)
    trusted[suspects] = False
    moments = [(own.mean(), own.std()) for own in (column[trusted] for column in X.T)]
    centre, spread = np.transpose(moments)
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(np.abs(X[suspects] - centre) / spread, posinf=1e100)
    columns, found = sizes.argmax(axis=1), np.zeros(len(suspects), bool)
    for j in np.unique(columns):
        found |= (columns == j) & _tail(X[:, j], trusted)[suspects]
    return found, int(np.argmax(np.bincount(columns, found * sizes.max(axis=1) ** 2)))
