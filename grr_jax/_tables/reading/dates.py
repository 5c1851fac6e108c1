"""Dates written as text."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from grr_jax._tables.reading.cells import matches

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = rf"(?:{_MONTHS})[a-z]*\.?"
_YEAR = r"(?:1[6-9]|2[01])\d\d"
_DAY = r"[0-3]?\d"
_FORMS = (
    rf"{_YEAR}[-/.][01]?\d[-/.]{_DAY}",
    rf"{_YEAR}-(?:0[1-9]|1[0-2])",
    rf"{_DAY}[-/.]{_DAY}[-/.]{_YEAR}",
    rf"{_DAY}[-/]{_DAY}[-/]\d\d|[0-3]\d\.[01]\d\.\d\d",  # But 1.2.10 is a version.
    rf"{_DAY}\.?[- /]?{_MONTH}[- /,]*(?:{_YEAR}|\d\d)",
    rf"{_MONTH}[- ](?:{_DAY},? )?{_YEAR}",
)
TIME = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[apAP][mM])?"
_ZONE = r" ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)"
_DATE = rf"(?i)^(?:[a-z]+day,? )?(?:{'|'.join(_FORMS)})(?:(?:t|,? +){TIME}(?:{_ZONE})?)?$"
_DAY_AND_MONTH = r"^(?P<first>\d\d?)[-/.](?P<second>\d\d?)[-/.]"


def are_dates(text: pa.ChunkedArray) -> np.ndarray:
    return matches(text, _DATE)


def day_and_month_in_doubt(text: pa.ChunkedArray) -> np.ndarray:
    """Marks dates such as 01/02/2024 in a column where nothing shows which number is the day."""
    return matches(text, _DAY_AND_MONTH) & (_day_first(text) is None)


def parse_dates(text: pa.ChunkedArray) -> np.ndarray:
    """Returns the dates, in UTC where they have a zone, and NaT where there is none."""
    distinct = text.unique()
    # Putting the month into words leaves the parser no room to swap it with an impossible day.
    order = (2, 1) if _day_first(distinct) else (1, 2)
    months = dict(enumerate(_MONTHS.split("|"), 1))

    def spelled(match: re.Match[str]) -> str:
        return f"{months.get(int(match[order[0]]), 'none')} {match[order[1]]}, "

    cells = distinct.to_pandas().str.replace(_DAY_AND_MONTH, spelled, regex=True)
    dates = pd.to_datetime(cells, format="mixed", errors="coerce", utc=True).dt.tz_localize(None)
    return dates.to_numpy("datetime64[us]")[np.asarray(pc.index_in(text, distinct))]


def _day_first(text: pa.ChunkedArray) -> bool | None:
    fields = pc.extract_regex(text.unique(), _DAY_AND_MONTH).drop_null()
    first, second = (np.asarray(field.cast(pa.int8())) for field in fields.flatten())
    days_first, days_second = (first > 12).sum(), (second > 12).sum()
    if days_first or days_second:
        return bool(days_first >= days_second)
    # Countries that write dates with dots all put the day first.
    return True if (first == second).all() or matches(text, r"^\d\d?\.").any() else None
