"""Taking in labels, of groups or times, as the numbers 0, 1, ... in the labels' own order."""

import bisect
import contextlib
import functools
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from grr_jax._calls.padding import round_up
from grr_jax._core.effects import Labels
from grr_jax._support import control
from grr_jax._support.checks import is_traced
from grr_jax._support.text import quoted

_ONE = {"groups": "group", "absorb": "absorbed level"}

_ORDERS = ("ym", "my", "ymd", "dmy", "mdy")  # Of the year, month and day, as people write them.


def labels_of(codes: Any) -> Labels:
    """One column of codes, with a size that seldom changes with their number."""
    return Labels(codes, len(codes) if is_traced(codes) else round_up(int(codes.max()) + 1))


def _is_gap(label: Any) -> bool:
    try:
        return label is None or bool(label != label)
    except TypeError:  # pandas' NA is neither equal nor unequal.
        return True


def is_missing(labels: np.ndarray) -> np.ndarray:
    if labels.dtype != object:
        return labels != labels
    return np.frompyfunc(_is_gap, 1, 1)(labels).astype(bool)


def numbered(labels: np.ndarray) -> np.ndarray:
    if (
        labels.dtype.kind in "iu"
        and len(labels)
        and 0 <= labels.min() <= labels.max() < len(labels)
    ):
        return (np.cumsum(np.bincount(labels.astype(np.intp)) > 0, dtype=np.int32) - 1)[labels]
    try:
        return np.unique_inverse(labels).inverse_indices.astype(np.int32)
    except TypeError:  # Labels of several types have no order of their own.
        seen = sorted(set(labels), key=lambda label: (type(label).__name__, str(label)))
        numbers = {label: number for number, label in enumerate(seen)}
        return np.array([numbers[label] for label in labels], np.int32)


def _as_array(labels: Any) -> np.ndarray:
    """It keeps long integers exact beside a gap, where NumPy would make floats of them."""
    if isinstance(labels, np.ma.MaskedArray):
        return np.where(labels.mask, np.array(None), labels.data)
    if getattr(labels, "hasnans", False) or getattr(labels, "has_nulls", bool)():
        labels = labels.to_list()
    if isinstance(labels, list | tuple):  # NumPy would turn a NaN among strings into "nan".
        return np.fromiter(labels, object, len(labels))
    return np.asarray(labels)


def _on_host(what: str, labels: np.ndarray, kept: np.ndarray) -> np.ndarray:
    for i in np.flatnonzero(is_missing(labels) & kept)[:1]:
        raise ValueError(f"The {_ONE.get(what, what)} of row {i} is missing.")
    codes = np.zeros(len(labels), np.int32)
    codes[kept] = numbered(labels[kept])
    return codes


def renumbered(kept: jax.Array, *labels: jax.Array) -> jax.Array:
    """The kept rows' combinations of labels, under `jit`. It is all -1 if one is missing."""
    rows = jnp.arange(len(kept), dtype=jnp.int32)
    _, *ordered, order = jax.lax.sort((~kept, *labels, rows), num_keys=1 + len(labels))
    new = jnp.any(jnp.stack([own[1:] != own[:-1] for own in ordered]), axis=0)
    numbers = jnp.cumsum(jnp.append(False, new), dtype=jnp.int32)
    codes = jnp.where(kept, jnp.zeros_like(rows).at[order].set(numbers), 0)
    return jnp.where(jnp.any(jnp.stack([kept & (own != own) for own in labels])), -1, codes)


def codes_of(what: str, given: Any, n: int, where: Any) -> Any:
    """One column of labels, in the rows kept; and 0 in the others."""
    labels: Any = jnp.asarray(given) if is_traced(given) else _as_array(given)
    if labels.shape != (n,):
        raise ValueError(
            f"{what} must hold one label for each of {n} rows, but has {labels.shape}."
        )
    if not is_traced(labels, where):
        return _on_host(what, labels, np.ones(n, bool) if where is None else np.asarray(where))
    if isinstance(labels, np.ndarray):  # Which rows need a label is not yet known.
        known = ~is_missing(labels)
        labels = np.where(known, _on_host(what, labels, known), np.nan)
    return renumbered(jnp.ones(n, bool) if where is None else where, jnp.asarray(labels))


def columns_of_codes(what: str, given: Any, n: int, where: Any) -> Any:
    """Labels of shape (n,) or (n, k), as codes of shape (n, k)."""
    if isinstance(given, list) and given and isinstance(given[0], list):  # A tuple is one label.
        given = np.array(given, object)
    shape: Any = getattr(given, "shape", ())
    if len(shape) != 2 or not shape[1]:
        parts = [given]
    else:
        parts = [getattr(given, "iloc", given)[:, j] for j in range(shape[1])]
    codes = [codes_of(what, part, n, where) for part in parts]
    return (jnp if is_traced(codes) else np).stack(codes, axis=1)


def combined(codes: Any, where: Any = None) -> Any:
    """The codes of the kept rows' combinations of several columns of codes."""
    if is_traced(codes, where):
        return renumbered(jnp.ones(len(codes), bool) if where is None else where, *codes.T)
    kept, joint = np.ones(len(codes), bool) if where is None else np.asarray(where), codes[:, 0]
    for column in codes.T[1:]:
        joint = numbered(joint.astype(np.int64) * (int(column.max()) + 1) + column)
    return _on_host("", joint, kept)


def without_singletons(codes: Any, where: Any) -> Any:
    """The rows that are left once every level of each factor has at least two."""
    n, traced = len(codes), is_traced(codes, where)

    def prune(state: tuple[Any, Any]) -> tuple[Any, Any]:
        kept = before = state[0]
        sizes: Any
        for column in codes.T:
            if traced:
                sizes = jax.ops.segment_sum(kept.astype(jnp.int32), column, n)
            else:
                sizes = np.bincount(column, kept)
            kept = kept & (sizes[column] != 1)
        return kept, (kept != before).any()

    state = np.ones(n, bool) if where is None else where, np.True_
    if traced:
        return control.while_loop(
            lambda state: state[1], prune, control.varying_like(state, codes)
        )[0]
    state = np.asarray(state[0]), state[1]
    while state[1]:
        state = prune(state)
    return state[0]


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

    # Digits such as 0202 may be a count or a date.
    layouts = [functools.partial(_as_dates, layout) for layout in _layouts()]
    found = orders([_as_iso]) or orders([_as_year_first]) or orders([_as_counts, *layouts])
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
