"""The order of rows in time."""

from typing import Any

import numpy as np

from grr_jax._support.checks import is_traced


def check_in_order(index: Any) -> None:
    """Lags count along the rows, which an index of dates or periods can show to be shuffled."""
    dated = hasattr(index, "freq") and hasattr(index, "is_monotonic_increasing")
    if dated and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        raise ValueError(
            "The index's dates are out of order, and lags count along the rows. Sort the rows, or "
            "pass the dates as time."
        )


def as_times(time: Any) -> Any:
    """Values that sort as time runs. Text does so only if it is all alike, year first."""
    if getattr(getattr(time, "dtype", None), "ordered", False):
        codes = np.asarray(getattr(time, "cat", time).codes)
        return np.where(codes < 0, np.nan, codes)
    if is_traced(time) or (values := np.asarray(time)).dtype.kind not in "OUT":
        return time
    texts = {value for value in values.ravel().tolist() if isinstance(value, str)}
    if len(set(map(len, texts))) > 1 or not all(text[:4].isdigit() for text in texts):
        raise ValueError(
            f"time holds text, such as {min(texts)!r}, whose order is unclear. Make it numbers, "
            "dates or an ordered category."
        )
    return time
