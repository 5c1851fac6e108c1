"""The order of rows in time."""

import bisect
import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import Any

import numpy as np

from grr_jax._calls.labels import is_missing
from grr_jax._support.checks import is_traced
from grr_jax._support.text import quoted

_ORDERS = ("ym", "my", "ymd", "dmy", "mdy")  # Of the year, month and day, as people write them.


def check_in_order(index: Any) -> None:
    """Lags count along the rows, which an index of dates or periods can show to be shuffled."""
    dated = hasattr(index, "freq") and hasattr(index, "is_monotonic_increasing")
    if dated and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        raise ValueError(
            "The index's dates are out of order, and lags count along the rows. Sort the rows, or "
            "pass the dates as time."
        )


def _as_iso(texts: list[str]) -> list[Any]:
    return [*map(datetime.fromisoformat, texts)]


def _as_counts(texts: list[str]) -> list[Any]:
    """Years, or the numbers of periods. Longer runs of digits may be dates."""
    if not all(re.fullmatch(r"\d{1,4}", text) for text in texts):
        raise ValueError
    return [*map(int, texts)]


def _as_year_first(texts: list[str]) -> list[Any]:
    """A year, and then ever finer numbers after the same marks, as in 2015Q1 and 2015/1/31."""
    (layout,) = {re.sub(r"\d+", "0", text) for text in texts}
    if not all(re.match(r"\d{4}\D+\d", text) for text in texts) or re.search("[AaPp][Mm]", layout):
        raise ValueError
    # Digits after the seconds' point are a fraction.
    return [[*map(float, re.findall(r"(?<=:)\d+\.\d+|\d+", text))] for text in texts]


def _as_dates(layout: str, texts: list[str]) -> list[Any]:
    """Under one layout of the fields, whatever marks lie between them."""
    fields = [re.sub(r"[-/., ]+", " ", text) for text in texts]
    dates = [datetime.strptime(text, layout) for text in fields]
    # With no marks, only its full width shows where a field ends.
    if " " not in layout and [d.strftime(layout).lower() for d in dates] != [
        *map(str.lower, fields)
    ]:
        raise ValueError
    return dates


def _layouts() -> Iterator[str]:
    for order, year, month, mark in itertools.product(_ORDERS, "Yy", "mbB", ("", " ")):
        yield mark.join("%" + {"y": year, "m": month, "d": "d"}[field] for field in order)


def _order_of(texts: list[str]) -> tuple[int, ...] | None:
    """Each text's place in time; or None, unless there is a reading and all the readings agree."""

    def orders(readings: Iterable[Callable[[list[str]], list[Any]]]) -> set[tuple[int, ...]]:
        found = set()
        for read in readings:
            with contextlib.suppress(ValueError, TypeError):
                read(texts[:1])  # Most readings fail at once.
                times = read(texts)
                ordered = sorted(times)
                found.add(tuple(bisect.bisect_left(ordered, time) for time in times))
        return found

    found = (
        orders([_as_counts])
        or orders([_as_iso])
        or orders([_as_year_first])
        or orders(functools.partial(_as_dates, layout) for layout in _layouts())
    )
    return found.pop() if len(found) == 1 else None


def as_times(time: Any) -> Any:
    """Values that sort as time runs. Text must be times whose order is beyond doubt."""
    if getattr(getattr(time, "dtype", None), "ordered", False):
        codes = np.asarray(getattr(time, "cat", time).codes)
        return np.where(codes < 0, np.nan, codes)
    if is_traced(time) or np.asarray(time).dtype.kind not in "OUT":
        return time
    values = np.asarray(time, object)
    present = ~is_missing(values)
    distinct = set(values[present].tolist())
    texts = sorted(value for value in distinct if isinstance(value, str))
    if not texts:
        return time
    order = _order_of([*map(str.strip, texts)]) if len(texts) == len(distinct) else None
    if order is None:
        raise ValueError(
            f"time holds text, such as {quoted(texts[0])}, whose order is unclear. Write it as "
            "2015-01-31, or make it numbers, dates or an ordered category."
        )
    places, found = dict(zip(texts, order, strict=True)), np.full(values.shape, np.nan)
    found[present] = [places[text] for text in values[present]]
    return found
