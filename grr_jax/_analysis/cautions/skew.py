"""Which rows are merely the tail of a skewed column."""

import numpy as np

_END = 0.05  # The share of the rows in a tail.
_GAP = 4  # A value that is this many times as far from the median as the next one is no tail.


def tail_of(column: np.ndarray, trusted: np.ndarray) -> np.ndarray:
    """The rows that lie further out on one side than the other side reaches, if they are a tail.

    They are if even the `trusted` rows are skewed that way, beyond chance, and no gap breaks it.
    """
    low, middle, high = np.quantile(column[trusted], [_END, 0.5, 1 - _END])
    side = 1 if high - middle >= middle - low else -1
    out, reach = side * (column - middle), min(high - middle, middle - low)
    beyond = out > reach * (1 + 1e-9)
    # Without skew each end holds `expected` rows, and their difference has twice that variance.
    expected = _END * trusted.sum()
    skewed = np.sum(beyond & trusted) - expected > max(expected, 3 * np.sqrt(2 * expected))
    ordered = np.sort(out[out >= max(high - middle, middle - low)])
    return beyond & skewed & np.all(ordered[1:] <= _GAP * ordered[:-1])
