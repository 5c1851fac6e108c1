"""Numbers as they are written in different countries."""

import functools
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from grr_jax._tables.reading.cells import mask, matches, without_missing

_CURRENCY = "(?:R\\$|US\\$|[$€£¥₩₹₽]|CHF|EUR|USD|GBP)"
_LOOKALIKES = {"[−–‑－]": "-", "[\xa0\u2009\u202f]": " ", "’": "'"}
_LOOKALIKES |= {chr(ord(narrow) + 0xFEE0): narrow for narrow in "0123456789.,"}


def _grammar(decimal: str, group: str) -> str:
    grouped = "|".join(rf"[1-9]\d{{0,2}}(?:[{g}]\d{{3}})+" for g in (group, " ", "'"))
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if group == "," else ""
    digits = rf"(?:\d+|{grouped}{lakhs})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return rf"^[+-]?(?:(?:{digits})(?:[eE][+-]?\d+)?|(?i:inf|infinity))$"


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_OTHER = {".": ",", ",": "."}


def is_number(cell: str) -> bool:
    """Says whether one cell is a number in some convention."""
    cell = re.sub(rf"{_CURRENCY}|[%()\s−–’]|-$", "", cell)
    return any(re.match(grammar, cell) for grammar in _GRAMMAR.values())


def plain_floats(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """Returns `text` as correctly rounded doubles if it is all spelled as programs spell them."""
    try:
        text[:64].cast(pa.float64())  # A cast reads on after a failure, slowly.
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


class Numerals:
    """Trimmed cells, and which of them are numbers under each decimal mark."""

    def __init__(self, text: pa.ChunkedArray) -> None:
        self.text = without_missing(text)
        self.present = mask(self.text.is_valid())
        self.remarks: list[str] = []
        if plain_floats(self.text) is None:
            self._undress()
            point = matches(self.text, _GRAMMAR["."])
        else:
            point = self.present
        self.fits = {".": point, ",": matches(self.text, _GRAMMAR[","])}
        self.numeric = self.fits["."] | self.fits[","]

    @property
    def mostly_numeric(self) -> bool:
        return bool(2 * self.numeric.sum() >= self.present.sum() > 0)

    def doubtful(self, marks: str = ".,") -> np.ndarray:
        """Marks the cells, such as 1,234, whose value depends on the decimal mark."""
        either = self.fits["."] & self.fits[","]
        return either & matches(self.text, f"[{marks}]") if either.any() else either

    @functools.cached_property
    def decimal(self) -> str | None:
        """The decimal mark that these cells show by themselves, if they do."""
        only = {mark: self.fits[mark] & ~self.fits[_OTHER[mark]] for mark in ".,"}
        mark = max(only, key=lambda mark: only[mark].sum())
        if not only[mark].any():
            return None
        # One mistyped 2,5 must not multiply a column of 1.234s by a thousand.
        outvoted = self.doubtful(_OTHER[mark]).sum() > 5 * only[mark].sum()
        if outvoted and not (only[mark] & matches(self.text, f"[{_OTHER[mark]}]")).any():
            return None
        return mark

    def floats(self, decimal: str) -> pa.ChunkedArray:
        """Returns the values. Every cell that is present must fit `decimal`."""
        if decimal == "." and (values := plain_floats(self.text)) is not None:
            return values
        text = pc.replace_substring_regex(self.text, f"[ '{_OTHER[decimal]}]", "")
        return pc.replace_substring(text, ",", ".").cast(pa.float64())

    def _undress(self) -> None:
        """Removes what a spreadsheet's number formats add."""
        if not matches(self.text, r"[^\d.,eE+-]|-$").any() or not matches(self.text, r"\pN").any():
            return
        if not mask(pc.string_is_ascii(self.text))[self.present].all():
            for pattern, replacement in _LOOKALIKES.items():
                self._replace(pattern, replacement)
        found = pc.extract_regex(self.text, f"(?P<sign>{_CURRENCY})").drop_null()
        signs = pc.struct_field(found, "sign").unique()
        if len(signs) == 1:  # Amounts in two currencies are not one variable.
            self._replace(f" *{_CURRENCY} *", "")
            self.remarks.append(f"the sign {signs[0]} was dropped")
        if matches(self.text, "%$")[self.present].all():
            self._replace(" *%$", "")
            self.remarks.append("percentages were read as written, so 5% is 5")
        if matches(self.text, negative := r"^\(([\d.,' ]+)\)$|^([\d.,' ]+)-$").any():
            self._replace(negative, r"-\1\2")
            self.remarks.append("numbers written (5) or 5- were read as negative")

    def _replace(self, pattern: str, replacement: str) -> None:
        self.text = pc.replace_substring_regex(self.text, pattern, replacement)


def shared_decimal(columns: Iterable[Numerals], point_is_usual: bool) -> str | None:
    """Returns the decimal mark on which a file's numeric columns agree, if there is one."""
    marks = set()
    for column in columns:
        if column.mostly_numeric and column.decimal:
            marks.add(column.decimal)
        elif column.mostly_numeric and point_is_usual and column.doubtful(".").any():
            marks.add(".")
    return marks.pop() if len(marks) == 1 else None
