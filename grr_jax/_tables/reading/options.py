"""What the user has said about a file, and the error for all that they can put right."""

import dataclasses
import shlex
import unicodedata

from grr_jax._support.text import printable, quoted

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}
_NAMED |= {"dot": ".", "point": ".", "apostrophe": "'"}


class ReadError(ValueError):
    """A file cannot be read as asked. The message says where, and what to do."""


def flag(name: str, value: str) -> str:
    """Spells an option so that it can be pasted into a shell."""
    joint = "=" if value.startswith("-") else " "
    return f"--{name}{joint}{printable(shlex.quote(value[:200]))}"


@dataclasses.dataclass
class Options:
    """What `read_table` can be told about a file, checked.

    Attributes:
        encoding: the encoding of a text file. Like the next five, it is detected if not given.
        delimiter: the character between cells, or "tab" or "space".
        decimal: the decimal mark, "." or ",".
        thousands: the thousands separator. "," and "." imply the other as the decimal mark.
        header_row: the line, or the sheet's row, that holds the column names, counted from 1.
        sheet: a workbook's sheet, by name or counted from 1.
        na: further spellings of a missing value.
        categorical: columns to keep as labels, whatever they hold.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_row: int | None = None
    sheet: str | int | None = None
    na: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        self.na = tuple(word.strip() for word in self.na)
        self.categorical = tuple(self.categorical)
        self.delimiter = _character("--delimiter", self.delimiter, "\t ,;:|!#$%&*+/=@\\^_~\x01\x1f")
        self.decimal = _character("--decimal", self.decimal, ".,")
        self.thousands = _character("--thousands", self.thousands, ",.'’ \xa0\u202f")
        if self.thousands and self.thousands == self.decimal:
            raise ReadError("--decimal and --thousands must differ.")
        self.decimal = self.decimal or {",": ".", ".": ","}.get(self.thousands or "")
        if self.header_row is not None and self.header_row < 1:
            raise ReadError("--header-row counts lines from 1.")

    def is_categorical(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.categorical)


def name_key(name: str) -> str:
    """Equal for names that look the same, however their accents and spaces are stored."""
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _character(option: str, value: str | None, allowed: str) -> str | None:
    if value is None:
        return None
    value = _NAMED.get(value.lower(), value)
    if len(value) != 1 or value not in allowed:
        examples = ", ".join(map(quoted, allowed[:4]))
        raise ReadError(f"{option} takes a character such as {examples}, not {quoted(value)}.")
    return value
