"""Giving a column its type."""

import functools
import re
import unicodedata
from collections.abc import Callable
from typing import Literal, NoReturn

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from grr_jax._support.text import quoted
from grr_jax._tables.reading import dates
from grr_jax._tables.reading.cells import (
    MISSING,
    among,
    as_text,
    blank_out,
    mask,
    matches,
    trimmed,
    without_missing,
)
from grr_jax._tables.reading.column import Column
from grr_jax._tables.reading.numerals import Numerals
from grr_jax._tables.reading.options import Options, ReadError, flag, name_key

# What programs write for a missing label. "None", "-" and "Na" can be answers, so they stay.
_MISSING_LABELS = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N", ".")
_REGIONS = ("EU", "EMEA", "APAC", "LATAM")  # Beside these, NA is North America.
_MOST_COMPARED = 10_000

Kind = Literal["number", "boolean", "date", "label"]

_SPREADSHEET_ERROR = (
    r"^(?:#(?:DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!|SPILL!|CALC!|WERT!|BEZUG!|ZAHL!|####+)"
    r"|Err:5\d\d)$"
)
_MEASUREMENT = r"^[<>≤≥~]? ?[-−+]?\d[\d.,]* ?[\pL°%€$/²³]*$|^[$€£¥] ?-?\d[\d.,]*$"
_MANY = 20  # More distinct numbers than this are measurements, whatever else is in the column.


def read_labels(text: pa.ChunkedArray, name: str, literal: bool) -> tuple[pa.Array, list[str]]:
    """Returns trimmed `text` as labels, and remarks. If `literal`, no word means "missing"."""
    distinct = text.unique().drop_null()
    suspects = distinct.filter(among(pc.ascii_lower(distinct), MISSING)).to_pylist()
    gone = tuple(word for word in suspects if word in _MISSING_LABELS and not literal)
    if among(distinct, _REGIONS).any():
        gone = tuple(word for word in gone if word != "NA")
    remarks = [
        f"{quoted(word)} was read as missing; {flag('categorical', name)} keeps it as a category"
        if word in gone
        else f"{quoted(word)} was read as a category; {flag('na', word)} makes it missing"
        for word in suspects
    ]
    text = blank_out(text, among(text, gone))
    if not mask(pc.string_is_ascii(distinct)).all():
        # Labels that no reader can tell apart are one label.
        same = [unicodedata.normalize("NFC", s).replace("\xa0", " ") for s in distinct.to_pylist()]
        text = pa.array(same, pa.string()).take(pc.index_in(text, distinct))
    if len(distinct) <= _MOST_COMPARED:
        seen: dict[str, str] = {}
        for label in text.unique().drop_null().to_pylist():
            twin = seen.setdefault(name_key(label).casefold().rstrip("."), label)
            if twin != label:
                remarks.append(f"{quoted(twin)} and {quoted(label)} are separate categories")
                break
    return text, remarks


def _every_digit(cell: str, value: float) -> int:
    """The whole number that `value` has rounded: the cell's first digits, whatever its marks."""
    size = len(str(abs(int(value))))
    digits = re.sub(r"\D", "", cell).lstrip("0")
    for length in (size, size - 1):  # Rounding up may have added a digit.
        if float(whole := int(digits[:length])) == abs(value):
            return whole if value > 0 else -whole
    return int(value)


class Variable:
    """A named column, typed when first asked for. `remarks` collects what that assumed."""

    def __init__(
        self,
        name: str,
        column: Column,
        lines: np.ndarray,
        unit: str,
        options: Options,
        shared_decimal: Callable[[], str | None],
    ) -> None:
        self.name, self.column, self.remarks = name, column, list[str]()
        self.categorical = column.categorical or options.is_categorical(name)
        self._lines, self._unit, self._options = lines, unit, options
        self._shared_decimal = shared_decimal

    @functools.cached_property
    def text(self) -> pa.ChunkedArray:
        return self.column.text(self._options.na)

    @functools.cached_property
    def numerals(self) -> Numerals:
        return Numerals(self.text)

    @functools.cached_property
    def kind(self) -> Kind:
        """What most of the cells are. This never raises."""
        parts, numerals = self.column.parts, self.numerals
        if self.categorical:
            return "label"
        if pa.types.is_timestamp(parts[0].type):
            return "date"
        stored = [part for part in parts if part.type == pa.float64()]
        numbers = sum(len(part) - part.null_count for part in stored) + numerals.numeric.sum()
        words = self.text.filter(numerals.present & ~numerals.numeric)
        if numbers >= len(words):
            return "number"
        if 2 * dates.are_dates(words).sum() > len(words):
            return "date"
        if not numbers and among(pc.ascii_lower(words), ("true", "false")).all():
            return "boolean"
        distinct = len(self.text.filter(numerals.numeric).unique())
        distinct += len(pa.chunked_array(stored, pa.float64()).unique())
        return "number" if distinct > max(_MANY, len(words.unique())) else "label"

    @functools.cached_property
    def values(self) -> pd.Series:
        """The typed cells, indexed from 0."""
        if self.column.problem:
            line, problem = self.column.problem
            raise ReadError(f"Column {quoted(self.name)}, {self._unit} {line}, {problem}.")
        if self.kind != "number" or (self.numerals.present & ~self.numerals.numeric).any():
            self._refuse(
                matches(self.text, _SPREADSHEET_ERROR),
                "is a spreadsheet error. Correct it, or pass {na} to treat it as missing.",
            )
        read = {"number": self._numbers, "boolean": self._booleans, "date": self._dates}
        return pd.Series(read.get(self.kind, self._labels)(), copy=False)

    @property
    def exact(self) -> pd.Series:
        """`values`, but whole numbers are integers, with every digit that the file has."""
        values = self.values
        if self.kind != "number" or (values.dropna() % 1 != 0).any():
            return values
        if not (long := (values.abs() >= 2**53).to_numpy()).any():
            return values.astype("Int64")
        whole = [None if value != value else int(value) for value in values]
        for row, cell in zip(np.flatnonzero(self._was_text), self.text.to_pylist(), strict=True):
            if long[row]:
                whole[row] = _every_digit(cell, values[row])
        return pd.Series(whole, dtype="Int64" if values.abs().max() < 2**63 else object)

    def _numbers(self) -> np.ndarray:
        numerals = self.numerals
        self._refuse_strays(numerals.present & ~numerals.numeric, "a number")
        decimal = self._options.decimal or self.column.decimal or numerals.decimal
        if decimal is None and (doubtful := numerals.doubtful()).any():
            decimal = self._shared_decimal()
            if decimal is None:
                mark = "," if "," in self.text[doubtful.argmax()].as_py() else "."
                self._refuse(
                    doubtful,
                    f"is ambiguous. Pass --decimal '{mark}' if '{mark}' is the decimal mark, or "
                    f"--thousands '{mark}' if it separates thousands.",
                )
        decimal = decimal or "."
        self._refuse(
            numerals.present & ~numerals.fits[decimal],
            f"is not a number where the decimal mark is '{decimal}'. Correct it, or name the "
            "mark with --decimal.",
        )
        values, is_text = np.empty(len(self._lines)), self._is_text()
        self._was_text = is_text if is_text.any() else is_text[:0].copy()
        values[is_text] = np.asarray(numerals.floats(decimal))
        stored = [part for part in self.column.parts if part.type != pa.string()]
        values[~is_text] = np.asarray(pa.chunked_array(stored, pa.float64()))
        if self._options.na:
            values[np.isin(values, self._missing_codes(decimal))] = np.nan
        if (infinite := np.isinf(values)).any():
            row = int(infinite.argmax())
            self._fail(
                row,
                str(values[row]),
                "is infinite. Correct it, or pass {na} to treat it as missing.",
            )
        self.remarks += numerals.remarks
        self.column.parts = [pa.array(values)]  # Shares memory, so that the blocks can be freed.
        if len(values) > 100_000:  # Arrow would keep them, and NumPy cannot reuse its memory.
            pa.default_memory_pool().release_unused()
        return values

    def _booleans(self) -> np.ndarray:
        true, present = among(pc.ascii_lower(self.text), ("true",)), self.numerals.present
        return true if present.all() else np.where(present, true, np.nan)

    def _dates(self) -> np.ndarray:
        if pa.types.is_timestamp(self.column.parts[0].type):
            return np.asarray(pa.chunked_array(self.column.parts))
        text = without_missing(self._all_text())
        values = dates.parse_dates(blank_out(text, ~dates.are_dates(text)))
        self._refuse_strays(mask(text.is_valid()) & np.isnat(values), "a date", text)
        self._refuse(
            dates.day_and_month_in_doubt(text),
            "could have the day or the month first. Write dates as 2024-12-31, or pass "
            "{categorical} to use them as labels.",
            text,
        )
        return values

    def _labels(self) -> pd.Series:
        text = self._all_text()
        if self.categorical:
            codes = Numerals(text)
            if codes.numeric.any() and codes.numeric[codes.present].all():
                text = without_missing(text)
        elif (
            len(distinct := text.unique()) > _MANY and matches(distinct, _MEASUREMENT).mean() > 0.9
        ):
            self._refuse(
                matches(text, _MEASUREMENT) & ~Numerals(text).numeric,
                "is a number with a unit or sign, like most of the column. Leave only the numbers "
                "in the cells, or pass {categorical} if they are labels.",
                text,
            )
        labels, remarks = read_labels(text, self.name, literal=self.categorical)
        self.remarks += remarks
        if self.column.order is None:
            return labels.to_pandas()
        return labels.to_pandas().astype(pd.CategoricalDtype(self.column.order))

    def _all_text(self) -> pa.ChunkedArray:
        """Every cell as text, including those that the file stores as numbers."""
        if len(self.text) == len(self._lines):
            return self.text
        return trimmed(pa.chunked_array(list(map(as_text, self.column.parts))), self._options.na)

    def _is_text(self) -> np.ndarray:
        parts = self.column.parts
        return np.repeat([part.type == pa.string() for part in parts], list(map(len, parts)))

    def _missing_codes(self, decimal: str) -> np.ndarray:
        """The values of --na that are numbers, so that -999 also covers -999.0."""
        given = pa.array(self._options.na, pa.string())
        return np.asarray(Numerals(given.filter(Numerals(given).fits[decimal])).floats(decimal))

    def _refuse_strays(self, strays: np.ndarray, kind: str, text: pa.Array = None) -> None:
        if not strays.any():
            return
        others = f" (the first of {strays.sum():,} such cells)" if strays.sum() > 1 else ""
        advice = (
            f"is not {kind}{others}. Correct it, pass {{na}} if it means missing, or pass "
            "{categorical} if the column holds categories."
        )
        if strays[0] and self._is_text()[0]:
            advice += (
                f" If that {self._unit} holds units, delete it; if it is the header, pass "
                f"--header-row {self._lines[0]}."
            )
        self._refuse(strays, advice, text)

    def _refuse(self, bad: np.ndarray, why: str, text: pa.Array = None) -> None:
        """Raises for the first `bad` cell of `text`, by default the cells held as text."""
        if bad.any():
            first = int(bad.argmax())
            row = np.flatnonzero(self._is_text())[first] if text is None else first
            self._fail(row, (self.text if text is None else text)[first].as_py(), why)

    def _fail(self, row: int, cell: str, why: str) -> NoReturn:
        why = why.format(na=flag("na", cell), categorical=flag("categorical", self.name))
        place = f"Column {quoted(self.name)}, {self._unit} {self._lines[row]}"
        raise ReadError(f"{place}: {quoted(cell)} {why}")
