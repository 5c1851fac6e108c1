"""Finding the header among a file's first rows, and naming the columns."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from grr_jax._support.text import quoted
from grr_jax._tables.reading.cells import MISSING
from grr_jax._tables.reading.numerals import is_number
from grr_jax._tables.reading.options import ReadError

HEAD_ROWS = 120  # The rows that are looked at to find the delimiter and the header.
_HEAD_COLUMNS = 30


class Row(NamedTuple):
    """A row that is not blank: the line on which it starts, and its trimmed cells."""

    line: int
    cells: list[str]

    def preview(self) -> str:
        return quoted(", ".join(filter(None, self.cells)))


def find_header(rows: Sequence[Row], given: int | None, notes: list[str]) -> Row:
    """Returns the header among the first `rows`, and notes what lies above it."""
    if given is not None:
        header = next((row for row in rows if row.line == given), None)
        if header is None:
            raise ReadError(f"--header-row {given} is a blank line, or lies past the end.")
        return header
    if not rows:
        raise ReadError("The file is empty: it has only blank lines.")
    header = _likeliest(rows)
    if above := rows[: rows.index(header)]:
        more = f" and {len(above) - 1} more" if len(above) > 1 else ""
        notes.append(
            f"Line {header.line} is the header (--header-row chooses another). Skipped above it: "
            f"line {above[0].line}, {above[0].preview()}{more}."
        )
    return header


def later_rows(rows: list[list[str]]) -> list[list[str]]:
    """Returns the rows that show what the body is like, even where titles outnumber them."""
    rows = list(itertools.dropwhile(lambda cells: sum(map(bool, cells)) < 2, rows)) or rows
    return rows[len(rows) // 2 :]


def unique_names(headers: dict[int, str], notes: list[str]) -> list[str]:
    """Names the columns, given by position, whose header is empty or repeats an earlier one."""
    names: list[str] = []
    reserved, taken = set(headers.values()), set()
    for position, header in headers.items():
        name = header
        if not header or header in taken:
            stem = header or f"column_{position}"
            numbered = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
            name = next(name for name in numbered if name not in reserved and name not in taken)
            why = f"repeats the header {quoted(header)}" if header else "has no header"
            notes.append(f"Column {position} {why}, so it is called {quoted(name)}.")
        names.append(name)
        taken.add(name)
    return names


def _likeliest(rows: Sequence[Row]) -> Row:
    """The header is the wordiest row above the first one that has numbers where the body does."""
    kinds = [[_kind(cell) for cell in row.cells[:_HEAD_COLUMNS]] for row in rows]
    columns = list(itertools.zip_longest(*kinds, fillvalue=""))
    size = len(later_rows([row.cells for row in rows]))
    body = [column[-size:] for column in columns]
    used = [j for j, column in enumerate(body) if any(column)]
    numeric = [j for j in used if body[j].count("number") >= max(1, body[j].count("word"))]

    def count(i: int, kind: str, where: Sequence[int]) -> int:
        return sum(columns[j][i] == kind for j in where)

    def is_full(i: int) -> bool:
        return 2 * count(i, "", used) <= len(used)

    def wordiness(i: int) -> float:
        # Titles sit in the first column, and a column of row names has no header.
        return count(i, "word", used[1:]) + count(i, "number", used[1:]) / 4

    if not numeric:
        return rows[max(range(len(rows)), key=lambda i: -count(i, "", used[1:]))]
    candidates, start = [], rows[0]
    for i, row in enumerate(rows):
        if is_full(i) and count(i, "word", numeric):
            candidates.append(i)
        elif count(i, "number", numeric) and (candidates or is_full(i)):
            start = row
            # Unless it is a detail such as "Year, 2024", set off from a table that follows.
            if candidates or not _header_follows_gap(rows, kinds, i):
                break
    candidates = [i for i in candidates if not rows[i].cells[0].startswith("# ")] or candidates
    if not candidates:
        raise ReadError(
            f"The file has no header: line {start.line} holds numbers ({start.preview()}). Add a "
            f"line of column names, or pass --header-row {start.line} if these are the names."
        )
    # Among equals, take the top row of the last block: details end with a blank line.
    best = max(map(wordiness, candidates))
    equals = [i for i in candidates if wordiness(i) == best]
    return rows[max(equals, key=lambda i: (rows[i].line - i, -i))]


def _header_follows_gap(rows: Sequence[Row], kinds: list[list[str]], i: int) -> bool:
    after = next((k for k in range(i + 1, len(rows)) if rows[k].line > rows[k - 1].line + 1), None)
    return after is not None and kinds[after].count("word") > 1 and "number" not in kinds[after]


def _kind(cell: str) -> str:
    if not cell:
        return ""
    return "number" if is_number(cell) else "missing" if cell.lower() in MISSING else "word"
