"""NumPy on tall matrices, a block of rows at a time. `blocks.py` does the same within a program.

A block stays in the cache, and nothing as large as the matrix is made.
"""

from collections.abc import Iterator

import numpy as np

_CELLS_AT_ONCE = 1 << 15
_FEWEST_ROWS = 512  # With fewer, a product of matrices runs below its full speed.
_ALIGNMENT = 64  # XLA borrows a host buffer with this alignment instead of copying it.


def aligned(shape: tuple[int, ...], zeroed: bool = False) -> np.ndarray:
    """A float64 matrix that XLA can use where it lies."""
    size = 8 * shape[0] * shape[1]
    raw = (np.zeros if zeroed else np.empty)(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(np.float64).reshape(shape)


def row_blocks(n: int, p: int) -> list[slice]:
    """The rows of an n by p matrix, in blocks. The first is the longest."""
    step = max(_CELLS_AT_ONCE // max(p, 1), _FEWEST_ROWS)
    return [slice(start, min(start + step, n)) for start in range(0, max(n, 1), step)]


def centred_blocks(X: np.ndarray, centre: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Each block's rows, and those rows of X - centre."""
    blocks = row_blocks(*X.shape)
    # NumPy broadcasts a short row several times more slowly than it subtracts a whole block.
    repeated = np.tile(centre, (blocks[0].stop, 1))
    for rows in blocks:
        yield rows, X[rows] - repeated[: rows.stop - rows.start]


def centred_gram(
    X: np.ndarray, centre: np.ndarray, weights: np.ndarray | None = None
) -> np.ndarray:
    """The sum over the rows of weight * (x - centre) (x - centre)'."""
    gram = np.zeros((X.shape[1], X.shape[1]))
    for rows, block in centred_blocks(X, centre):
        if weights is not None:
            block *= np.sqrt(weights[rows, None])
        gram += block.T @ block
    return gram


def row_medians(values: np.ndarray) -> np.ndarray:
    """`np.median(values, axis=1)` for finite values, by the one partition that NumPy vectorises."""
    n = values.shape[1]
    parted = np.partition(values, n // 2, axis=1)
    upper = parted[:, n // 2]
    return upper if n % 2 else (parted[:, : n // 2].max(axis=1) + upper) / 2


def has_over_two_values(X: np.ndarray) -> np.ndarray:
    """For each column, whether it does."""

    def inside_ends(values: np.ndarray) -> np.ndarray:
        return np.any((values != values.min(axis=0)) & (values != values.max(axis=0)), axis=0)

    sample = X[:: 1 + len(X) // _FEWEST_ROWS]
    found = inside_ends(sample)
    if found.all() or len(sample) == len(X):
        return found
    # A dummy has nothing but 0 and 1, which a count shows at once. Any other column is read whole.
    blocks = (X[rows] for rows in row_blocks(*X.shape))
    others = sum(np.ones(len(B), np.float32) @ ((B != 0) & (B != 1)) for B in blocks)
    for j in np.flatnonzero(~found & (others > 0)):
        found[j] = inside_ends(np.ascontiguousarray(X[:, j]))
    return found
